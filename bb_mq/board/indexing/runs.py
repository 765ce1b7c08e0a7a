"""A run: a file of rows in the order of their hashes, which is written once and then mapped.

The file holds four columns, one after the other: hashes, places, checksums and links. Its first and
last rows only mark the ends. A row's *link* is a checksum of its hash, the hash before it, and its
position in this very file. So a search need not trust what it passes on its way. It ends between
two rows, and if their link holds, then nothing was ever written between them.
"""

import mmap
import os
import secrets
from bisect import bisect_left
from collections.abc import Generator, Iterable, Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bb_mq.errors import Error
from bb_mq.formats.files import sync_file

Words = NDArray[np.uint64]

END = 1 << 63  # every hash lies strictly between 0 and this
MERGE_STEP_ROWS = 32_768
MANY_HASHES = 128  # for fewer, interpolating takes more calls of numpy than it is worth
_SYNC_ROWS = 131_072  # so that no one sync takes long
_COLUMNS = ((np.uint64, 0), (np.uint64, 8), (np.uint32, 16), (np.uint32, 20))  # bytes before each
_ROW_BYTES = 24
_ODD, _WORD = 0x9E3779B97F4A7C15, (1 << 64) - 1


class Damaged(Error):
    """The index cannot be trusted, and must be built again from the board."""


class Rows(NamedTuple):
    """A run keeps each hash's place and checksum, and leaves their meaning to its user."""

    hashes: Words
    places: Words
    checksums: NDArray[np.uint32]

    @classmethod
    def in_order(cls, parts: Sequence[Rows], presorted: bool = False) -> Rows:
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = columns[0].argsort(kind="stable" if presorted else None)
        return cls(*(column.take(order) for column in columns))


class Run:
    """`seed` is random. It names the file, and tells its links from those of any other."""

    def __init__(self, folder: Path, seed: int, count: int) -> None:
        self.seed, self.count, self.path = seed, count, _path(folder, seed)
        length = count + 2
        with self.path.open("rb") as file:
            if os.fstat(file.fileno()).st_size != length * _ROW_BYTES:
                raise Damaged(f"{self.path} has the wrong length")
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        columns: list[NDArray[Any]] = [
            np.frombuffer(data, kind, length, before * length) for kind, before in _COLUMNS
        ]
        self._hashes, self._places, self._checksums, self._links = columns
        self._plain = [column.data for column in columns]  # quicker, for one number at a time

    def among(self, wanted: Words) -> list[int]:
        """Those of these hashes that have a row. They are found soonest in rising order."""
        at = self._search(wanted)
        low, high = self._hashes.take(at - 1), self._hashes.take(at)
        linked = _link(low, high, at.view(np.uint64) + self.seed) == self._links.take(at)
        self._require((linked & (low < wanted) & (wanted <= high)).all())
        found: list[int] = wanted[high == wanted].tolist()
        return found

    def rows_of(self, wanted: int) -> Iterator[tuple[int, int]]:
        """The place and the checksum of each row with this hash."""
        hashes, places, checksums, _ = self._plain
        at = self._position(wanted)
        while hashes[at] == wanted:
            yield places[at], checksums[at]
            at += 1
            self._check_link(at)

    def between(self, low: int, high: int) -> Rows:
        """The rows whose hashes are at least `low`, and below `high`."""
        start, stop = self._position(low), self._position(high)
        hashes = self._hashes[start - 1 : stop].copy()
        self._require((_links(hashes, self.seed + start) == self._links[start:stop]).all())
        return Rows(hashes[1:], self._places[start:stop], self._checksums[start:stop])

    def _search(self, wanted: Words) -> NDArray[np.intp]:
        """For each, the first row that is not below it. Nothing is checked here.

        Hashes are spread evenly, so a few interpolations nearly always come within eight rows.
        In a large run that misses the CPU's cache far less often than bisection does.
        """
        hashes, signed = self._hashes.view(np.int64), wanted.view(np.int64)
        if len(wanted) < MANY_HASHES:
            return hashes[1:-1].searchsorted(signed) + 1
        rows_per_hash = self.count / END
        at = (signed * rows_per_hash).astype(np.intp)
        for _ in range(3):
            at += ((signed - hashes.take(at, mode="clip")) * rows_per_hash).astype(np.intp)
        at -= 8
        for stride in (8, 4, 2, 1):
            at += (hashes.take(at + (stride - 1), mode="clip") < signed) * stride
        at = at.clip(1, self.count + 1)
        missed = np.flatnonzero((hashes.take(at - 1) >= signed) | (hashes.take(at) < signed))
        at[missed] = hashes[1:-1].searchsorted(signed[missed]) + 1
        return at

    def _position(self, wanted: int) -> int:
        hashes = self._plain[0]
        at = bisect_left(hashes, wanted, 1, self.count + 1)
        self._check_link(at)
        self._require(hashes[at - 1] < wanted <= hashes[at])
        return at

    def _check_link(self, at: int) -> None:
        hashes, _, _, links = self._plain
        self._require(
            at < len(links) and _link(hashes[at - 1], hashes[at], self.seed + at) == links[at]
        )

    def _require(self, is_sound: bool | np.bool_) -> None:
        if not is_sound:
            raise Damaged(f"{self.path} fails its checksums")


def write(folder: Path, count: int, parts: Iterable[Rows]) -> Generator[None, None, Run]:
    """Make a durable run of `count` rows, which come in order. Pauses after each part."""
    seed, length = secrets.randbits(62), count + 2
    path, at, synced, last = _path(folder, seed), 1, 0, np.zeros(1, np.uint64)
    end = Rows(np.array([END], np.uint64), np.zeros(1, np.uint64), np.zeros(1, np.uint32))
    try:
        with path.open("xb") as file:
            for rows in chain(parts, [end]):
                hashes = np.concatenate([last, rows.hashes])
                links = _links(hashes, seed + at).astype(np.uint32)
                columns: list[NDArray[Any]] = [*rows, links]
                for column, (_, before) in zip(columns, _COLUMNS, strict=True):
                    file.seek(before * length + at * column.itemsize)
                    file.write(column.data)
                at, last = at + len(rows.hashes), hashes[-1:]
                if rows is end or at - synced >= _SYNC_ROWS:
                    file.flush()
                    sync_file(file.fileno())
                    synced = at
                if rows is not end:
                    yield
        return Run(folder, seed, count)
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def merge(folder: Path, runs: Sequence[Run]) -> Generator[None, None, Run]:
    """Hashes are spread evenly, so equal ranges of them make steps of about equal size."""
    count = sum(run.count for run in runs)
    steps = count // MERGE_STEP_ROWS + 1
    bounds = [max(1, END * step // steps) for step in range(steps + 1)]
    parts = (
        Rows.in_order([run.between(low, high) for run in runs], presorted=True)
        for low, high in pairwise(bounds)
    )
    return write(folder, count, parts)


def _path(folder: Path, seed: int) -> Path:
    return folder / f"run-{seed:016x}"


def _links(hashes: Words, first: int) -> Words:
    positions = np.arange(len(hashes) - 1, dtype=np.uint64) + np.uint64(first)
    return _link(hashes[:-1], hashes[1:], positions)


def _link[Number: (int, Words)](low: Number, high: Number, position: Number) -> Number:
    """32 bits that depend on every bit of all three. This guards against rot, not forgery."""
    mixed: Any = (low + position) * _ODD & _WORD
    link: Number = ((mixed ^ mixed >> 32 ^ high) * _ODD & _WORD) >> 32
    return link
