"""All that a peer holds under some keys: on its board, and locked in each live period."""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from bb_mq.protocol.period.index import Found
from bb_mq.protocol.period.live import Live
from bb_mq.protocol.refusal import Held
from bb_mq.protocol.wire.batch import key_hashes


class Published(Protocol):
    """The entries on our own board, which the shell keeps for us."""

    def find(self, entries: Sequence[bytes], /) -> tuple[Collection[bytes], Collection[bytes]]:
        """The first entry of each kind under these entries' keys; and which of them are there.

        If it cannot be sure, it raises, and the shell then treats the `Peer` as crashed.
        """


class Holdings:
    def __init__(self, published: Published, live: Mapping[int, Live]) -> None:
        self._published, self._live = published, live

    def find(
        self, entries: Sequence[bytes], hashes: Sequence[int], open_period: int
    ) -> tuple[dict[int, list[Held]], Collection[bytes], Found]:
        """What we hold, by key hash, and which of these very entries are published.

        Last come the open period's locks, for `Locks.add` to reuse.
        """
        firsts, published = self._published.find(entries)
        held: dict[int, list[Held]] = {}
        if in_order := sorted(firsts):
            for key, entry in zip(key_hashes(in_order), in_order, strict=True):
                held.setdefault(key, []).append(Held(entry))
        found = {number: each.period.locks.find(hashes) for number, each in self._live.items()}
        for number, locked in found.items():
            certified = self._live[number].period.tallies.certified
            for key, hits in locked.items():
                held.setdefault(key, []).extend(
                    Held(entry, open_period - number, bool(certified(name) >> position & 1))
                    for entry, name, position in hits
                )
        return held, published, found[open_period]
