"""From a decided record in the store to a period's entries and bodies in log order."""

from collections.abc import Iterator
from io import BytesIO
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bb_mq.board.writing.writer import Writer
from bb_mq.errors import Unavailable
from bb_mq.limits import KIB, MIB
from bb_mq.protocol.closing.publishing import Build
from bb_mq.protocol.closing.records import PAGE, decode_page, rows_of
from bb_mq.protocol.period.batches import LISTING
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import decode_listing
from bb_mq.publisher.ordering import Numbers, PackedEntries, distinct_order
from bb_mq.store.bodies import Place
from bb_mq.store.store import Store

_LISTINGS_PER_READ = 32
_WINDOW_BYTES = 16 * MIB
_WINDOW_ITEMS = 16_384
_CHUNK_BYTES = 4 * MIB
_READ_BYTES = 2 * MIB  # in one request, so that the store stays free for the peer's commits


class _Record(NamedTuple):
    """A record's batches, concatenated. The lengths and `is_certified` have a value per item."""

    entries: bytes
    entry_lengths: NDArray[np.uint32]
    body_lengths: NDArray[np.uint32]
    sizes: NDArray[np.uint32]  # of the batches
    is_certified: NDArray[np.bool_]


class _Window(NamedTuple):
    """Some items in log order, and the runs of bytes that hold their bodies."""

    items: Numbers
    spans: list[list[int]]  # for each run: its batch, and its start and end in that batch's bodies
    runs: Numbers  # for each item, the run that it is in
    lengths: Numbers  # of each item's body


class Assembly:
    """`entries` are the record's items that are not on the board yet, sorted and distinct."""

    def __init__(self, store: Store, writer: Writer, job: Build) -> None:
        self._store, self._period = store, job.period
        self._batches: list[tuple[bytes, Place]] = []
        record = self._read_record(job.digest)
        bounds = _bounds(record.entry_lengths)
        starts, ends = bounds[:-1], bounds[1:]
        items = distinct_order(record.entries, starts, ends, np.flatnonzero(record.is_certified))
        items = items[writer.unpublished(PackedEntries(record.entries, starts[items], ends[items]))]
        self.entries = PackedEntries(record.entries, starts[items], ends[items])
        # Items are numbered across all the batches. Item i's body lies from bound i to bound i + 1
        # in the concatenation of all the bodies.
        self._items, self._body_bounds = items, _bounds(record.body_lengths)
        self._batch_bounds = _bounds(record.sizes)

    def bodies(self) -> Iterator[Iterator[bytes]]:
        """The bodies in log order, in chunks. Use up each chunk before asking for the next."""
        windows = map(self._window, self._pieces(self._items, _WINDOW_BYTES))
        for window, following in pairwise(chain(windows, [None])):
            assert window is not None
            bodies = self._load(window)
            if following:
                self._prefetch(following)
            for chunk in self._pieces(window.items, _CHUNK_BYTES):
                yield islice(bodies, len(chunk))
            del bodies  # free them before the next window is loaded

    def _read_record(self, digest: bytes) -> _Record:
        entries, entry_lengths, body_lengths = BytesIO(), BytesIO(), BytesIO()
        sizes: list[int] = []
        bits: list[str] = []
        rows = rows_of(digest, lambda page: decode_page(self._fields([PAGE + page])[0]))
        while some := list(islice(rows, _LISTINGS_PER_READ)):
            stored = self._fields([LISTING + name for name, _ in some])
            names = [name for name, _ in some]
            self._batches += zip(names, self._store.places(self._period, names), strict=True)
            for (_, mask), listing in zip(some, map(decode_listing, stored), strict=True):
                entries.write(listing.joined_entries)
                entry_lengths.write(listing.entry_lengths)
                body_lengths.write(listing.body_lengths)
                sizes.append(listing.size)
                bits.append(f"{masks.unpack(mask):0{listing.size}b}"[::-1])
        return _Record(
            entries.getvalue(),
            np.frombuffer(entry_lengths.getvalue(), "<u4"),
            np.frombuffer(body_lengths.getvalue(), "<u4"),
            np.array(sizes, np.uint32),
            np.frombuffer("".join(bits).encode(), "S1") == b"1",
        )

    def _pieces(self, items: Numbers, limit_bytes: int) -> Iterator[Numbers]:
        """Split `items` so that each piece's bodies fit the limit. A larger body goes alone."""
        while len(some := items[:_WINDOW_ITEMS]):
            ends = np.cumsum(self._body_bounds[some + 1] - self._body_bounds[some])
            count = max(1, int(ends.searchsorted(limit_bytes, "right")))
            yield items[:count]
            items = items[count:]

    def _window(self, wanted: Numbers) -> _Window:
        """Work out what to read for these items.

        Bodies that are adjacent in a batch form a run, which is fetched as one range of bytes.
        Batches are sorted like the log, so this mostly takes one run from each batch.
        """
        order = wanted.argsort()
        items = wanted[order]
        batch = self._batch_bounds.searchsorted(items, "right") - 1
        base = self._body_bounds[self._batch_bounds[batch]]
        start, end = self._body_bounds[items] - base, self._body_bounds[items + 1] - base
        opens = np.ones(len(order), np.bool_)
        opens[1:] = (batch[1:] != batch[:-1]) | (start[1:] != end[:-1])
        firsts = np.flatnonzero(opens)
        spans = np.stack([batch[firsts], start[firsts], np.maximum.reduceat(end, firsts)], 1)
        run, length = np.empty_like(order), np.empty_like(order)
        run[order], length[order] = opens.cumsum() - 1, end - start
        return _Window(wanted, spans.tolist(), run, length)

    def _load(self, window: _Window) -> Iterator[bytes]:
        runs = np.fromiter(map(BytesIO, self._read_runs(window.spans)), object, len(window.spans))
        return map(BytesIO.read, runs[window.runs].tolist(), window.lengths.data, strict=True)

    def _prefetch(self, window: _Window) -> None:
        places = ((self._batches[batch][1], start, end) for batch, start, end in window.spans)
        self._store.folder.prefetch(
            self._period,
            [(at.offset + start, end - start) for at, start, end in places if at.is_in_file],
        )

    def _read_runs(self, spans: list[list[int]]) -> list[bytes]:
        runs: list[bytes] = []
        size_bytes = 0
        for count, (_, start, end) in enumerate(spans, 1):
            size_bytes += end - start + KIB
            if size_bytes >= _READ_BYTES or count == len(spans):
                some = spans[len(runs) : count]
                ranges = [(*self._batches[batch], low, high) for batch, low, high in some]
                runs += self._store.body_ranges(self._period, ranges)
                size_bytes = 0
        return runs

    def _fields(self, names: list[bytes]) -> list[bytes]:
        values = [value for value in self._store.fields(self._period, names) if value is not None]
        if len(values) != len(names):
            raise Unavailable(f"the store lacks part of period {self._period}")
        return values


def _bounds(lengths: NDArray[np.uint32]) -> Numbers:
    bounds = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(dtype=np.int64, out=bounds[1:])
    return bounds
