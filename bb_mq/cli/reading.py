"""What the commands that only read have in common: whom they trust, and where they read."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click
import orjson

from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.layout import CHECKPOINT, MANIFEST
from bb_mq.board.proving.counting import Standing
from bb_mq.board.proving.proof import Answer
from bb_mq.board.reading.handovers import Handover, handovers_of
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource, Source, open_source
from bb_mq.board.reading.times import Dates, date
from bb_mq.cli import plain_text
from bb_mq.cli.options import check_seconds, folder_option
from bb_mq.errors import Error, InputError
from bb_mq.formats.chain import later_of
from bb_mq.formats.manifest import Manifest
from bb_mq.inputs.messages import counted

_ROUTE = "bb_mq.route"

manifest_option = click.option(
    "--manifest",
    "manifest_file",
    metavar="FILE",
    type=click.Path(path_type=Path, readable=False),
    help="The manifest that you trust. [default: the deployment's]",
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, also after a failure."
)
max_age_option = click.option(
    "--max-age",
    "max_age_seconds",
    type=float,
    metavar="SECONDS",
    callback=check_seconds,
    help="Exit 3 unless the peers said this recently that there is no later period.",
)


def _remember(ctx: click.Context, option: click.Parameter, value: object) -> None:
    ctx.meta.setdefault(_ROUTE, {})[option.name] = value


_proxy_option = click.option(
    "--proxy",
    metavar="URL",
    callback=_remember,
    expose_value=False,
    help="Reach hosts through http://[user:password@]host[:port]. [default: directly]",
)
_redirects_option = click.option(
    "--follow-redirects",
    is_flag=True,
    callback=_remember,
    expose_value=False,
    help="Let a host send the request on to another address.",
)


def reading_options[Command: Callable[..., Any]](
    board_help: str = "Repeat it to ask several. [default: the deployment's own peers]",
) -> Callable[[Command], Command]:
    """Gives a command the parameters `folder`, `manifest_file` and `boards`, and a `route`."""
    board_option = click.option(
        "--board",
        "boards",
        metavar="FOLDER_OR_URL",
        multiple=True,
        help=f"A copy of the board: a folder, http(s):// or s3://. {board_help}",
    )
    return lambda command: board_option(
        manifest_option(folder_option(_proxy_option(_redirects_option(command))))
    )


def route() -> dict[str, Any]:
    """The running command's `proxy` and `follow_redirects`, as `open_source` takes them."""
    return dict(click.get_current_context().meta.get(_ROUTE, {}))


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
    from bb_mq.deployment.layout import Deployment

    manifest = Manifest.load(folder / MANIFEST)
    with suppress(InputError):  # The folder's peers or clients may have seen a handover since.
        manifest = later_of(manifest, Deployment.open(folder).current().manifest)
    return manifest


def chain_from(
    manifest: Manifest, folder: Path, boards: Sequence[str]
) -> tuple[Manifest, Board | None]:
    """For a command that needs a board only to learn of handovers, which it tells of."""
    board = Board.newest(manifest, board_sources(folder, boards), warn) if boards else None
    manifest = later_of(manifest, board.manifest) if board else manifest
    show_handovers(handovers_of(manifest, board), err=True)
    return manifest, board


def board_sources(folder: Path, boards: Sequence[str]) -> list[Source]:
    if boards:
        for board in boards:
            if peer := next(Path(board).glob("peers/*/board"), None):
                raise InputError(f"{board} is a deployment, not a board: name one such as {peer}")
        return [open_source(board, **route()) for board in dict.fromkeys(boards)]
    from bb_mq.deployment.layout import SETTINGS, Deployment

    if not (folder / SETTINGS).exists() or not (peers := Deployment.open(folder).peers):
        raise InputError(
            f"no peer runs from {folder.absolute()}: name a board's folder or URL with --board"
        )
    return [FolderSource(peer.board) for peer in peers]


def warn(error: Error | str) -> None:
    # Not `click.echo`: a progress bar replaces `sys.stderr` while it shows.
    print(f"bb-mq: warning: {error}", file=sys.stderr)


@contextmanager
def json_report(is_wanted: bool) -> Iterator[dict[str, Any]]:
    """Fields to fill in. They are printed with `ok` and `error`, however the command ends."""
    fields: dict[str, Any] = {}
    failure = None
    try:
        yield fields
    except BaseException as error:
        failure = plain_text(error) if isinstance(error, OSError) else str(error) or "interrupted"
        raise
    finally:
        if is_wanted:
            report = {"ok": failure is None, "error": failure, **fields}
            click.echo(orjson.dumps(_encodable(report)))


def _encodable(report: dict[str, Any]) -> dict[str, Any]:
    """A file's name need not be valid UTF-8."""
    return {
        name: value.encode(errors="replace").decode() if isinstance(value, str) else value
        for name, value in report.items()
    }


def show_handovers(handovers: Iterable[Handover], err: bool = False) -> None:
    for each in handovers:
        when = each.published_by and f", published by {date(int(each.published_by.timestamp()))},"
        click.echo(
            f"After period {each.period}{when or ''} the board was handed to "
            f"{', '.join(each.peers)} (threshold {each.threshold}, board id {each.board_id}).",
            err=err,
        )


def show_dates(dates: Dates, period: int, final: bool) -> None:
    if dates.published_by is not None and dates.newest_at is not None:
        newest = "" if final else f", and was still the newest at {date(dates.newest_at)}"
        click.echo(f"Period {period} was published by {date(dates.published_by)}{newest}.")


def period_phrase(period: int, final: bool) -> str:
    return f"period {period}, which ended the election" if final else f"period {period}"


def show_answer(
    manifest: Manifest,
    answer: Answer,
    marks: Mapping[int, Standing] = {},
    published_by: Mapping[int, int | None] = {},
) -> None:
    """Print a key's items for a person. `repr` escapes terminal control codes in the key."""
    found = counted(len(answer.items), "item") if answer.items else "Nothing"
    click.echo(f"{found} under the key {answer.key!r}")
    for item in answer.items:
        line = f"  {item.kind:<8} period {item.period:<4} SHA-256 {item.body_sha256.hex()}"
        if mark := marks.get(item.position):
            counter = "unsigned" if mark.counter is None else f"counter {mark.counter}"
            line += f"  {counter}: {'counts' if mark.counts else 'does not count'}"
        if (unix_time := published_by.get(item.period)) is not None:
            line += f"  published by {date(unix_time)}"
        click.echo(line)
    click.echo(f"Proven complete up to {period_phrase(answer.period, answer.final)}.")
    click.echo(f"Fingerprint: {fingerprint(manifest, answer.checkpoint.head)}")
