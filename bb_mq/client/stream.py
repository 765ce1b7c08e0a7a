"""Cutting a stream of items into batches, and keeping a bounded number of them in flight."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, TypeVar

from bb_mq.formats.item import Item
from bb_mq.formats.outcome import Outcome
from bb_mq.limits import MIB

_BATCH_BYTES = 4 * MIB  # a larger body goes alone
_WINDOW_BATCHES = 64
_WINDOW_ITEMS = 6144
_WINDOW_BYTES = 12 * MIB


class _Future(Protocol):
    def done(self) -> bool: ...

    def result(self) -> Any: ...


F = TypeVar("F", bound=_Future)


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


class Stream(Generic[F]):
    """One `post_many` call. `submit(items, patient)` gives the future of their `Submission`."""

    def __init__(
        self, submit: Callable[[Sequence[Item], bool], F], batch_items: int, lazy: bool
    ) -> None:
        """`lazy`: the next item may be long in coming, so none waits for it while we are idle."""
        self._submit, self._batch_items, self._lazy = submit, batch_items, lazy
        self._chunk = Chunk(batch_items)
        self._window: deque[tuple[F, Chunk]] = deque()
        self._items = self._size_bytes = 0
        self._patient = True

    def add(self, item: Item) -> bool:
        """True if outcomes may be due."""
        check_item(item)
        if not self._chunk.add(item):
            self.flush()
            return self._chunk.add(item)
        if self._lazy and (not self._window or self._window[-1][0].done()):
            self.flush()
            return True
        return False

    def flush(self) -> None:
        if (chunk := self._chunk).items:
            self._window.append((self._submit(chunk.items, self._patient), chunk))
            self._items += len(chunk.items)
            self._size_bytes += chunk.size_bytes
            self._chunk = Chunk(self._batch_items)

    def due(self, draining: bool = False) -> F | None:
        """The oldest batch, if it is done or must be waited for."""
        if not self._window:
            return None
        oldest = self._window[0][0]
        full = self._items > _WINDOW_ITEMS or self._size_bytes > _WINDOW_BYTES
        return (
            oldest
            if draining or full or len(self._window) >= _WINDOW_BATCHES or oldest.done()
            else None
        )

    def collect(self) -> list[Outcome]:
        future, chunk = self._window.popleft()
        self._items -= len(chunk.items)
        self._size_bytes -= chunk.size_bytes
        submission = future.result()
        # With the fleet down, a long input ends after one timeout, not one for each batch.
        self._patient = not submission.cut_off
        outcomes: list[Outcome] = submission.outcomes
        return outcomes
