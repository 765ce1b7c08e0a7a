"""The batches that a peer has stored in one period, and those that it has yet to fetch."""

from collections.abc import Mapping

from bb_mq.protocol.outbox import Outbox
from bb_mq.protocol.wire.batch import Batch, Listing, decode_listing
from bb_mq.protocol.wire.messages import encode

LISTING, _DENIED = b"batch:", b"denied:"


class StoredBatches:
    """Everything is by batch name. Listings stay in memory, and bodies only in the store."""

    def __init__(self, outbox: Outbox, period: int, stored: Mapping[bytes, bytes]) -> None:
        self._outbox, self._period = outbox, period
        self.listings: dict[bytes, Listing] = {}
        self.denied: set[bytes] = set()  # rejected for good, since the poster was not listed
        self.missing: dict[bytes, float] = {}  # certified but not stored here, and since when
        for field, value in stored.items():
            if field.startswith(LISTING):
                self.listings[field.removeprefix(LISTING)] = decode_listing(value)
            elif field.startswith(_DENIED):
                self.denied.add(field.removeprefix(_DENIED))

    def add(self, batch: Batch) -> None:
        if batch.name not in self.listings:
            self._outbox.put(self._period, LISTING + batch.name, encode(batch.listing))
            self._outbox.put_bodies(self._period, batch.name, batch.bodies)
            self.listings[batch.name] = batch.listing
            self.missing.pop(batch.name, None)

    def deny(self, name: bytes) -> None:
        self.denied.add(name)
        self._outbox.put(self._period, _DENIED + name, b"")
