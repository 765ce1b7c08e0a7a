"""`bb-mq get`."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from bb_mq.board.proving.finding import parse_sha256
from bb_mq.board.proving.proof import Answer, Published
from bb_mq.board.reading.handovers import handovers_of
from bb_mq.board.reading.reader import Board
from bb_mq.cli.pasted import check_pasted, look_up_pasted
from bb_mq.cli.reading import (
    board_sources,
    period_phrase,
    reading_options,
    show_handovers,
    trusted_manifest,
    warn,
)
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.item import normalise_kind
from bb_mq.formats.receipt import Receipt

# Control codes other than tabs and line ends, and the mark of bytes that are not UTF-8.
_NOT_TEXT = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffd]|\r(?!\n)")


@click.command()
@click.argument("key")
@click.option("--kind", metavar="KIND", help="Only an item of this kind.")
@click.option("--sha256", metavar="HEX", help="Only an item whose body has this hash.")
@reading_options()
def get(
    key: str,
    kind: str | None,
    sha256: str | None,
    folder: Path,
    manifest_file: Path | None,
    boards: tuple[str, ...],
) -> None:
    """Write the body of the one item under KEY to standard output, verified and as it was posted.

    KEY is read as by `lookup`, and a receipt stands for its own item. If several items match, they
    are listed and the exit status is 2. If none does, it is 3, or 2 once the election has ended.

    \b
    Example:
      bb-mq get A-17 --kind vote --manifest manifest.json \\
          --board https://one.example > ballot
    """
    manifest = trusted_manifest(folder, manifest_file)
    check_pasted(key)
    digest = None if sha256 is None else parse_sha256(sha256)
    if kind is not None and (kind := normalise_kind(kind)) not in manifest.rules.kinds:
        kinds = ", ".join(sorted(manifest.rules.kinds))
        raise InputError(f"this board has no kind {kind[:80]!r}, only {kinds}")
    board = Board.newest(manifest, board_sources(folder, boards), warn)
    board.check_not_superseded()
    show_handovers(handovers_of(board.manifest, board), err=True)
    _, answer, receipt = look_up_pasted(manifest, board, key)
    item = _only_match(
        answer, _receipted(answer, receipt) if receipt else answer.items, kind, digest
    )
    body = board.body(board.periods(after=item.period - 1)[0], item.position)
    if sys.stdout.isatty() and _NOT_TEXT.search(body.decode(errors="replace")):
        raise InputError("the body is not plain text, and could upset a terminal: add > FILE")
    sys.stdout.buffer.write(body)


def _receipted(answer: Answer, receipt: Receipt) -> list[Published]:
    wanted = receipt.kind, receipt.body_sha256
    found = [i for i in answer.items if (i.kind, i.body_sha256.hex()) == wanted]
    if not found and (answer.final or receipt.period <= answer.period):
        raise Invalid(
            f"the receipt is valid, yet its {receipt.kind} under the key {answer.key!r} is missing "
            "from the board. Keep the receipt as evidence"
        )
    return found


def _only_match(
    answer: Answer, items: Sequence[Published], kind: str | None, digest: bytes | None
) -> Published:
    found = [i for i in items if kind in (None, i.kind) and digest in (None, i.body_sha256)]
    if len(found) > 1:
        lines = (
            f"  --kind {i.kind} --sha256 {i.body_sha256.hex()}  (period {i.period})" for i in found
        )
        what = f"{len(found):,} items under the key {answer.key!r} match. Choose one:"
        raise InputError("\n".join([what, *lines]))
    if not found:
        what = "no such item" if answer.items else "nothing"
        period = period_phrase(answer.period, answer.final)
        failure = InputError if answer.final else Unavailable
        raise failure(f"there is {what} under the key {answer.key!r}, up to {period}")
    return found[0]
