"""From a decided record in the store to a period's entries and bodies in log order."""

from collections.abc import Iterator
from itertools import islice
from operator import ne

import numpy as np
from numpy.typing import NDArray

from bb_mq.board.writer import Writer
from bb_mq.errors import Unavailable
from bb_mq.limits import KIB, MIB
from bb_mq.protocol import masks
from bb_mq.protocol.batch import decode_listing
from bb_mq.protocol.period import LISTING
from bb_mq.protocol.publishing import Build
from bb_mq.protocol.records import PAGE, decode_page, rows_of
from bb_mq.store.store import Store

_LISTINGS_PER_READ = 32
_WINDOW_BYTES = 32 * MIB
_WINDOW_ITEMS = 32_768
_GAP_BYTES = KIB  # of unwanted bodies that are cheaper to read than to skip
_READ_BYTES = 2 * MIB  # at one go, so that the store stays free for the peer's commits

_Numbers = NDArray[np.int64]


class Assembly:
    """`entries` are the record's items that are not on the board yet, sorted and distinct."""

    def __init__(self, store: Store, writer: Writer, job: Build) -> None:
        self._store, self._period = store, job.period
        self._names: list[bytes] = []
        entries, places = self._read_record(job.digest)
        order = np.array(sorted(range(len(entries)), key=entries.__getitem__), np.int64)
        entries = np.array(entries, object)[order].tolist()
        wanted = np.ones(len(entries), np.bool_)
        wanted[1:] = np.fromiter(map(ne, entries, islice(entries, 1, None)), np.bool_)
        wanted &= writer.unpublished(entries)
        self.entries = [entry for entry, keep in zip(entries, wanted.tolist(), strict=True) if keep]
        self._places = places[order[wanted]]

    def bodies(self) -> Iterator[memoryview]:
        """Batches are sorted too, so a window of the log takes one run of bodies from each."""
        ends, start = np.cumsum(self._places[:, 2]), 0
        while start < len(ends):
            stop = int(ends.searchsorted(ends[start] + _WINDOW_BYTES, "right"))
            stop = min(stop, start + _WINDOW_ITEMS)
            yield from self._window(self._places[start:stop])
            start = stop

    def _read_record(self, digest: bytes) -> tuple[list[bytes], _Numbers]:
        """Each item's entry, and its place: its batch, and its body's start and length there."""
        entries: list[bytes] = []
        places = [np.empty((0, 3), np.int64)]
        rows = rows_of(digest, lambda page: decode_page(self._fields([PAGE + page])[0]))
        while some := list(islice(rows, _LISTINGS_PER_READ)):
            stored, parts = self._fields([LISTING + name for name, _ in some]), []
            for (name, mask), listing in zip(some, map(decode_listing, stored), strict=True):
                lengths = np.frombuffer(listing.body_lengths, "<u4").astype(np.int64)
                batch = np.full_like(lengths, len(self._names))
                positions, listed = masks.positions(masks.unpack(mask)), listing.entries().all()
                entries += map(listed.__getitem__, positions)
                parts.append(np.stack([batch, lengths.cumsum() - lengths, lengths], 1)[positions])
                self._names.append(name)
            places.append(np.concatenate(parts))
        return entries, np.concatenate(places)

    def _window(self, places: _Numbers) -> Iterator[memoryview]:
        order = np.lexsort((places[:, 2], places[:, 1], places[:, 0]))
        batch, start, length = places[order].T
        end = start + length
        opens = np.ones(len(order), np.bool_)
        opens[1:] = (batch[1:] != batch[:-1]) | (start[1:] - end[:-1] > _GAP_BYTES)
        firsts, run = np.flatnonzero(opens), opens.cumsum() - 1
        spans = np.stack([batch[firsts], start[firsts], np.maximum.reduceat(end, firsts)], 1)
        runs = self._read_runs([(self._names[b], low, high) for b, low, high in spans.tolist()])
        within = np.empty((len(order), 3), np.int64)
        within[order] = np.stack([run, start - start[firsts][run], end - start[firsts][run]], 1)
        return (runs[which][low:high] for which, low, high in zip(*within.T.tolist(), strict=True))

    def _read_runs(self, spans: list[tuple[bytes, int, int]]) -> list[memoryview]:
        runs: list[memoryview] = []
        size_bytes = 0
        for count, (_, start, end) in enumerate(spans, 1):
            size_bytes += end - start + KIB
            if size_bytes >= _READ_BYTES or count == len(spans):
                found = self._store.body_ranges(self._period, spans[len(runs) : count])
                runs += map(memoryview, found)
                size_bytes = 0
        return runs

    def _fields(self, names: list[bytes]) -> list[bytes]:
        values = [value for value in self._store.fields(self._period, names) if value is not None]
        if len(values) != len(names):
            raise Unavailable(f"the store lacks part of period {self._period}")
        return values
