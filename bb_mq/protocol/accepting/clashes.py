"""Round 1's check: which items of a batch a peer must refuse, given all that it holds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from bb_mq.formats.rules import Rules
from bb_mq.protocol.period.index import identity, repeated
from bb_mq.protocol.refusal import CLASH, CLOSED, ENDED, FORBIDDEN, Held, refuse
from bb_mq.protocol.wire.batch import kind_of
from bb_mq.protocol.wire.messages import Refusal


class Policy(NamedTuple):
    """The kinds that this poster may post, and those that the board takes at present."""

    permitted: frozenset[str]
    open: frozenset[str]
    ended: bool = False


def judge(
    rules: Rules,
    policy: Policy,
    entries: Sequence[bytes],
    hashes: Sequence[int],
    held: Mapping[int, Iterable[Held]],
) -> list[Refusal]:
    """`held` has what we hold under these keys, by key hash.

    Nearly all keys are new. Sets find the few that are not, and only those are judged one by one.
    """
    suspects: Iterable[int] = ()
    allowed = policy.permitted & policy.open
    if policy.ended or not (allowed >= rules.kinds.keys() or allowed >= set(map(kind_of, entries))):
        suspects = range(len(entries))
    elif contested := repeated(hashes) | held.keys():
        suspects = [position for position, each in enumerate(hashes) if each in contested]

    by_key: dict[bytes, dict[bytes, Held]] = {}
    for holdings in held.values():
        for each in sorted(holdings, key=lambda h: (h.published, h.is_firm)):  # the last stays
            by_key.setdefault(_key(each.entry), {})[identity(rules, each.entry)] = each

    refusals = []
    for position in suspects:
        entry = entries[position]
        on_key = by_key.setdefault(_key(entry), {})
        if refusal := _refusal(rules, policy, position, entry, on_key):
            refusals.append(refusal)
        else:
            on_key.setdefault(identity(rules, entry), Held(entry))
    return refusals


def _refusal(
    rules: Rules, policy: Policy, position: int, entry: bytes, on_key: Mapping[bytes, Held]
) -> Refusal | None:
    kind, same = kind_of(entry), on_key.get(identity(rules, entry))
    if policy.ended:
        return refuse(position, ENDED, same)
    if kind not in policy.permitted:
        return refuse(position, FORBIDDEN, same)
    published = same is not None and same.published
    if kind not in policy.open and not (same and published and same.entry == entry):
        return refuse(position, CLOSED, same)
    if published:
        return None  # whatever clashes with it is a stray lock, which can never get t endorsements
    rivals = [
        h for h in on_key.values() if h.entry != entry and rules.clash(kind, kind_of(h.entry))
    ]
    if not rivals:
        return None
    return refuse(position, CLASH, same, max(rivals, key=lambda h: h.is_firm))


def _key(entry: bytes) -> bytes:
    return entry[: entry.index(0)]
