"""`bb-mq mirror`."""

import signal
from pathlib import Path
from typing import Any

import click

from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.layout import TOP_NAMES
from bb_mq.board.reading.bucket import Bucket
from bb_mq.board.reading.handovers import handovers_of
from bb_mq.board.reading.sources import checked_proxy
from bb_mq.board.writing.mending import Outcome
from bb_mq.board.writing.mirroring import BucketCopy, Copy, FolderCopy, Upkeep
from bb_mq.board.writing.upload import BucketWriter
from bb_mq.cli.options import check_seconds
from bb_mq.cli.progress import progress_bar
from bb_mq.cli.reading import (
    board_sources,
    json_option,
    json_report,
    period_phrase,
    reading_options,
    route,
    show_handovers,
    trusted_manifest,
    warn,
)
from bb_mq.errors import InputError
from bb_mq.inputs.messages import counted
from bb_mq.web.page import Page

_INTERVAL_SECONDS = 10


@click.command()
@click.argument("urls", metavar="URL...", nargs=-1)
@click.option(
    "--to",
    "target",
    metavar="FOLDER",
    required=True,
    type=click.Path(file_okay=False),
    help="Where the copy is kept: a folder, which any web server can serve, or s3://bucket/prefix.",
)
@click.option(
    "--follow",
    is_flag=True,
    help="Keep the copy current and mend it, until stopped. Exits 1 if the board forks.",
)
@click.option(
    "--interval",
    "interval_seconds",
    type=float,
    metavar="SECONDS",
    callback=check_seconds,
    help=f"With --follow, how often to look for a new period. [default: {_INTERVAL_SECONDS}]",
)
@json_option
@reading_options("The same as a URL argument.")
def mirror(
    urls: tuple[str, ...],
    target: str,
    follow: bool,
    interval_seconds: float | None,
    as_json: bool,
    folder: Path,
    manifest_file: Path | None,
    boards: tuple[str, ...],
) -> None:
    """Make or update a verified copy of the board, from any of these URLs or folders.

    Only what is new is fetched, and a host that lies, is down or is slow is passed over. After an
    interruption, the same command goes on where it stopped.

    \b
    Example:
      bb-mq mirror https://one.example https://two.example \\
          --manifest manifest.json --to copy
    """
    with json_report(as_json) as report:
        if interval_seconds and not follow:
            raise InputError("--interval goes with --follow")
        manifest = trusted_manifest(folder, manifest_file)
        sources = board_sources(folder, urls + boards)
        copy: Copy
        if "://" in target or target.lower().startswith("s3:"):  # a slip must not make a folder
            bucket = Bucket(target, writable=True, proxy=checked_proxy(route()["proxy"]))
            writer = BucketWriter(manifest, bucket, lambda latest: Page(latest).files)
            copy, name = BucketCopy(manifest, sources, bucket, writer), bucket.name
        else:
            _check_holds_only_a_board(Path(target))
            copy, name = FolderCopy(manifest, sources, Path(target)), str(Path(target))
        run = _Run(copy, name, report, as_json)
        if follow:
            run.follow(interval_seconds or _INTERVAL_SECONDS)
        else:
            with progress_bar("Copying") as bar:
                before, *_ = copy.update(warn, bar.move_to)
            run.show(before)


class _Run:
    """Says what happens, and keeps the JSON's fields up to date."""

    def __init__(self, copy: Copy, name: str, report: dict[str, Any], as_json: bool) -> None:
        self._copy, self._name, self._report, self._as_json = copy, name, report, as_json
        self._period: int | None = None
        self._handovers_shown = 0
        report |= {"target": name, "new_periods": 0, "mended": 0}

    def show(self, before: int) -> None:
        board = self._copy.open()
        items, mark = board.size - board.period, fingerprint(board.manifest, board.checkpoint.head)
        handovers = handovers_of(board.manifest, board)
        self._report |= {
            "period": board.period,
            "final": board.final,
            "items": items,
            "fingerprint": mark,
            "handovers": [each.report() for each in handovers],
        }
        self._report["new_periods"] += board.period - before
        period = period_phrase(board.period, board.final)
        self._say(f"{self._name} holds {counted(items, 'item')}, up to {period}.")
        self._say(f"Copied {counted(board.period - before, 'new period')}.")
        show_handovers(handovers[self._handovers_shown :], err=self._as_json)
        self._handovers_shown = len(handovers)
        self._say(f"Fingerprint: {mark}")

    def follow(self, interval_seconds: float) -> None:
        """Until Ctrl-C or SIGTERM. A copy is sound wherever it is interrupted."""
        usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            Upkeep(self._copy, warn, self._on_period, self._on_mended).run(interval_seconds)
        except KeyboardInterrupt:
            self._say("Stopped.")
        finally:
            signal.signal(signal.SIGTERM, usual)

    def _on_period(self, period: int) -> None:
        before, self._period = self._period, period
        if period:
            self.show(period if before is None else before)

    def _on_mended(self, outcome: Outcome) -> None:
        self._report["mended"] += 1
        self._say(f"Mended {outcome.path} ({outcome.damage}).")

    def _say(self, text: str) -> None:
        click.echo(text, err=self._as_json)


def _check_holds_only_a_board(target: Path) -> None:
    """A mirror's folder will be made public, so refuse one that holds other, private files."""
    names = sorted(path.name for path in target.glob("[!.]*"))
    strangers = [name for name in names if name not in (*TOP_NAMES, "lost+found")]
    if strangers and not {"tile", "checkpoint"} <= set(names):
        raise InputError(f"{target} holds other files, such as {strangers[0]}: name a new folder")
