"""Finding which of a new period's entries are in the log already.

The peer worker's index normally covers the whole log. Whatever it does not cover is found by
scanning the log's leaf hashes, so publishing never depends on it.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bb_mq.board.indexing.index import Index
from bb_mq.board.indexing.indexer import discard
from bb_mq.board.indexing.runs import Damaged
from bb_mq.board.layout import WIDTH
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.tree import Tree
from bb_mq.crypto.merkle import leaf_hashes

STEP_HASHES = 512 * WIDTH
_STEP_ENTRIES = 32_768
_OPEN_TRIES = 3  # the worker may remove a merged run just after we have read its name
_log = logging.getLogger(__name__)
_Hashes = NDArray[np.uint64]  # a row of four words for each hash


class EntrySequence(Protocol):
    """Entries that are read by slices, so that they need not all be Python objects at once."""

    def __len__(self) -> int: ...

    def __getitem__(self, some: slice, /) -> list[bytes]: ...


def unpublished(
    entries: EntrySequence, board: Board | None, index_folder: Path | None
) -> NDArray[np.bool_]:
    """For each item entry, whether it is not on our own board."""
    result, indexed = np.ones(len(entries), np.bool_), 0
    if board is None:
        return result
    if index_folder and (index := _open(index_folder, board)):
        try:
            for at in range(0, len(entries), _STEP_ENTRIES):
                some = entries[at : at + _STEP_ENTRIES]
                if present := index.find(some)[1]:
                    result[at : at + len(some)] = [each not in present for each in some]
            indexed = index.contents.size
        except Damaged as error:
            _log.error("doing without the index, which will be built again: %s", error)
            discard(index_folder)
    return result & absent(entries, board.tree, indexed)


def _open(index_folder: Path, board: Board) -> Index | None:
    for _ in range(_OPEN_TRIES):
        with suppress(Damaged, OSError):
            return Index.open(index_folder, board)
    return None


def absent(entries: EntrySequence, tree: Tree, known: int = 0) -> NDArray[np.bool_]:
    """For each entry, whether its leaf hash is none of the tree's.

    The caller has dealt with the tree's first `known` leaves, so they may be skipped.
    """
    result = np.ones(len(entries), np.bool_)
    if not entries or known == tree.head.size:
        return result
    steps = range(0, len(entries), STEP_HASHES)
    ours = np.concatenate([_rows(leaf_hashes(entries[at : at + STEP_HASHES])) for at in steps])
    order = np.argsort(ours[:, 0])
    first_words = ours[order, 0]
    for theirs in _published(tree, known - known % WIDTH):
        theirs = theirs[np.argsort(theirs[:, 0])]  # searching in order stays within the CPU's cache
        at = np.searchsorted(first_words, theirs[:, 0])
        # Different hashes can share their first word, so compare with each of ours that has it.
        while len(at):
            hit = (at < len(order)) & (first_words.take(at, mode="clip") == theirs[:, 0])
            theirs, at = theirs[hit], at[hit]
            result[order[at[(ours[order[at]] == theirs).all(axis=1)]]] = False
            at += 1
    return result


def _published(tree: Tree, first: int) -> Iterator[_Hashes]:
    for step in range(first, tree.head.size, STEP_HASHES):
        starts = range(step, min(tree.head.size, step + STEP_HASHES), WIDTH)
        yield _rows([b"".join(tree.tile(0, start // WIDTH)) for start in starts])


def _rows(hashes: list[bytes]) -> _Hashes:
    return np.frombuffer(b"".join(hashes), np.uint64).reshape(-1, 4)
