"""`bb-mq mirror`."""

from pathlib import Path

import click

from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.layout import TOP_NAMES
from bb_mq.board.reading.bucket import Bucket
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource, Source
from bb_mq.board.writing.upload import BucketWriter
from bb_mq.board.writing.writer import Writer
from bb_mq.cli.progress import progress_bar
from bb_mq.cli.reading import (
    board_sources,
    counted,
    period_phrase,
    reading_options,
    trusted_manifest,
    warn,
)
from bb_mq.errors import InputError
from bb_mq.formats.manifest import Manifest
from bb_mq.web.page import Page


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
@reading_options("The same as a URL argument.")
def mirror(
    urls: tuple[str, ...],
    target: str,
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
    manifest = trusted_manifest(folder, manifest_file)
    sources = board_sources(folder, urls + boards)
    if "://" in target or target.lower().startswith("s3:"):  # a slip must not make a folder
        before, board = _copy_to_bucket(manifest, sources, Bucket(target, writable=True))
    else:
        before, board = _copy_to_folder(manifest, sources, Path(target))
    items = counted(board.size - board.period, "item")
    name = board.hosts.sources[0].name
    click.echo(f"{name} holds {items}, up to {period_phrase(board.period, board.final)}.")
    click.echo(f"Copied {counted(board.period - before, 'new period')}.")
    click.echo(f"Fingerprint: {fingerprint(manifest, board.checkpoint.head)}")


def _copy_to_folder(manifest: Manifest, sources: list[Source], target: Path) -> tuple[int, Board]:
    """Returns the copy's period before, and the copy now."""
    _check_holds_only_a_board(target)
    with Writer(manifest, target) as writer, progress_bar("Copying") as bar:
        before = writer.period
        writer.copy(sources, warn, bar.move_to)
        return before, Board.open(manifest, FolderSource(target))


def _copy_to_bucket(manifest: Manifest, sources: list[Source], bucket: Bucket) -> tuple[int, Board]:
    board = Board.newest(manifest, sources, warn)
    writer = BucketWriter(manifest, bucket, Page(manifest).files)
    writer.prepare()
    with progress_bar("Copying") as bar:
        before, *_ = writer.copy(board, bar.move_to)
    if before > board.period:
        warn(f"the sources are stale: at period {board.period} of {before}")
    return before, Board.open(manifest, bucket)


def _check_holds_only_a_board(target: Path) -> None:
    """A mirror's folder will be made public, so refuse one that holds other, private files."""
    names = sorted(path.name for path in target.glob("[!.]*"))
    strangers = [name for name in names if name not in (*TOP_NAMES, "lost+found")]
    if strangers and not {"tile", "checkpoint"} <= set(names):
        raise InputError(f"{target} holds other files, such as {strangers[0]}: name a new folder")
