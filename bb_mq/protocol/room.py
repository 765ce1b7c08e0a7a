"""How much of a peer's room its unpublished periods take, in all and for each poster.

Room is never taken back, so some must be kept for those who have not asked yet. Where several
posters are listed, one may hold only a few times as much as is still free.
"""

import struct
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from bb_mq.limits import MAX_POSTER_ROOM_RATIO
from bb_mq.protocol.outbox import Outbox
from bb_mq.protocol.wire.batch import Listing

_POSTER = b"room of:"
_AMOUNTS = struct.Struct(">3Q")
_BATCH_MEMORY_BYTES = 2048  # roughly, for a batch's place and endorsements


class Room(NamedTuple):
    """An amount of each thing that can run out."""

    body_bytes: int = 0
    memory_bytes: int = 0  # in the store
    batches: int = 0

    @classmethod
    def of(cls, listing: Listing) -> "Room":
        memory_bytes = len(listing.joined_entries) + 8 * listing.size + _BATCH_MEMORY_BYTES
        return cls(listing.body_bytes(), memory_bytes, 1)

    def plus(self, other: "Room") -> "Room":
        return Room(self[0] + other[0], self[1] + other[1], self[2] + other[2])


class Usage:
    """Of one period. A batch that was fetched from a peer counts for no poster."""

    def __init__(
        self, outbox: Outbox, period: int, stored: Mapping[bytes, bytes], held: Iterable[Listing]
    ) -> None:
        self._outbox, self._period = outbox, period
        self.total = Room()
        for listing in held:
            self.total = self.total.plus(Room.of(listing))
        self.by_poster = {
            field.removeprefix(_POSTER): Room(*_AMOUNTS.unpack(value))
            for field, value in stored.items()
            if field.startswith(_POSTER)
        }

    def add(self, listing: Listing, poster: bytes | None) -> None:
        room = Room.of(listing)
        self.total = self.total.plus(room)
        if poster is not None:
            self.by_poster[poster] = own = self.by_poster.get(poster, Room()).plus(room)
            self._outbox.put_later(self._period, _POSTER + poster, _AMOUNTS.pack(*own))

    def is_half_of(self, budget: Room) -> bool:
        """If so, it is time to close: the next period can fill the rest while this is published."""
        return any(2 * used >= most for used, most in zip(self.total, budget, strict=True))


def has_had_share(own: Room, total: Room, budget: Room) -> bool:
    return any(
        mine > 0 and mine >= MAX_POSTER_ROOM_RATIO * (most - used)
        for mine, used, most in zip(own, total, budget, strict=True)
    )
