"""`bb-mq lookup`."""

import time
from contextlib import suppress
from pathlib import Path

import click
import orjson

from bb_mq.board.proving.counting import standings
from bb_mq.board.proving.proof import MAX_PROOF_BYTES, KeyProof
from bb_mq.board.reading.handovers import handovers_of
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.times import Dates, dates_of, times_of
from bb_mq.cli.pasted import check_pasted, look_up_pasted
from bb_mq.cli.reading import (
    board_sources,
    max_age_option,
    reading_options,
    show_answer,
    show_dates,
    show_handovers,
    trusted_manifest,
    warn,
)
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.times import rfc_3339


@click.command()
@click.argument("key")
@click.option("--json", "as_json", is_flag=True, help="Print the answer as one JSON object.")
@click.option(
    "--proof",
    "proof_file",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save the proof, which `bb-mq verify` checks offline.",
)
@max_age_option
@reading_options()
def lookup(
    key: str,
    as_json: bool,
    proof_file: Path | None,
    max_age_seconds: float | None,
    folder: Path,
    manifest_file: Path | None,
    boards: tuple[str, ...],
) -> None:
    """Show everything published under KEY, and prove that there is nothing more.

    The answer is as fresh as the newest checkpoint of the boards that you ask, so ask several.
    A proven "nothing" has exit status 0.

    \b
    Example:
      bb-mq lookup A-17 --manifest manifest.json \\
          --board https://one.example --board https://two.example
    """
    manifest = trusted_manifest(folder, manifest_file)
    check_pasted(key)
    if proof_file and proof_file.is_file() and not _may_be_replaced(proof_file):
        raise InputError(f"{proof_file} holds something other than a proof, and is left as it is")
    now = time.time()
    board = Board.newest(manifest, board_sources(folder, boards), warn)
    board.check_not_superseded()
    dates = dates_of(board)
    dates.check_age(board.period, board.final, max_age_seconds, now, "--max-age")
    handovers = handovers_of(board.manifest, board)
    proof, answer, receipt = look_up_pasted(manifest, board, key)
    if receipt:
        warn("that is a receipt, so this looks up its key; `bb-mq verify` checks the receipt")
    if proof_file:
        proof_file.write_bytes(proof.encode())
    marks = standings(board, answer.key, answer.items)
    published_by = _published_by(board, dates, {item.period for item in answer.items})
    if as_json:
        report = answer.report()
        report.update(dates.report(), handovers=[each.report() for each in handovers])
        for item, line in zip(answer.items, report["items"], strict=True):
            line["published_by"] = rfc_3339(published_by[item.period])
            line |= marks[item.position]._asdict() if item.position in marks else {}
        click.echo(orjson.dumps(report))
    else:
        show_answer(board.manifest, answer, marks, published_by)
        show_handovers(handovers)
        show_dates(dates, board.period, board.final)


def _published_by(board: Board, dates: Dates, numbers: set[int]) -> dict[int, int | None]:
    found = {board.period: dates.published_by}
    for period in board.periods():
        if period.number in numbers and period.number not in found:
            times = times_of(board, period.number, period.head)
            found[period.number] = times.published_by if times else None
    return found


def _may_be_replaced(path: Path) -> bool:
    with path.open("rb") as file, suppress(Invalid):
        return not (data := file.read(MAX_PROOF_BYTES)) or bool(KeyProof.parse(data))
    return False
