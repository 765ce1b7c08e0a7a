"""Batches that are *parked* while validators check their items. Other batches pass them by.

The shell takes one job at a time, whenever a validator worker has room, and brings back its result.
The poster whose jobs have taken the least time goes first. A batch goes on once all its items have
a result, or once those that are ready have waited for long enough. Whatever has no verdict by then
is undecided, and so is deferred.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from bb_mq import limits
from bb_mq.admission.checks import Objection
from bb_mq.formats.item import Item
from bb_mq.protocol.accepting.intake import Waiting
from bb_mq.protocol.accepting.screening import Screening
from bb_mq.protocol.context import Context
from bb_mq.protocol.wire import masks

# An item that has held a worker up in vain is not tried again for this many times as long.
_REST_RATIO = 4
_ITEM_OVERHEAD_BYTES = 400  # what an opened batch takes in memory, however small its items


class Job(NamedTuple):
    """A signed item's `body` is its payload here."""

    entry: bytes
    item: Item


class Result(NamedTuple):
    """With no objection the item has passed, unless the validator `failed` to give a verdict."""

    objection: Objection | None = None
    failed: bool = False


@dataclass
class _Parked:
    waiting: Waiting
    screening: Screening
    open: dict[bytes, int]  # the entries without a result, and their positions
    progress_at: float
    size_bytes: int
    certified: int = 0  # the mask of the items that are certified, and so need no result

    def settle(self, entry: bytes, result: Result, now: float) -> None:
        position, findings = self.open.pop(entry), self.screening.findings
        self.progress_at = now
        if result.failed:
            findings.undecided.add(position)
        elif result.objection:
            findings.objections[position] = result.objection

    def pass_certified(self, mask: int) -> None:
        """Of an item's t endorsers some are honest, and have validated it."""
        if new := mask & ~self.certified:
            self.certified = mask
            for position in masks.positions(new):
                self.open.pop(self.screening.batch.entries[position], None)

    @property
    def has_verdicts(self) -> bool:
        unsettled = len(self.open) + len(self.screening.findings.undecided)
        return unsettled < len(self.screening.batch.entries)


class Validating:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.parked: dict[bytes, _Parked] = {}  # by name, the oldest first
        self._running: dict[bytes, tuple[bytes, float]] = {}  # by entry: for whom, and since when
        self._clocks: dict[bytes, float] = {}  # by poster, as in `intake.py`
        self._now = 0.0
        self._result_at = 0.0  # of the latest job, whoever's it was
        # By entry: a result, and until when it holds.
        self._known: OrderedDict[bytes, tuple[Result, float]] = OrderedDict()

    def park(self, waiting: Waiting, screening: Screening, positions: list[int]) -> bool:
        """False if the batch can go on at once: the results are known, or there is no room."""
        now, entries = self._context.now, screening.batch.entries
        size_bytes = waiting.size_bytes + len(entries) * _ITEM_OVERHEAD_BYTES
        parked = _Parked(waiting, screening, {entries[p]: p for p in positions}, now, size_bytes)
        for entry in list(parked.open):
            if (known := self._known.get(entry)) and now < known[1]:
                parked.settle(entry, known[0], now)
        if not parked.open or not self._has_room(poster := waiting.caller.link_key):
            screening.findings.undecided.update(parked.open.values())
            return False
        self.parked[waiting.name] = parked
        self._clocks[poster] = max(self._clocks.get(poster, 0.0), self._now)
        return True

    def next_job(self) -> Job | None:
        now, clocks = self._context.now, dict(self._clocks)
        for poster, since in self._running.values():
            clocks[poster] += now - since
        for parked in sorted(self.parked.values(), key=lambda p: clocks[p.waiting.caller.link_key]):
            for entry, position in parked.open.items():
                if entry not in self._running:
                    poster = parked.waiting.caller.link_key
                    self._running[entry], self._now = (poster, now), self._clocks[poster]
                    return Job(entry, parked.screening.for_validator(position))
        return None

    def on_result(self, entry: bytes, result: Result) -> None:
        if entry not in self._running:  # its job was taken before the peer was loaded again
            return
        now, (poster, since) = self._context.now, self._running.pop(entry)
        self._clocks[poster] += now - since
        self._result_at = now
        until = now + _REST_RATIO * (now - since) if result.failed else float("inf")
        self._known[entry] = result, until
        if len(self._known) > limits.MAX_REMEMBERED_VALIDATIONS:
            self._known.popitem(last=False)
        for parked in self.parked.values():
            if entry in parked.open:
                parked.settle(entry, result, now)

    def release(self, period: int, certified: Callable[[bytes], int]) -> Iterator[Waiting]:
        """The batches that wait no longer. `certified` gives the mask of a batch of `period`."""
        for name, parked in list(self.parked.items()):
            is_current = parked.waiting.post.period == period
            if is_current:
                parked.pass_certified(certified(name))
            if not (parked.open and is_current) or self._is_stalled(parked):
                parked.screening.findings.undecided.update(parked.open.values())
                del self.parked[name]
                yield parked.waiting

    def _is_stalled(self, parked: _Parked) -> bool:
        """Whether it should go on without its open items.

        Not while they are only queued, and the workers keep returning results for other items.
        Otherwise a busy peer would store a large batch anew for each few verdicts.
        """
        since = parked.progress_at
        if not parked.open.keys() <= self._running.keys():
            since = max(since, self._result_at)
        is_late = self._context.now >= since + self._context.timing.validation_seconds
        return is_late and parked.has_verdicts

    def _has_room(self, poster: bytes) -> bool:
        everybody = self.parked.values()
        own = [each for each in everybody if each.waiting.caller.link_key == poster]
        if sum(each.size_bytes for each in everybody) >= limits.MAX_PARKED_BYTES:
            return False
        return not own or (  # one poster's flood must not shut the others out
            len(everybody) < limits.MAX_PARKED_POSTS
            and len(own) < limits.MAX_PARKED_POSTS_PER_POSTER
            and sum(each.size_bytes for each in own) < limits.MAX_PARKED_BYTES_PER_POSTER
        )
