"""Who has endorsed which items in one period: the paper's database D.

An item is *certified* once t peers have endorsed it. The certified items are the paper's t(D).
"""

from collections.abc import Iterable

from bb_mq.limits import MAX_EVIDENCE_BYTES, MAX_LIST_ENTRIES
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.messages import Row, Signed


class Tally:
    """The endorsements of one batch. Each set of its items is a mask."""

    __slots__ = ("certified", "endorsed", "support")

    def __init__(self) -> None:
        self.endorsed: dict[int, int] = {}  # by peer
        self.support: list[tuple[Signed, int]] = []  # each endorsement, with its items
        self.certified = 0


class Tallies(dict[bytes, Tally]):
    """By batch name. Only `add` creates a tally."""

    def __init__(self, threshold: int) -> None:
        self._threshold = threshold

    def add(self, signed: Signed, name: bytes, mask: int) -> int:
        """Count one row of a verified endorsement, and return the items that it certifies."""
        tally = self.get(name) or self.setdefault(name, Tally())
        tally.endorsed[signed.signer] = tally.endorsed.get(signed.signer, 0) | mask
        tally.support.append((signed, mask))
        before = tally.certified
        if mask & ~before:
            tally.certified = masks.in_at_least(self._threshold, tally.endorsed.values())
        return tally.certified & ~before

    def endorsers(self, name: bytes) -> dict[int, int]:
        """The items of this batch that each peer has endorsed. The caller must not change it."""
        tally = self.get(name)
        return tally.endorsed if tally else {}

    def certified(self, name: bytes) -> int:
        tally = self.get(name)
        return tally.certified if tally else 0

    def uncertified(self, name: bytes, mask: int) -> int:
        return mask & ~self.certified(name)

    def evidence(self, rows: Iterable[Row]) -> tuple[Signed, ...]:
        """Endorsements that certify these items, or as many of the first as fit one message."""
        chosen: dict[Signed, None] = {}
        size_bytes, t = 0, self._threshold
        for name, mask in rows:
            unproven = masks.unpack(mask) & self.certified(name)
            while unproven:
                # Take t endorsements of the lowest item. Mostly they prove all the others too.
                item, proven = unproven & -unproven, unproven
                by_signer = {s.signer: (s, bits) for s, bits in self[name].support if bits & item}
                for signed, bits in list(by_signer.values())[:t]:
                    proven &= bits
                    size_bytes += 0 if signed in chosen else len(signed.payload)
                    chosen[signed] = None
                unproven &= ~proven
                if size_bytes > MAX_EVIDENCE_BYTES or len(chosen) + t > MAX_LIST_ENTRIES:
                    return tuple(chosen)
        return tuple(chosen)
