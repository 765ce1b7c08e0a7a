"""Posts that wait for a peer's next turns: bounded, and served so that posters get equal time.

This is start-time fair queuing. Each poster has a clock that advances by the work of its posts, and
the poster whose clock is furthest behind goes next. Being idle earns no credit.
"""

import heapq
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from bb_mq import limits
from bb_mq.protocol.accepting.screening import Screening
from bb_mq.protocol.meter import BYTE_SECONDS, ROW_SECONDS, SHARE_SECONDS
from bb_mq.protocol.outbox import Caller
from bb_mq.protocol.room import Room
from bb_mq.protocol.wire.messages import Post

_RECEIPT_OVERHEAD_BYTES = 64  # even a short one takes this much memory


class Waiting(NamedTuple):
    name: bytes
    caller: Caller
    post: Post
    since: float
    receipts: tuple[str, ...] = ()  # for `after`
    screening: Screening | None = None  # once that has begun

    @property
    def size_bytes(self) -> int:
        post = self.post
        sent_bytes = sum(map(len, (post.labels, post.lengths, post.bodies, *self.receipts)))
        return sent_bytes + len(self.receipts) * _RECEIPT_OVERHEAD_BYTES


class Intake:
    def __init__(self) -> None:
        self.names: set[bytes] = set()
        self._queues: dict[bytes, deque[Waiting]] = {}  # by poster
        self._clocks: dict[bytes, float] = {}
        self._next: list[tuple[float, bytes]] = []  # a heap of the clocks of those that wait
        self._now = 0.0  # the clock of the poster that was served last
        self._bytes: dict[bytes, int] = {}
        self._total_bytes = 0
        self._screening_seconds = 0.0  # in this turn

    def has_room(self, poster: bytes) -> bool:
        if poster not in self._queues:  # one poster's flood must not shut the others out
            return self._total_bytes < limits.MAX_WAITING_BYTES
        return (
            self._total_bytes < limits.MAX_WAITING_BYTES
            and self._bytes[poster] < limits.MAX_WAITING_BYTES_PER_POSTER
            and len(self.names) < limits.MAX_WAITING_POSTS
            and len(self._queues[poster]) < limits.MAX_WAITING_POSTS_PER_POSTER
        )

    def waiting(self, poster: bytes) -> tuple[Room, Room]:
        """The room that this poster's waiting posts will take, and that all posters' will.

        The memory for their listings is not counted.
        """
        own = Room(self._bytes.get(poster, 0), 0, len(self._queues.get(poster, ())))
        return own, Room(self._total_bytes, 0, len(self.names))

    def add(self, waiting: Waiting) -> None:
        poster = waiting.caller.link_key
        if poster not in self._queues:
            self._clocks[poster] = max(self._clocks.get(poster, 0.0), self._now)
            heapq.heappush(self._next, (self._clocks[poster], poster))
        self._queues.setdefault(poster, deque()).append(waiting)
        self._count(waiting)

    def resume(self, waiting: Waiting) -> None:
        """A post that was parked is its poster's next, so that opened batches do not pile up."""
        self.add(waiting)
        self._queues[waiting.caller.link_key].rotate()

    def put_back(self, waiting: Waiting) -> None:
        """The post that `turn` has just given needs more work, and stays its poster's next."""
        self._queues[waiting.caller.link_key].appendleft(waiting)
        self._count(waiting)

    def charge(self, poster: bytes, seconds: float) -> None:
        """For work on the post that `turn` has just given."""
        self._clocks[poster] += seconds

    def charge_screening(self, poster: bytes, seconds: float) -> None:
        self.charge(poster, seconds)
        self._screening_seconds += seconds

    def turn(self) -> Iterator[Waiting]:
        """As many posts as one endorsement and one store commit should cover."""
        taken_bytes = taken_items = 0
        self._screening_seconds = 0.0
        for _ in range(limits.MAX_ENDORSEMENT_ROWS):
            is_full = taken_bytes >= limits.MAX_TURN_BYTES or taken_items >= limits.MAX_TURN_ITEMS
            is_long = self._screening_seconds >= limits.MAX_SCREENING_SECONDS
            if is_full or is_long or not self._queues:
                return
            self._now, poster = heapq.heappop(self._next)
            waiting = self._queues[poster].popleft()
            items, size_bytes = len(waiting.post.lengths) // 4, waiting.size_bytes
            self.names.remove(waiting.name)
            self._bytes[poster] -= size_bytes
            self._total_bytes -= size_bytes
            taken_bytes, taken_items = taken_bytes + size_bytes, taken_items + items
            if waiting.screening is None:
                hashing_seconds = 4 * items * ROW_SECONDS + size_bytes * BYTE_SECONDS
                self.charge(poster, SHARE_SECONDS + hashing_seconds)
            yield waiting
            if self._queues[poster]:
                heapq.heappush(self._next, (self._clocks[poster], poster))
            else:
                del self._queues[poster], self._bytes[poster]

    def _count(self, waiting: Waiting) -> None:
        poster, size_bytes = waiting.caller.link_key, waiting.size_bytes
        self.names.add(waiting.name)
        self._bytes[poster] = self._bytes.get(poster, 0) + size_bytes
        self._total_bytes += size_bytes
