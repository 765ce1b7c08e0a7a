"""The batches that a peer has stored in one period, and those that it has yet to fetch."""

from collections.abc import Mapping

from bb_mq.protocol.outbox import Outbox
from bb_mq.protocol.room import Usage
from bb_mq.protocol.wire.batch import Batch, Listing, decode_listing
from bb_mq.protocol.wire.messages import encode

LISTING, _DENIED = b"batch:", b"denied:"


class StoredBatches:
    """Everything is by batch name. Listings stay in memory, and bodies only in the store."""

    def __init__(self, outbox: Outbox, period: int, stored: Mapping[bytes, bytes]) -> None:
        self._outbox, self._period = outbox, period
        self.listings: dict[bytes, Listing] = {}
        self.denied: set[bytes] = set()  # rejected for good, since the poster was not listed
        self.missing: dict[bytes, float] = {}  # certified, but with no bodies here; since when
        for field, value in stored.items():
            if field.startswith(LISTING):
                self.listings[field.removeprefix(LISTING)] = decode_listing(value)
            elif field.startswith(_DENIED):
                self.denied.add(field.removeprefix(_DENIED))
        self.usage = Usage(outbox, period, stored, self.listings.values())

    def add(self, batch: Batch, poster: bytes | None) -> None:
        """Store a new batch, or the bodies of one that has lost them."""
        is_new = batch.name not in self.listings
        if is_new:
            self._outbox.put(self._period, LISTING + batch.name, encode(batch.listing))
            self.listings[batch.name] = batch.listing
            self.usage.add(batch.listing, poster)
        if self.missing.pop(batch.name, None) is not None or is_new:
            self._outbox.put_bodies(self._period, batch.name, batch.bodies)

    def deny(self, name: bytes) -> None:
        self.denied.add(name)
        self._outbox.put(self._period, _DENIED + name, b"")
