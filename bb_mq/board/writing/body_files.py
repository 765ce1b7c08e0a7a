"""A new period's entries and bodies, checked and cut to the size of the body files.

Bodies go about in *lots*: as many as follow each other in the log and fit in memory together.
"""

import operator
from collections.abc import Iterable, Iterator
from itertools import islice

from bb_mq.board.layout import BODIES_PER_FILE
from bb_mq.board.writing.repeats import Sliced
from bb_mq.crypto.bulk import hash_bodies
from bb_mq.errors import Invalid
from bb_mq.limits import MIB

BodyFile = tuple[list[bytes], Iterator[list[bytes]]]  # its entries, and their bodies in lots
_LOT_BYTES = MIB


def in_files(entries: Sliced, lots: Iterable[Iterable[bytes]]) -> Iterator[BodyFile]:
    supply, last = _Supply(lots), b""
    for start in range(0, len(entries), BODIES_PER_FILE):
        some = entries[start : start + BODIES_PER_FILE]
        if not all(map(operator.lt, [last, *some], some)):
            raise Invalid("the period's entries are not sorted and distinct")
        last = some[-1]
        yield some, supply.bodies_of(some)
    if supply.take(1):
        raise Invalid("there are more bodies than entries")


def in_lots(bodies: Iterable[bytes]) -> Iterator[list[bytes]]:
    lot: list[bytes] = []
    size_bytes = 0
    for body in bodies:
        lot.append(body)
        if (size_bytes := size_bytes + len(body)) >= _LOT_BYTES:
            yield lot
            lot, size_bytes = [], 0
    yield lot


class _Supply:
    def __init__(self, lots: Iterable[Iterable[bytes]]) -> None:
        self._lots = map(iter, lots)
        self._lot: Iterator[bytes] | None = None

    def take(self, count: int) -> list[bytes]:
        """Up to `count` bodies, from one lot. Empty only when all are taken."""
        while not (self._lot and (bodies := list(islice(self._lot, count)))):
            self._lot = None  # before the next takes up memory
            if (lot := next(self._lots, None)) is None:
                return []
            self._lot = lot
            del lot
        return bodies

    def bodies_of(self, entries: list[bytes]) -> Iterator[list[bytes]]:
        """The store drops a period's bodies once it is published: this is their last check."""
        while entries:
            bodies = self.take(len(entries))
            hashes = hash_bodies(bodies) or [b""]
            if hashes != [entry[-32:] for entry in entries[: len(hashes)]]:
                label = next(e[:-33] for e, h in zip(entries, hashes, strict=False) if e[-32:] != h)
                raise Invalid(f"the body of {label!r} is missing or does not match its hash")
            yield bodies
            entries = entries[len(bodies) :]
