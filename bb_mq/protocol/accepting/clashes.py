"""Round 1's check: which items of a batch a peer must refuse or defer, given all that it holds."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bb_mq.admission.checks import TOO_EARLY
from bb_mq.formats.rules import Rules
from bb_mq.protocol.accepting.screening import Findings
from bb_mq.protocol.period.index import identity, repeated
from bb_mq.protocol.refusal import CLASH, CLOSED, ENDED, FORBIDDEN, Held, refuse, turn_down
from bb_mq.protocol.wire.batch import kind_of
from bb_mq.protocol.wire.messages import Refusal


class Policy(NamedTuple):
    """The kinds that this poster may post, and those that the board takes at present."""

    permitted: frozenset[str]
    open: frozenset[str]
    ended: bool = False


class Known(NamedTuple):
    """What a peer knows under a batch's keys. The mappings are by key hash."""

    held: Mapping[int, Iterable[Held]]
    contested: Mapping[int, Sequence[bytes]] = {}  # see `contests.py`
    published: Container[bytes] = ()  # of the batch's entries. `held` shows only one of each kind


@dataclass
class Judgement:
    """All other items are accepted. The lists hold positions in the batch."""

    examined: int  # how many items had to be judged singly
    refusals: list[Refusal] = field(default_factory=list)
    deferred: list[int] = field(default_factory=list)
    contenders: list[int] = field(default_factory=list)  # in a clash that neither side has won


def judge(
    rules: Rules,
    policy: Policy,
    entries: Sequence[bytes],
    hashes: Sequence[int],
    known: Known,
    findings: Findings | None = None,
) -> Judgement:
    """Nearly all keys are new. Sets find the few that are not, and only those are judged singly.

    `findings` is what screening has made of the batch, on a board with admission rules.
    """
    suspects: Sequence[int] = ()
    allowed = policy.permitted & policy.open
    if policy.ended or not (allowed >= rules.kinds.keys() or allowed >= set(map(kind_of, entries))):
        suspects = range(len(entries))
    elif used := repeated(hashes) | known.held.keys() | known.contested.keys():
        suspects = [position for position, each in enumerate(hashes) if each in used]
    if findings and (flagged := findings.positions()):
        suspects = sorted(flagged.union(suspects))

    by_key: dict[bytes, list[Held]] = {}
    for holdings in known.held.values():
        for each in holdings:
            by_key.setdefault(_key(each.entry), []).append(each)

    judgement = Judgement(len(suspects))
    for position in suspects:
        entry = entries[position]
        on_key = by_key.setdefault(_key(entry), [])
        item = _Item(rules, position, entry, on_key)
        is_stopped = (
            _stop_by_policy(item, policy, known, judgement)
            or (findings and _stop_by_admission(item, findings, known, judgement))
            or _stop_by_rival(item, known.contested.get(hashes[position]), judgement)
        )
        if not (is_stopped or item.has_lock_now()):
            on_key.append(Held(entry, age=0))  # it will be locked, which the rest must respect
    return judgement


class _Item:
    """One item of the batch, beside all that is held under its key."""

    def __init__(self, rules: Rules, position: int, entry: bytes, on_key: list[Held]) -> None:
        self.position, self.entry, self.kind = position, entry, kind_of(entry)
        self._rules, self._on_key, own = rules, on_key, identity(rules, entry)
        self.same = [each for each in on_key if identity(rules, each.entry) == own]

    def has_lock_now(self) -> bool:
        return any(each.age == 0 for each in self.same)

    def clashes_with(self, entry: bytes) -> bool:
        return entry != self.entry and self._rules.clash(self.kind, kind_of(entry))

    def prerequisites(self) -> list[Held]:
        """What we hold under its key of the kind that must come before it."""
        wanted = self._rules.prerequisites[self.kind]
        return [each for each in self._on_key if kind_of(each.entry) == wanted]

    def rivals(self) -> list[Held]:
        """What we hold against it, leaving out the locks that can no longer protect anything.

        Once an item is published, no rival can be certified. Once it is certified, no rival of
        that period or an earlier one can be published. A later rival still can, since the item
        itself may have missed its period's record.
        """
        if any(each.is_published for each in self.same):
            return []
        certified_ages = [each.age for each in self.same if each.certified and each.age is not None]
        return [
            each
            for each in self._on_key
            if self.clashes_with(each.entry)
            and (each.age is None or all(each.age < age for age in certified_ages))
        ]


def _stop_by_policy(item: _Item, policy: Policy, known: Known, judgement: Judgement) -> bool:
    """Refuse or defer the item if the policy is against it, and say whether it is."""
    if policy.ended or item.kind not in policy.permitted:
        cause = ENDED if policy.ended else FORBIDDEN
        judgement.refusals.append(refuse(item.position, cause, held=bool(item.same)))
    elif item.kind in policy.open or item.entry in known.published:
        return False  # a published item is accepted again, even if its kind is closed
    elif any(each.is_in_sealed_period for each in item.same):
        judgement.deferred.append(item.position)  # it may be about to be published
    else:
        judgement.refusals.append(refuse(item.position, CLOSED, held=bool(item.same)))
    return True


def _stop_by_admission(item: _Item, findings: Findings, known: Known, judgement: Judgement) -> bool:
    """Refuse or defer the item unless it is known to meet its admission rules.

    This comes before the check for rivals, so that a forgery can neither lock nor contest a key.
    """
    position = item.position
    if item.entry in known.published or any(each.entry == item.entry for each in item.same):
        return False  # an honest peer has found that it meets them
    if objection := findings.objections.get(position):
        judgement.refusals.append(turn_down(position, objection))
    elif position in findings.unproven and not _follows_prerequisite(item):
        if any(each.is_in_sealed_period for each in item.prerequisites()):
            judgement.deferred.append(position)  # that may be about to be published
        else:
            judgement.refusals.append(refuse(position, TOO_EARLY, held=bool(item.same)))
    elif position not in findings.undecided:
        return False
    elif firm := [each for each in item.rivals() if each.is_firm]:
        judgement.refusals.append(refuse(position, CLASH, bool(item.same), firm[0]))
    else:
        judgement.deferred.append(position)
    return True


def _follows_prerequisite(item: _Item) -> bool:
    """Whether we know so without a receipt.

    A prerequisite that is only certified proves nothing, since it may yet miss the decided record.
    A lock on an item of this kind under this key does: an honest peer has seen the proof for it.
    """
    is_only_locked = bool(item.same) and not any(each.is_published for each in item.same)
    return is_only_locked or any(each.is_published for each in item.prerequisites())


def _stop_by_rival(item: _Item, waiting: Sequence[bytes] | None, judgement: Judgement) -> bool:
    """Refuse or defer the item if another stands in its way, and say whether one does.

    If its key is contested, `waiting` has the rivals that may go first.
    """
    rivals = item.rivals()
    undecided = not any(each.is_published or each.certified for each in (*rivals, *item.same))
    if undecided and (rivals or waiting is not None):
        judgement.contenders.append(item.position)
    if blocking := [each for each in rivals if each.certified or not each.is_in_sealed_period]:
        rival = max(blocking, key=lambda each: each.is_firm)
        judgement.refusals.append(refuse(item.position, CLASH, bool(item.same), rival))
    elif rivals or (undecided and waiting is not None and _gives_way(item, waiting)):
        judgement.deferred.append(item.position)
    else:
        return False
    return True


def _gives_way(item: _Item, waiting: Sequence[bytes]) -> bool:
    """Whether a contested item would renew a stray lock, or get ahead of a lower rival."""
    return not item.has_lock_now() and (
        any(each.is_in_sealed_period for each in item.same)
        or any(entry < item.entry and item.clashes_with(entry) for entry in waiting)
    )


def _key(entry: bytes) -> bytes:
    return entry[: entry.index(0)]
