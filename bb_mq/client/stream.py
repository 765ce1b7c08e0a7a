"""Cutting a stream of items into batches, and keeping a bounded number of them in flight."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Protocol

from bb_mq.errors import InputError
from bb_mq.formats.item import Item, normalise_kind
from bb_mq.formats.outcome import Outcome
from bb_mq.formats.rules import Rules
from bb_mq.limits import MIB

_BATCH_BYTES = 4 * MIB  # a larger body goes alone
_WINDOW_BATCHES = 64
_WINDOW_ITEMS = 12288
_WINDOW_BYTES = 20 * MIB
# A validator may take a large part of a second over each item, and none may wait past its timeout.
_BATCH_VALIDATED_ITEMS = 32
_WINDOW_VALIDATED_ITEMS = 64


class _Future(Protocol):
    def done(self) -> bool: ...

    def result(self) -> Any: ...

    def add_done_callback(self, callback: Callable[[Any], object], /) -> None: ...


def check_item(item: object) -> None:
    if not isinstance(item, Item):
        raise TypeError(f"expected an Item, not {type(item).__name__}")


def is_validated(rules: Rules, item: Item) -> bool:
    return isinstance(item.kind, str) and normalise_kind(item.kind) in rules.validators


class Chunk:
    def __init__(self, rules: Rules, max_items: int) -> None:
        self.items: list[Item] = []
        self.size_bytes = self.validated_items = 0
        self._rules = rules if rules.validators else None
        self._max_items = max_items

    def add(self, item: Item) -> bool:
        """False if it does not fit."""
        size_bytes = self.size_bytes + (len(item.body) if isinstance(item.body, bytes) else 0)
        if self.items and (len(self.items) == self._max_items or size_bytes > _BATCH_BYTES):
            return False
        if self._rules and is_validated(self._rules, item):
            if self.validated_items == _BATCH_VALIDATED_ITEMS:
                return False
            self.validated_items += 1
        self.items.append(item)
        self.size_bytes = size_bytes
        return True


class Stream:
    """One `post_many` call. `submit(items, patient)` gives the future of their `Submission`."""

    def __init__(
        self,
        submit: Callable[[Sequence[Item], bool], _Future],
        new_chunk: Callable[[], Chunk],
        lazy: bool,
    ) -> None:
        """`lazy` says that the input may pause.

        Items are then sent as soon as no batch is in flight, without waiting for a full batch.
        """
        self._submit, self._new_chunk, self._lazy = submit, new_chunk, lazy
        self._lock = threading.RLock()  # a batch may end on another thread than the caller's
        self._chunk = new_chunk()
        self._window: deque[tuple[_Future, Chunk]] = deque()
        self._items = self._validated_items = self._size_bytes = 0
        self._patient, self._eager = True, lazy

    def __bool__(self) -> bool:
        """Whether there are outcomes yet to be collected."""
        return bool(self._window)

    @property
    def is_full(self) -> bool:
        too_much = self._items > _WINDOW_ITEMS or self._size_bytes > _WINDOW_BYTES
        too_slow = self._validated_items > _WINDOW_VALIDATED_ITEMS
        return too_much or too_slow or len(self._window) >= _WINDOW_BATCHES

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
                self._validated_items += chunk.validated_items
                self._size_bytes += chunk.size_bytes
                self._chunk, self._eager = self._new_chunk(), False
                if self._lazy:
                    future.add_done_callback(self._on_done)

    def abandon(self) -> None:
        """Send nothing more."""
        with self._lock:
            self._chunk = self._new_chunk()

    def collect(self) -> list[Outcome]:
        """The oldest batch's outcomes. A thread waits for them."""
        submission = self._window[0][0].result()
        with self._lock:
            _, chunk = self._window.popleft()
            self._items -= len(chunk.items)
            self._validated_items -= chunk.validated_items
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
