"""Who has endorsed which items in one period: the paper's database D.

An item is *certified* once t peers have endorsed it. The certified items are the paper's t(D).
"""

from collections.abc import Mapping
from functools import reduce
from itertools import islice
from operator import or_

from bb_mq.limits import MAX_EVIDENCE_BYTES, MAX_EVIDENCE_STEPS, MAX_LIST_ENTRIES, MAX_PEERS
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.messages import Signed


class Tally:
    """The endorsements of one batch. Each set of its items is a mask."""

    __slots__ = ("certified", "endorsed", "support")

    def __init__(self) -> None:
        self.endorsed: dict[int, int] = {}  # by peer
        self.support: list[tuple[Signed, int]] = []  # each endorsement, with its items
        self.certified = 0


class Tallies(dict[bytes, Tally]):
    """By batch name. Only `add` creates a tally."""

    def __init__(self, threshold: int, tolerated: int) -> None:
        self._threshold, self._tolerated = threshold, tolerated
        # The batches that have f + 1 endorsers, and an endorsed item that is not certified.
        self._incomplete: dict[bytes, None] = {}

    def add(self, signed: Signed, name: bytes, mask: int) -> int:
        """Count one row of a verified endorsement, and return the items that it certifies."""
        tally = self.get(name) or self.setdefault(name, Tally())
        endorsed, before = tally.endorsed, tally.certified
        if signed.signer in endorsed and not mask & ~endorsed[signed.signer]:
            return 0
        endorsed[signed.signer] = endorsed.get(signed.signer, 0) | mask
        tally.support.append((signed, mask))
        if mask & ~before and len(endorsed) > self._tolerated:
            tally.certified = masks.in_at_least(self._threshold, endorsed.values())
            if reduce(or_, endorsed.values()) == tally.certified:
                self._incomplete.pop(name, None)
            else:
                self._incomplete[name] = None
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

    def nearly_certified(self, without: int, limit: int) -> dict[bytes, int]:
        """The latest uncertified items that f + 1 peers have endorsed, but not peer `without`."""
        return {
            name: mask
            for name in islice(reversed(self._incomplete), limit)
            if (some := masks.in_at_least(self._tolerated + 1, self[name].endorsed.values()))
            and (mask := self.uncertified(name, some) & ~self[name].endorsed.get(without, 0))
        }

    def evidence(self, wanted: Mapping[bytes, int]) -> tuple[tuple[Signed, ...], int]:
        """Endorsements that certify these items, and how many were looked at to find them.

        It stops at the bounds of one answer, but always proves the first item that it can.
        """
        chosen: dict[Signed, None] = {}
        size_bytes = steps = 0
        for name, mask in wanted.items():
            if not (items := mask & self.certified(name)):
                continue
            steps += len(self[name].support)
            for group in _covering(self[name].support, items):
                size_bytes += sum(len(signed.payload) for signed in group if signed not in chosen)
                chosen.update(dict.fromkeys(group))
                if size_bytes > MAX_EVIDENCE_BYTES or len(chosen) + MAX_PEERS > MAX_LIST_ENTRIES:
                    return tuple(chosen), steps
            if steps > MAX_EVIDENCE_STEPS:
                break
        return tuple(chosen), steps


def _covering(support: list[tuple[Signed, int]], items: int) -> list[list[Signed]]:
    """Each signer's endorsements of these items, grouped by the lowest item that each one adds.

    So the first groups prove the first items, however a faulty signer has cut its endorsement up.
    """
    covered: dict[int, int] = {}
    groups: dict[int, list[Signed]] = {}
    for signed, bits in support:
        before = covered.get(signed.signer, 0)
        if new := bits & items & ~before:
            covered[signed.signer] = before | new
            groups.setdefault((new & -new).bit_length(), []).append(signed)
    return [groups[lowest] for lowest in sorted(groups)]
