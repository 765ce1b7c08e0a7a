"""All that a peer holds under some keys: on its board, and locked in each live period."""

from collections.abc import Mapping, Sequence

from bb_mq.formats.rules import Rules
from bb_mq.protocol.period.index import Found, KeyIndex
from bb_mq.protocol.period.live import Live
from bb_mq.protocol.refusal import Held
from bb_mq.protocol.wire.batch import Entries, key_hashes


class Holdings:
    def __init__(self, rules: Rules, live: Mapping[int, Live]) -> None:
        self._live = live
        self._published = KeyIndex(rules)
        # Published entries that the index leaves out, since one of their kind stands for them.
        self.unindexed: set[bytes] = set()

    def add_published(self, entries: Sequence[bytes]) -> None:
        """The next few entries of our own board, up to a batch's worth."""
        items = [entry for entry in entries if entry[0]]  # a period's entry starts with a NUL
        flat = Entries(b"".join(items), list(map(len, items)))
        left_out = self._published.add(flat, key_hashes(items), range(len(items)), {})
        self.unindexed.update(items[position] for position in left_out)

    def find(self, hashes: Sequence[int], open_period: int) -> tuple[dict[int, list[Held]], Found]:
        """What we hold, by key hash; and the open period's locks, for `Locks.add` to reuse."""
        held = {
            key: [Held(hit.entry) for hit in hits]
            for key, hits in self._published.find(hashes).items()
        }
        found = {number: each.period.locks.find(hashes) for number, each in self._live.items()}
        for number, locked in found.items():
            certified = self._live[number].period.tallies.certified
            for key, hits in locked.items():
                held.setdefault(key, []).extend(
                    Held(entry, open_period - number, bool(certified(name) >> position & 1))
                    for entry, name, position in hits
                )
        return held, found[open_period]
