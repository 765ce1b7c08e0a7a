"""A new period's entries and bodies, checked and divided among the body files.

Bodies are passed in chunks: lists of consecutive bodies that are small enough to hold in memory.
"""

import operator
from collections.abc import Iterable, Iterator
from itertools import islice

from bb_mq.board.layout import BODIES_PER_FILE
from bb_mq.board.writing.repeats import EntrySequence
from bb_mq.crypto.bulk import hash_bodies
from bb_mq.errors import Invalid
from bb_mq.limits import MIB

BodyFile = tuple[list[bytes], Iterator[list[bytes]]]  # its entries, and their bodies in chunks
_CHUNK_BYTES = MIB


class WrongBody(Invalid):
    """A body is not the one that its entry names."""


def in_files(entries: EntrySequence, chunks: Iterable[Iterable[bytes]]) -> Iterator[BodyFile]:
    reader, last = _BodyReader(chunks), b""
    for start in range(0, len(entries), BODIES_PER_FILE):
        some = entries[start : start + BODIES_PER_FILE]
        if not all(map(operator.lt, [last, *some], some, strict=False)):
            raise Invalid("the period's entries are not sorted and distinct")
        last = some[-1]
        yield some, reader.bodies_of(some)
    if reader.take(1):
        raise Invalid("there are more bodies than entries")


def in_chunks(bodies: Iterable[bytes]) -> Iterator[list[bytes]]:
    chunk: list[bytes] = []
    size_bytes = 0
    for body in bodies:
        chunk.append(body)
        if (size_bytes := size_bytes + len(body)) >= _CHUNK_BYTES:
            yield chunk
            chunk, size_bytes = [], 0
    yield chunk


class _BodyReader:
    def __init__(self, chunks: Iterable[Iterable[bytes]]) -> None:
        self._chunks = map(iter, chunks)
        self._chunk: Iterator[bytes] | None = None

    def take(self, count: int) -> list[bytes]:
        """Up to `count` bodies, from one chunk. Empty only when all are taken."""
        while not (self._chunk and (bodies := list(islice(self._chunk, count)))):
            self._chunk = None  # free it before the next chunk is loaded
            if (chunk := next(self._chunks, None)) is None:
                return []
            self._chunk = chunk
            del chunk
        return bodies

    def bodies_of(self, entries: list[bytes]) -> Iterator[list[bytes]]:
        """The bodies of these entries, checked against their hashes.

        The store drops a period's bodies once it is published, so damage must be found now.
        """
        while entries:
            bodies = self.take(len(entries))
            hashes = hash_bodies(bodies) or [b""]
            if hashes != [entry[-32:] for entry in entries[: len(hashes)]]:
                label = next(e[:-33] for e, h in zip(entries, hashes, strict=False) if e[-32:] != h)
                raise WrongBody(f"the body of {label!r} is missing or does not match its hash")
            yield bodies
            entries = entries[len(bodies) :]
