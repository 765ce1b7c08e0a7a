"""`bb-mq lookup`."""

from contextlib import suppress
from pathlib import Path

import click
import orjson

from bb_mq.board.proving.counting import standings
from bb_mq.board.proving.proof import MAX_PROOF_BYTES, KeyProof, prove
from bb_mq.board.reading.reader import Board
from bb_mq.cli.reading import board_sources, reading_options, show_answer, trusted_manifest, warn
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.item import key_fault, normalise_key
from bb_mq.formats.receipt import Receipt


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
@reading_options()
def lookup(
    key: str,
    as_json: bool,
    proof_file: Path | None,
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
    # A voter may paste a receipt as the key. "Nothing under this key" would then suggest, wrongly,
    # that the vote is lost.
    with suppress(Invalid):
        (receipt := Receipt.parse(key)).verify(manifest)
        key = receipt.key
        warn("that is a receipt, so this looks up its key; `bb-mq verify` checks the receipt")
    if fault := key_fault(normalise_key(key)):
        raise InputError(fault)
    if proof_file and proof_file.is_file() and not _may_be_replaced(proof_file):
        raise InputError(f"{proof_file} holds something else than a proof, and is left as it is")
    board = Board.newest(manifest, board_sources(folder, boards), warn)
    proof = prove(board, key)
    answer = proof.verify(manifest)
    if proof_file:
        proof_file.write_bytes(proof.encode())
    marks = standings(board, answer.key, answer.items)
    if as_json:
        report = answer.report()
        for item, line in zip(answer.items, report["items"], strict=True):
            line |= marks[item.position]._asdict() if item.position in marks else {}
        click.echo(orjson.dumps(report))
    else:
        show_answer(manifest, answer, marks)


def _may_be_replaced(path: Path) -> bool:
    with path.open("rb") as file, suppress(Invalid):
        return not (data := file.read(MAX_PROOF_BYTES)) or bool(KeyProof.parse(data))
    return False
