"""Cutting a stream of items into batches, and keeping a bounded number of them in flight."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Protocol

from bb_mq.errors import InputError
from bb_mq.formats.item import Item
from bb_mq.formats.outcome import Outcome
from bb_mq.limits import MIB

_BATCH_BYTES = 4 * MIB  # a larger body goes alone
_WINDOW_BATCHES = 64
_WINDOW_ITEMS = 12288
_WINDOW_BYTES = 20 * MIB


class _Future(Protocol):
    def done(self) -> bool: ...

    def result(self) -> Any: ...

    def add_done_callback(self, callback: Callable[[Any], object], /) -> None: ...


def check_item(item: object) -> None:
    if not isinstance(item, Item):
        raise TypeError(f"expected an Item, not {type(item).__name__}")


class Chunk:
    def __init__(self, max_items: int) -> None:
        self.items: list[Item] = []
        self.size_bytes = 0
        self._max_items = max_items

    def add(self, item: Item) -> bool:
        """False if it does not fit."""
        size_bytes = self.size_bytes + (len(item.body) if isinstance(item.body, bytes) else 0)
        if self.items and (len(self.items) == self._max_items or size_bytes > _BATCH_BYTES):
            return False
        self.items.append(item)
        self.size_bytes = size_bytes
        return True


class Stream:
    """One `post_many` call. `submit(items, patient)` gives the future of their `Submission`."""

    def __init__(
        self, submit: Callable[[Sequence[Item], bool], _Future], batch_items: int, lazy: bool
    ) -> None:
        """`lazy` says that the input may pause.

        Items are then sent as soon as no batch is in flight, without waiting for a full batch.
        """
        self._submit, self._batch_items, self._lazy = submit, batch_items, lazy
        self._lock = threading.RLock()  # a batch may end on another thread than the caller's
        self._chunk = Chunk(batch_items)
        self._window: deque[tuple[_Future, Chunk]] = deque()
        self._items = self._size_bytes = 0
        self._patient, self._eager = True, lazy

    def __bool__(self) -> bool:
        """Whether there are outcomes yet to be collected."""
        return bool(self._window)

    @property
    def is_full(self) -> bool:
        too_much = self._items > _WINDOW_ITEMS or self._size_bytes > _WINDOW_BYTES
        return too_much or len(self._window) >= _WINDOW_BATCHES

    @property
    def has_outcomes(self) -> bool:
        return bool(self._window) and self._window[0][0].done()

    def add(self, item: Item) -> bool:
        """True if a batch went out."""
        check_item(item)
        with self._lock:
            if not self._chunk.add(item):
                self.flush()
                return self._chunk.add(item)
            if eager := self._eager:
                self.flush()
            return eager

    def fill(self, source: Iterator[Item]) -> None:
        """Add items until a batch is sent. If `source` ends or fails, send the rest and raise."""
        try:
            while not self.add(next(source)):
                pass
        except Exception:
            self.flush()
            raise

    def flush(self) -> None:
        with self._lock:
            if (chunk := self._chunk).items:
                future = self._submit(chunk.items, self._patient)
                self._window.append((future, chunk))
                self._items += len(chunk.items)
                self._size_bytes += chunk.size_bytes
                self._chunk, self._eager = Chunk(self._batch_items), False
                if self._lazy:
                    future.add_done_callback(self._on_done)

    def abandon(self) -> None:
        """Send nothing more."""
        with self._lock:
            self._chunk = Chunk(self._batch_items)

    def collect(self) -> list[Outcome]:
        """The oldest batch's outcomes. A thread waits for them."""
        submission = self._window[0][0].result()
        with self._lock:
            _, chunk = self._window.popleft()
            self._items -= len(chunk.items)
            self._size_bytes -= chunk.size_bytes
        # With the fleet down, a long input ends after one timeout, not one for each batch.
        self._patient = not submission.cut_off
        outcomes: list[Outcome] = submission.outcomes
        return outcomes

    def _on_done(self, _: object) -> None:
        # If the client is closed, the caller's own next call raises that error.
        with self._lock, suppress(InputError):
            if not self._window or self._window[-1][0].done():
                self._eager = True
                self.flush()
