"""The index of a period's locks: entries found by key alone, a whole batch at a time.

It is a log-structured merge tree in memory. The key hashes of small batches gather in a dict. From
there, and straight from large batches, they go into sorted arrays (runs) that are merged as they
grow. So it keeps no Python object for an entry, and only 20 bytes beside the entry itself.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bb_mq.formats.rules import Rules
from bb_mq.limits import MAX_BATCH_ITEMS
from bb_mq.protocol.wire.batch import Entries, kind_of

_RECENT_ENTRIES = 4096
_RUN_RATIO = 4
_FEW_KEYS = 4


class Hit(NamedTuple):
    """An entry with the key hash that was asked for: at `position` of the batch named `batch`."""

    entry: bytes
    batch: bytes
    position: int


class _Run:
    """Key hashes in rising order, each with its entry's place."""

    def __init__(self, hashes: NDArray[np.int64], places: NDArray[np.int64]) -> None:
        self.hashes, self.places = hashes, places
        self._plain = hashes.data

    def among(self, wanted: NDArray[np.int64]) -> list[int]:
        found: list[int] = wanted[
            self.hashes.take(self.hashes.searchsorted(wanted), mode="clip") == wanted
        ].tolist()
        return found

    def places_of(self, key_hash: int) -> list[int]:
        start = end = bisect_left(self._plain, key_hash)
        while end < len(self._plain) and self._plain[end] == key_hash:
            end += 1
        places: list[int] = self.places[start:end].tolist() if end > start else []
        return places


Found = dict[int, list[Hit]]


def repeated(hashes: Sequence[int]) -> set[int]:
    if len(set(hashes)) == len(hashes):
        return set()
    return {each for each, count in Counter(hashes).items() if count > 1}


def identity(rules: Rules, entry: bytes) -> bytes:
    """What matters about an entry for clashes.

    Where a kind does not clash with itself, one item on a key stands for all the others, however
    many a poster piles up.
    """
    kind = kind_of(entry)
    return entry if rules.clash(kind, kind) else entry[:-32]


class KeyIndex:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        # A place is a chunk, and a position in it.
        self._chunks: list[tuple[Entries, bytes, Sequence[int]]] = []
        self._recent: dict[int, int] = {}
        self._more: dict[int, list[int]] = {}  # further places of a hash that is in `_recent`
        self._runs: list[_Run] = []

    def find(self, hashes: Sequence[int]) -> Found:
        places = {h: [self._recent[h], *self._more.get(h, ())] for h in self._in_recent(hashes)}
        # For a few keys, calling on numpy costs more than it saves.
        wanted = (
            np.sort(np.array(hashes, np.int64)) if self._runs and len(hashes) > _FEW_KEYS else None
        )
        for run in self._runs:
            for h in set(hashes if wanted is None else run.among(wanted)):
                if more := run.places_of(h):
                    places.setdefault(h, []).extend(more)
        return {h: [self._hit(place) for place in each] for h, each in places.items()}

    def add(
        self,
        entries: Entries,
        hashes: Sequence[int],
        positions: Sequence[int],
        found: Found,
        batch: bytes = b"",
        in_batch: Sequence[int] = range(MAX_BATCH_ITEMS),
    ) -> None:
        """Index these positions of a batch, but for those with a known `identity`.

        `found` is what `find` has just given for `hashes`. If `entries` is only part of its batch,
        `in_batch` has the position of each.
        """
        base = len(self._chunks) * MAX_BATCH_ITEMS
        self._chunks.append((entries, batch, in_batch))
        recent = self._recent
        crowded = repeated(hashes) | found.keys() | self._in_recent(hashes)
        fresh = [p for p in positions if hashes[p] not in crowded] if crowded else positions
        if len(fresh) <= _RECENT_ENTRIES // 8:
            recent.update({hashes[p]: base + p for p in fresh})
        else:
            chosen = np.arange(len(hashes)) if len(fresh) == len(hashes) else np.array(fresh)
            self._merge(np.array(hashes, np.int64)[chosen], chosen + base)
        if crowded:
            known = {identity(self._rules, hit.entry) for hits in found.values() for hit in hits}
            for position in [p for p in positions if hashes[p] in crowded]:
                if (new := identity(self._rules, entries[position])) in known:
                    continue
                known.add(new)
                if recent.setdefault(hashes[position], base + position) != base + position:
                    self._more.setdefault(hashes[position], []).append(base + position)
        if len(recent) >= _RECENT_ENTRIES:
            self._flush()

    def _in_recent(self, hashes: Sequence[int]) -> set[int]:
        return self._recent.keys() & hashes if self._recent else set()

    def _hit(self, place: int) -> Hit:
        chunk, position = divmod(place, MAX_BATCH_ITEMS)
        entries, batch, in_batch = self._chunks[chunk]
        return Hit(entries[position], batch, in_batch[position])

    def _flush(self) -> None:
        hashes, places = list(self._recent), list(self._recent.values())
        for each, more in self._more.items():
            hashes += [each] * len(more)
            places += more
        self._recent, self._more = {}, {}
        self._merge(np.array(hashes, np.int64), np.array(places, np.int64))

    def _merge(self, hashes: NDArray[np.int64], places: NDArray[np.int64]) -> None:
        order = hashes.argsort()
        run = _Run(hashes[order], places[order])
        while self._runs and len(self._runs[-1].hashes) <= _RUN_RATIO * len(run.hashes):
            older = self._runs.pop()
            at = older.hashes.searchsorted(run.hashes)
            run = _Run(
                np.insert(older.hashes, at, run.hashes), np.insert(older.places, at, run.places)
            )
        self._runs.append(run)
