"""Round 1's check: which items of a batch a peer must refuse, given all that it holds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from bb_mq.formats.rules import Rules
from bb_mq.protocol.period.index import identity, repeated
from bb_mq.protocol.wire.batch import kind_of
from bb_mq.protocol.wire.messages import Refusal

CLASH = "clash"
FORBIDDEN = "forbidden"  # the poster may not post this kind
CLOSED = "closed"  # an operator has closed this kind
ENDED = "ended"
EARLIER = "earlier"  # refused when it was posted, for a cause that has since passed


class Held(NamedTuple):
    """An entry that a peer has locked or seen published. See `Refusal` for `firm`."""

    entry: bytes
    published: bool = False
    firm: bool = False


class Policy(NamedTuple):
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
    """`held` is by key hash. An item whose key is new, as nearly all are, costs no Python step."""
    suspects: Iterable[int] = ()
    allowed = policy.permitted & policy.open
    if policy.ended or not (allowed >= rules.kinds.keys() or allowed >= set(map(kind_of, entries))):
        suspects = range(len(entries))
    elif contested := repeated(hashes) | held.keys():
        suspects = [position for position, each in enumerate(hashes) if each in contested]

    by_key: dict[bytes, dict[bytes, Held]] = {}
    for holdings in held.values():
        for each in sorted(holdings, key=lambda h: (h.published, h.firm)):  # the firmest stays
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
        return Refusal(position, ENDED, same is not None)
    if kind not in policy.permitted:
        return Refusal(position, FORBIDDEN, same is not None)
    published = same is not None and same.published
    if kind not in policy.open and not (same and published and same.entry == entry):
        return Refusal(position, CLOSED, same is not None)
    if published:
        return None  # whatever clashes with it is a stray lock, which can never get t endorsements
    rivals = [
        h for h in on_key.values() if h.entry != entry and rules.clash(kind, kind_of(h.entry))
    ]
    if not rivals:
        return None
    rival = max(rivals, key=lambda h: h.firm)
    return Refusal(position, CLASH, same is not None, rival.entry, rival.firm)


def _key(entry: bytes) -> bytes:
    return entry[: entry.index(0)]
