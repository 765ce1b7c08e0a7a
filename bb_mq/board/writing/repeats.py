"""Finding which of a new period's entries are in the log already.

This scans the log's leaf hashes, so there is no index to keep or to rebuild.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bb_mq.board import layout
from bb_mq.board.layout import WIDTH
from bb_mq.board.reading.hosts import errors_about
from bb_mq.board.reading.sources import Source
from bb_mq.crypto.merkle import HASH_BYTES, leaf_hashes
from bb_mq.errors import Invalid

STEP_HASHES = 512 * WIDTH
_Hashes = NDArray[np.uint64]  # a row of four words for each hash


class EntrySequence(Protocol):
    """Entries that are read by slices, so that they need not all be Python objects at once."""

    def __len__(self) -> int: ...

    def __getitem__(self, some: slice, /) -> list[bytes]: ...


def absent(entries: EntrySequence, source: Source, size: int) -> NDArray[np.bool_]:
    """For each entry, whether its leaf hash is none of the first `size` in our own tiles."""
    result = np.ones(len(entries), np.bool_)
    if not entries or not size:
        return result
    steps = range(0, len(entries), STEP_HASHES)
    ours = np.concatenate([_rows(leaf_hashes(entries[at : at + STEP_HASHES])) for at in steps])
    order = np.argsort(ours[:, 0])
    first_words = ours[order, 0]
    for theirs in _published(source, size):
        theirs = theirs[np.argsort(theirs[:, 0])]  # searching in order stays within the CPU's cache
        at = np.searchsorted(first_words, theirs[:, 0])
        # Different hashes can share their first word, so compare with each of ours that has it.
        while len(at):
            hit = (at < len(order)) & (first_words.take(at, mode="clip") == theirs[:, 0])
            theirs, at = theirs[hit], at[hit]
            result[order[at[(ours[order[at]] == theirs).all(axis=1)]]] = False
            at += 1
    return result


def _published(source: Source, size: int) -> Iterator[_Hashes]:
    for step in range(0, size, STEP_HASHES):
        tiles = []
        for start in range(step, min(size, step + STEP_HASHES), WIDTH):
            width = min(WIDTH, size - start)
            path = layout.tile_path(0, start // WIDTH, width)
            with errors_about(source, path):
                tiles.append(source.read(path, layout.MAX_TILE_BYTES))
                if len(tiles[-1]) != width * HASH_BYTES:
                    raise Invalid("has the wrong length")
        yield _rows(tiles)


def _rows(hashes: list[bytes]) -> _Hashes:
    return np.frombuffer(b"".join(hashes), np.uint64).reshape(-1, 4)
