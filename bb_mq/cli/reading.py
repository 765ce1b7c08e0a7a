"""What the commands that only read have in common: whom they trust, and where they read."""

import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.layout import CHECKPOINT, MANIFEST
from bb_mq.board.proving.counting import Standing
from bb_mq.board.proving.proof import Answer
from bb_mq.board.reading.sources import FolderSource, Source, open_source
from bb_mq.cli.options import folder_option
from bb_mq.errors import Error, InputError
from bb_mq.formats.manifest import Manifest

_Command = TypeVar("_Command", bound=Callable[..., Any])

manifest_option = click.option(
    "--manifest",
    "manifest_file",
    metavar="FILE",
    type=click.Path(path_type=Path, readable=False),
    help="The manifest that you trust. [default: the deployment's]",
)


def reading_options(
    board_help: str = "Repeat it to ask several. [default: the deployment's own peers]",
) -> Callable[[_Command], _Command]:
    """Gives a command the parameters `folder`, `manifest_file` and `boards`."""
    board_option = click.option(
        "--board",
        "boards",
        metavar="FOLDER_OR_URL",
        multiple=True,
        help=f"A copy of the board: a folder, http(s):// or s3://. {board_help}",
    )
    return lambda command: board_option(manifest_option(folder_option(command)))


def trusted_manifest(folder: Path, manifest_file: Path | None) -> Manifest:
    if manifest_file:
        return Manifest.load(manifest_file)
    if not (folder / MANIFEST).exists():
        raise InputError(
            f"there is no {MANIFEST} in {folder.absolute()}: name the manifest that you trust "
            "with --manifest, or a deployment with --dir or BB_MQ_DIR"
        )
    if (folder / CHECKPOINT).exists() and (folder / "tile").exists():
        raise InputError(
            f"{folder.absolute()} is a copy of a board, and a board cannot vouch for itself: "
            "name the manifest that you trust with --manifest"
        )
    return Manifest.load(folder / MANIFEST)


def board_sources(folder: Path, boards: Sequence[str]) -> list[Source]:
    if boards:
        for board in boards:
            if peer := next(Path(board).glob("peers/*/board"), None):
                raise InputError(f"{board} is a deployment, not a board: name one such as {peer}")
        return [open_source(board) for board in dict.fromkeys(boards)]
    from bb_mq.deployment.layout import SETTINGS, Deployment

    if not (folder / SETTINGS).exists() or not (peers := Deployment.open(folder).peers):
        raise InputError(
            f"no peer runs from {folder.absolute()}: name a board's folder or URL with --board"
        )
    return [FolderSource(peer.board) for peer in peers]


def warn(error: Error | str) -> None:
    # Not `click.echo`: a progress bar replaces `sys.stderr` while it shows.
    print(f"bb-mq: warning: {error}", file=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def period_phrase(period: int, final: bool) -> str:
    return f"period {period}, which ended the election" if final else f"period {period}"


def show_answer(manifest: Manifest, answer: Answer, marks: Mapping[int, Standing] = {}) -> None:
    """Print a key's items for a person. `repr` escapes terminal control codes in the key."""
    found = counted(len(answer.items), "item") if answer.items else "Nothing"
    click.echo(f"{found} under the key {answer.key!r}")
    for item in answer.items:
        line = f"  {item.kind:<8} period {item.period:<4} SHA-256 {item.body_sha256.hex()}"
        if mark := marks.get(item.position):
            line += f"  counter {mark.counter}: {'counts' if mark.counts else 'does not count'}"
        click.echo(line)
    click.echo(f"Proven complete up to {period_phrase(answer.period, answer.final)}.")
    click.echo(f"Fingerprint: {fingerprint(manifest, answer.checkpoint.head)}")
