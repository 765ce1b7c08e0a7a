"""Finding one item by its key and its body's hash, however many items share the key."""

import re
from collections.abc import Collection, Iterable

from bb_mq.board.reading.reader import Board, Period
from bb_mq.errors import InputError
from bb_mq.formats.item import Entry


def parse_sha256(text: str) -> bytes:
    if not re.fullmatch("[0-9a-fA-F]{64}", text):
        raise InputError(f"{text[:80]!r} is not a sha256: expected 64 hexadecimal digits")
    return bytes.fromhex(text)


def find(
    board: Board, periods: Iterable[Period], key: str, kinds: Collection[str], body_sha256: bytes
) -> tuple[Period, int] | None:
    """The period and the index of the first such item that is of one of these kinds."""
    prefix = key.encode() + b"\0"
    for period in periods:
        start = board.search(period, prefix)
        if not board.tree.entry(start).startswith(prefix):
            continue
        for kind in kinds:
            entry = Entry(key, kind, body_sha256).encode()
            index = board.search(period, entry, guess=(start - period.first) / period.items)
            if board.tree.entry(index) == entry:
                return period, index
    return None
