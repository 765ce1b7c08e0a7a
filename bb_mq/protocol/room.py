"""How much of a peer's room its unpublished periods take, in all and for each poster.

Room is never taken back, so some must be kept for those who have not asked yet. Where several
posters are listed, one may hold only a few times as much as is still free. A peer must also fetch
what the others certify without it, and so some room is kept for that too.
"""

import struct
from collections.abc import Iterable, Mapping

from msgspec import Struct
from msgspec.structs import astuple

from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_POSTER_ROOM_RATIO
from bb_mq.protocol.outbox import Outbox
from bb_mq.protocol.wire.batch import Listing

_POSTER = b"room of:"
_FETCHED = b""  # stands for the poster of the batches that came from other peers
_AMOUNTS = struct.Struct(">3Q")
_BATCH_MEMORY_BYTES = 2048  # roughly, for a batch's place and endorsements


class Room(Struct, frozen=True, gc=False):
    """An amount of each thing that can run out."""

    body_bytes: int = 0
    memory_bytes: int = 0  # in the store
    batches: int = 0

    @classmethod
    def of(cls, listing: Listing) -> Room:
        memory_bytes = len(listing.joined_entries) + 8 * listing.size + _BATCH_MEMORY_BYTES
        return cls(listing.body_bytes(), memory_bytes, 1)

    def plus(self, other: Room) -> Room:
        return Room(
            self.body_bytes + other.body_bytes,
            self.memory_bytes + other.memory_bytes,
            self.batches + other.batches,
        )

    def reserve(self, ratio: float) -> Room:
        """What to keep free for fetching. The budget for bodies already allows for that."""
        return Room(0, int(ratio * self.memory_bytes), int(ratio * self.batches))


def fetch_ratio(manifest: Manifest) -> float:
    """The most that a peer must fetch, for each unit that posts may take at every honest peer.

    A batch that is certified without us was posted to t - f of the other n - f - 1 honest peers.
    """
    faulty = manifest.tolerated
    return (len(manifest.peers) - faulty - 1) / (manifest.threshold - faulty)


class Usage:
    """The room that one period's batches take."""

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

    @property
    def counted(self) -> Room:
        """Against the budget. Fetched bodies are not, or one poster could make us busy for all."""
        fetched = self.by_poster.get(_FETCHED)
        return self.total.plus(Room(-fetched.body_bytes)) if fetched else self.total

    def add(self, listing: Listing, poster: bytes | None) -> None:
        room, poster = Room.of(listing), poster or _FETCHED
        self.total = self.total.plus(room)
        self.by_poster[poster] = own = self.by_poster.get(poster, Room()).plus(room)
        self._outbox.put_later(self._period, _POSTER + poster, _AMOUNTS.pack(*astuple(own)))

    def is_half_of(self, budget: Room, ratio: float) -> bool:
        """Whether this period takes half of any budget, with its reserve for fetching.

        If so, it is time to close: the next period can fill the rest while this is published.
        """
        needed = self.total.plus(self.total.reserve(ratio))
        return any(
            2 * used >= most for used, most in zip(astuple(needed), astuple(budget), strict=True)
        )


def has_had_share(own: Room, total: Room, budget: Room, ratio: float) -> bool:
    """Whether a poster holds too much of anything, compared with what is still free of it."""
    needed = total.plus(own.reserve(ratio))
    for mine, used, most in zip(astuple(own), astuple(needed), astuple(budget), strict=True):
        if mine > 0 and mine >= MAX_POSTER_ROOM_RATIO * (most - used):
            return True
    return False
