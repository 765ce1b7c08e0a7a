"""Judging receipts: first by their signatures alone, then by whether the board kept their promise.

verdicts = (judge(manifest, line, text) for line, text in enumerate(receipts, 1))
for verdict in against_board(board, verdicts): ...
"""

from collections.abc import Iterable, Iterator
from enum import Enum
from itertools import islice
from typing import Any, NamedTuple

from bb_mq.board.layout import WIDTH
from bb_mq.board.reading.reader import Board, NotPublished, Period
from bb_mq.errors import ChainNeeded, Invalid, Unavailable
from bb_mq.formats.item import Entry
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt

# Receipts in memory at once; each such step reads the board's entries at most once.
STEP_RECEIPTS = 200_000
_BUNDLES_PER_SEARCH = 4  # about how many one search of a period reads


class ReceiptStatus(Enum):
    VALID = "valid"  # signed by the peers, and not compared with a board
    PUBLISHED = "published"
    PENDING = "not published yet"
    UNREAD = "valid, but the board could not be read"
    MISSING = "missing from the board"  # the peers broke their promise
    INVALID = "invalid"
    UNCHECKED = "not checked"  # it names a later manifest than any at hand
    REFUSED = "refused"  # these two are lines of `post` that never had a receipt
    UNKNOWN = "unknown"


class Verdict(NamedTuple):
    """`entry` and `period` are the receipt's, if it is valid."""

    line: int
    status: ReceiptStatus
    entry: bytes = b""
    period: int = 0
    reason: str = ""


def verify_receipt(receipt: Receipt, manifest: Manifest, board: Board | None) -> None:
    """As `Receipt.verify`, but a board settles who had the periods that it has published.

    `manifest` knows of the board's handovers, and may know of more.
    """
    if board is None or (receipt.period > board.period and not board.final):
        receipt.verify(manifest)
        return
    try:
        receipt.verify(board.manifest)
    except ChainNeeded:
        raise Invalid(
            f"the receipt is not from the peers that had period {receipt.period}"
        ) from None


def judge(
    manifest: Manifest, line: int, claim: str | dict[str, Any] | Invalid, board: Board | None = None
) -> Verdict:
    """Check the signature of a bare receipt, or of a line of `post`. This reads no file."""
    if isinstance(claim, Invalid):
        return Verdict(line, ReceiptStatus.INVALID, reason=str(claim))
    fields = {"receipt": claim} if isinstance(claim, str) else claim
    if "receipt" not in fields and fields.get("status") in ("refused", "unknown"):
        return Verdict(line, ReceiptStatus(fields["status"]))
    try:
        if not isinstance(text := fields.get("receipt"), str):
            raise Invalid("the line has no receipt")
        verify_receipt(receipt := Receipt.parse(text), manifest, board)
    except ChainNeeded as error:
        return Verdict(line, ReceiptStatus.UNCHECKED, reason=str(error))
    except Invalid as error:
        return Verdict(line, ReceiptStatus.INVALID, reason=str(error))
    key, kind, body_sha256 = receipt.key, receipt.kind, receipt.body_sha256
    signed = {
        "status": "receipted",
        "key": key,
        "kind": kind,
        "body_sha256": body_sha256,
        "period": receipt.period,
    }
    for name, value in signed.items():
        if (written := fields.get(name, value)) != value or type(written) is not type(value):
            reason = f"the line's {name} disagrees with its receipt, which says {value!r}"
            return Verdict(line, ReceiptStatus.INVALID, reason=reason)
    entry = Entry(key, kind, bytes.fromhex(body_sha256)).encode()
    return Verdict(line, ReceiptStatus.VALID, entry, receipt.period)


def against_board(board: Board | Unavailable, verdicts: Iterable[Verdict]) -> Iterator[Verdict]:
    """The same verdicts in the same order, with each valid one published, pending or missing.

    If the board cannot be read that far, or `board` is the reason why not, they are unread.
    """
    remaining = iter(verdicts)
    periods: list[Period] = []
    while step := list(islice(remaining, STEP_RECEIPTS)):
        found: dict[bytes, int] = {}
        if isinstance(board, Board):
            try:
                periods = periods or board.periods()
                found = _periods_of(board, periods, {v.entry for v in step if v.entry})
            except Unavailable as error:
                board = error
        for verdict in step:
            yield _settle(verdict, board, found.get(verdict.entry)) if verdict.entry else verdict


def _settle(verdict: Verdict, board: Board | Unavailable, found_in: int | None) -> Verdict:
    line, _, entry, promised, _ = verdict
    if isinstance(board, NotPublished):
        status, reason = ReceiptStatus.PENDING, str(board)
    elif isinstance(board, Unavailable):
        status, reason = ReceiptStatus.UNREAD, str(board)
    elif found_in and found_in <= promised:  # earlier, if the item had been posted before
        status, reason = ReceiptStatus.PUBLISHED, ""
    elif found_in:
        status, reason = ReceiptStatus.MISSING, f"it appears only in period {found_in}"
    elif promised <= board.period:
        status, reason = ReceiptStatus.MISSING, "that period is published without it"
    elif board.final:
        status, reason = ReceiptStatus.MISSING, f"the election ended with period {board.period}"
    elif promised < board.manifest.first_period:  # a handover proves that it is published
        status, reason = ReceiptStatus.UNREAD, f"every host is stale, at period {board.period}"
    else:
        status, reason = ReceiptStatus.PENDING, f"the board is at period {board.period}"
    return Verdict(line, status, entry, promised, reason)


def _periods_of(board: Board, periods: list[Period], wanted: set[bytes]) -> dict[bytes, int]:
    """The first period of each wanted entry that is on the board. Removes those from `wanted`."""
    found: dict[bytes, int] = {}
    for period in periods:
        if not wanted:
            break
        if len(wanted) * _BUNDLES_PER_SEARCH * WIDTH < period.items:
            here = [e for e in wanted if board.tree.entry(board.search(period, e)) == e]
        else:
            here = []
            for start in range(period.first, period.end, WIDTH):
                here += wanted.intersection(board.entries(start, min(start + WIDTH, period.end)))
        found |= dict.fromkeys(here, period.number)
        wanted.difference_update(here)
    return found
