"""Keeping a client's own items in order.

Peers cannot see input order. So an item waits while an earlier one has no outcome, if that clashes
with it, is the same, or must come before it. Often that outcome settles it without its being sent.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from bb_mq.errors import Refused, Unknown
from bb_mq.formats.item import Entry
from bb_mq.formats.outcome import Outcome
from bb_mq.formats.receipt import Receipt
from bb_mq.formats.rules import Rules
from bb_mq.protocol.wire.batch import kind_of


@dataclass(eq=False)
class Submission:
    """Up to a batch's worth of items that a caller handed over together, in the caller's order."""

    keys: list[str]
    entries: list[bytes]
    bodies: list[bytes]
    outcomes: list[Outcome | None]
    deadline: float
    after: dict[int, Receipt] = field(default_factory=dict)  # by position, as the caller gave them
    unsettled: int = 0
    cut_off: bool = False  # it timed out with fewer than t peers answering
    _positions: dict[str, int] = field(default_factory=dict)

    def first_with(self, key: str) -> int:
        if not self._positions:
            numbered = reversed(list(enumerate(self.keys)))
            self._positions = {key: position for position, key in numbered}
        return self._positions[key]


@dataclass(eq=False, slots=True)
class _Place:
    """One item in the queue of its key."""

    submission: Submission
    position: int
    sent: bool

    @property
    def entry(self) -> bytes:
        return self.submission.entries[self.position]

    @property
    def outcome(self) -> Outcome | None:
        return self.submission.outcomes[self.position]


def clash_reason(entry: bytes) -> str:
    key, kind, body_sha256 = Entry.parse(entry)
    return f"clashes with the {kind} under key {key!r} whose body has SHA-256 {body_sha256.hex()}"


class Holdback:
    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self._alone: dict[str, Submission] = {}  # keys with one unsettled item: nearly all
        self._lines: dict[str, list[_Place]] = {}  # a queue for each key that has several
        self.ready: dict[Submission, list[int]] = {}  # to be sent
        self.finished: list[Submission] = []

    def add(self, submission: Submission, positions: Sequence[int]) -> None:
        keys, submission.unsettled = submission.keys, len(positions)
        if not positions:
            self.finished.append(submission)
            return
        ready: list[int] = []
        contested: dict[str, None] = {}
        for position in positions:
            key = keys[position]
            if key in self._alone:
                owner = self._alone.pop(key)
                self._lines[key] = [_Place(owner, owner.first_with(key), sent=True)]
            if key in self._lines:
                self._lines[key].append(_Place(submission, position, sent=False))
                contested[key] = None
            else:
                self._alone[key] = submission
                ready.append(position)
        self.ready[submission] = ready
        for key in contested:
            self._advance(key)

    def settle(
        self, submission: Submission, positions: Sequence[int], outcomes: Iterable[Outcome]
    ) -> None:
        contested: dict[str, None] = {}
        for position, outcome in zip(positions, outcomes, strict=False):
            submission.outcomes[position] = outcome
            if self._alone.pop(submission.keys[position], None) is None:
                contested[submission.keys[position]] = None
        self._count_off(submission, len(positions))
        for key in contested:
            self._advance(key)

    def _advance(self, key: str) -> None:
        """Settle or release each item in this key's queue that no longer has to wait."""
        line = self._lines.pop(key)
        settled = [place for place in line if place.outcome is not None]
        waiting: list[_Place] = []
        ahead: set[bytes] = set()  # the entries in `waiting`
        kinds_ahead: set[str] = set()
        for place in [place for place in line if place.outcome is None]:
            entry, kind = place.entry, kind_of(place.entry)
            if not place.sent and (outcome := self._consequence(place, settled)) is not None:
                place.submission.outcomes[place.position] = outcome
                self._count_off(place.submission, 1)
                continue
            waits_for = self.rules.kinds[kind] | {self.rules.prerequisites.get(kind)}
            if not (place.sent or entry in ahead or waits_for & kinds_ahead):
                place.sent = True
                self.ready.setdefault(place.submission, []).append(place.position)
            waiting.append(place)
            ahead.add(entry)
            kinds_ahead.add(kind)
        if waiting:
            self._lines[key] = waiting

    def _consequence(self, place: _Place, settled: list[_Place]) -> Outcome | None:
        """The outcome that earlier items' outcomes force on this one, if any."""
        entry, doubt = place.entry, None
        for earlier in settled:
            if earlier.entry == entry:
                if isinstance(earlier.outcome, Refused) and earlier.outcome.rule == "after":
                    continue  # this post may have the receipt that the other lacked
                return earlier.outcome
            if self.rules.clash(kind_of(entry), kind_of(earlier.entry)):
                if isinstance(earlier.outcome, Receipt):
                    return Refused(clash_reason(earlier.entry), clash=True)
                if isinstance(earlier.outcome, Unknown):
                    doubt = earlier.entry
        if doubt is not None:
            return Unknown(f"not sent: it {clash_reason(doubt)}, whose own outcome is unknown")
        first = self.rules.prerequisites.get(kind_of(entry))
        fates = {type(each.outcome) for each in settled if kind_of(each.entry) == first}
        if fates - {Refused} == {Unknown} and place.position not in place.submission.after:
            return Unknown(f"not sent: it comes after a {first} whose own outcome is unknown")
        return None

    def _count_off(self, submission: Submission, count: int) -> None:
        submission.unsettled -= count
        if count and not submission.unsettled:
            self.finished.append(submission)
