"""The items of one period with which a peer will endorse no clash.

A peer locks what it endorses, and what it sees certified. Locks are not stored, since they follow
from the stored batches and endorsements.
"""

from bb_mq.formats.rules import Rules
from bb_mq.protocol.period.index import Found, KeyIndex
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import Entries, Listing, key_hashes

# The hashes of a batch's keys, and the locks that `find` gave for them.
Lookup = tuple[list[int], Found]


class Locks:
    def __init__(self, rules: Rules) -> None:
        self._index = KeyIndex(rules)
        self._locked: dict[bytes, int] = {}  # a mask for each batch
        self.find = self._index.find

    def add(self, name: bytes, listing: Listing, mask: int, lookup: Lookup | None = None) -> None:
        """A caller that has just looked the batch's keys up passes `lookup`, to save the work."""
        locked = self._locked.get(name, 0)
        if new := mask & ~locked:
            self._locked[name] = locked | new
            entries = listing.entries()
            positions = masks.positions(new)
            if lookup:
                self._index.add(entries, lookup[0], positions, lookup[1], name)
                return
            # A faulty endorser can have a batch certified item by item, so index just the new ones.
            chosen = [entries[position] for position in positions]
            hashes = key_hashes(chosen)
            if len(chosen) < len(entries):
                entries = Entries(b"".join(chosen), list(map(len, chosen)))
            self._index.add(entries, hashes, range(len(chosen)), self.find(hashes), name, positions)
