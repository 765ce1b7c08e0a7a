"""Why "refused" is true: a post that a poster calls refused can never put its item on the board.

A peer says what it knows with the functions here, and the poster draws its conclusion with
`ruled_out`. An item needs t = n - f endorsements in one period, and either of two things shows
that it will never have them.

**2f + 1 peers refuse it for good.** Of those, f + 1 are honest, which leaves fewer than t
endorsers. Fewer refusals prove nothing, since a faulty peer can both refuse and endorse. A peer
judges a batch once and stores the result, so a `Verdict` always holds for good. A `Rejected` batch
was not judged, and holds for good only if it is `binding`: the peer has stored the batch's name.

**f + 1 peers name a `firm` clash,** with an item that is published, or is certified in this period.
One of them is honest, so there is such an item, and two clashing items never both get through.

Both speak of one attempt. If the poster has `repeated` the item from an earlier period, the first
attempt may have succeeded unseen. Then f + 1 honest peers would have locked or published the item,
and would say that it is `held`. So their refusals are not counted, and had that attempt succeeded,
at most 2f would be left.

An item that peers have deferred is repeated within one period. A peer could then refuse the later
attempt, and still endorse an earlier one that reaches it late. So a refusal holds for good only if
its peer had answered each earlier attempt of that period.
"""

from collections.abc import Iterable
from typing import NamedTuple

from bb_mq.admission.checks import Objection
from bb_mq.limits import MAX_REASON_BYTES
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.messages import Refusal, Rejected, Verdict

# The causes of a refusal, as they cross the wire. `admission/checks.py` has more.
CLASH = "clash"
FORBIDDEN = "forbidden"  # the poster may not post this kind
CLOSED = "closed"  # an operator has closed this kind
ENDED = "ended"


class Held(NamedTuple):
    """An entry that a peer has on its board, or has locked."""

    entry: bytes
    age: int | None = None  # of its lock, in periods: 0 for the open one. None if it is published
    certified: bool = False  # in the period of its lock

    @property
    def is_published(self) -> bool:
        return self.age is None

    @property
    def is_in_sealed_period(self) -> bool:
        """If so, that period's publication will settle its fate."""
        return bool(self.age)

    @property
    def is_firm(self) -> bool:
        return self.is_published or (self.certified and self.age == 0)


def refuse(position: int, cause: str, held: bool, rival: Held | None = None) -> Refusal:
    """A peer's refusal. `held` says that it holds the item itself, and `rival` is the clash."""
    if rival is None:
        return Refusal(position, cause, held)
    return Refusal(position, cause, held, rival.entry, rival.is_firm)


def turn_down(position: int, objection: Objection) -> Refusal:
    """Refuse an item that breaks an admission rule. No honest peer can have endorsed it."""
    return Refusal(position, objection.cause, False, objection.detail.encode())


def objection_in(refusal: Refusal) -> Objection:
    return Objection(refusal.cause, refusal.clash[:MAX_REASON_BYTES].decode(errors="ignore"))


class Objections(NamedTuple):
    """One peer's refusals of a batch's items, by position, as the poster keeps them."""

    refusals: dict[int, Refusal]
    binding: bool

    @classmethod
    def of(cls, answer: Verdict | Rejected, size: int, answered_before: bool) -> Objections:
        """`answered_before`: it has bound itself on each earlier attempt of this period."""
        if isinstance(answer, Verdict):
            return cls(
                {r.position: r for r in answer.refusals if r.position < size}, answered_before
            )
        # The peer has not looked at the items, so it may hold any of them.
        refusals = {p: Refusal(p, "", held=True) for p in range(size)}
        return cls(refusals, answer.binding and answered_before)


def ruled_out(f: int, by_peer: Iterable[Objections], repeated: bool) -> int:
    """The mask of the items that the poster may call refused."""
    for_good, firm = [], []
    for each in by_peer:
        counted = [r for r in each.refusals.values() if not (repeated and r.held)]
        for_good.append(masks.mask_of(r.position for r in counted) if each.binding else 0)
        firm.append(masks.mask_of(r.position for r in counted if r.firm))
    return masks.in_at_least(2 * f + 1, for_good) | masks.in_at_least(f + 1, firm)
