"""`bb-mq export`."""

import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import click

from bb_mq.board.proving.counting import counted_rows, vote_kinds
from bb_mq.board.reading.export import Row, as_csv, as_jsonl, rows
from bb_mq.board.reading.handovers import handovers_of
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.times import dates_of
from bb_mq.cli.progress import progress_bar
from bb_mq.cli.reading import (
    board_sources,
    max_age_option,
    period_phrase,
    reading_options,
    show_handovers,
    trusted_manifest,
    warn,
)
from bb_mq.errors import Error
from bb_mq.inputs.messages import counted

_FORMATS = {"jsonl": as_jsonl, "csv": as_csv}


def _parse_periods(_ctx: click.Context, _: click.Parameter, text: str | None) -> range | None:
    if text is None:
        return None
    match = re.fullmatch(r"([0-9]{1,18})(?:-([0-9]{1,18}))?", text)
    if not match or not 0 < (first := int(match[1])) <= (last := int(match[2] or first)):
        raise click.BadParameter("expected a period from 1 up, such as 3, or a range such as 3-5")
    return range(first, last + 1)


@click.command()
@click.option(
    "--format",
    "form",
    type=click.Choice(list(_FORMATS), case_sensitive=False),
    default="jsonl",
    show_default=True,
    help="In CSV, a cell that a spreadsheet would run as a formula gets a ' in front.",
)
@click.option(
    "--counted",
    "only_counted",
    is_flag=True,
    help="Only the vote that counts, under each key that is neither cancelled nor audited.",
)
@click.option(
    "--period",
    "periods",
    metavar="A[-B]",
    callback=_parse_periods,
    help="Only what was published in these periods. The whole board still decides what counts.",
)
@max_age_option
@reading_options()
def export(
    form: str,
    only_counted: bool,
    periods: range | None,
    max_age_seconds: float | None,
    folder: Path,
    manifest_file: Path | None,
    boards: tuple[str, ...],
) -> None:
    """Print every published item: key, kind, period and body (base64).

    A signed item also has its author, counter and payload (base64). Each is verified before it is
    printed. The output is complete only if the exit status is 0.

    \b
    Example:
      bb-mq export --manifest manifest.json --board copy > items.jsonl
    """
    manifest = trusted_manifest(folder, manifest_file)
    now = time.time()
    board = Board.newest(manifest, board_sources(folder, boards), warn)
    board.check_not_superseded()
    if max_age_seconds:
        dates_of(board).check_age(board.period, board.final, max_age_seconds, now, "--max-age")
    if only_counted:
        vote_kinds(board)
    if periods:
        board.check_published(periods[-1])
    show_handovers(handovers_of(board.manifest, board), err=True)
    count = 0

    def counting(found: Iterator[Row]) -> Iterator[Row]:
        nonlocal count
        for row in found:
            count += 1
            yield row

    try:
        with progress_bar("Exporting", prints=True) as bar:
            if only_counted:
                votes = counted_rows(board, bar.move_to)
                found: Iterator[Row] = (row for row in votes if not periods or row[1] in periods)
            else:
                found = rows(board, bar.move_to, periods)
            sys.stdout.buffer.writelines(_FORMATS[form](board.checkpoint.signer, counting(found)))
    except Error:
        warn("the export is incomplete; do not tally it")
        raise
    sys.stdout.buffer.flush()
    items = counted(count, "counted vote" if only_counted else "item")
    period = period_phrase(board.period, board.final)
    more = "" if board.final else " The log has no final entry, so later periods may exist."
    if periods:
        span = f"periods {periods[0]} to {periods[-1]}" if periods[1:] else f"period {periods[0]}"
        items += f" of {span}, from the board"
    click.echo(f"Exported {items}{' ' if periods else ', '}up to {period}.{more}", err=True)
