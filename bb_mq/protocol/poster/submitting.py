"""From a caller's items to entries, refusing on the spot what no peer would take."""

from collections.abc import Sequence
from hashlib import sha256

from bb_mq.errors import Refused
from bb_mq.formats.item import Entry, Item, normalise_key, normalise_kind
from bb_mq.formats.receipt import Receipt
from bb_mq.formats.rules import Rules
from bb_mq.limits import MAX_BODY_BYTES
from bb_mq.protocol.poster.holdback import Submission
from bb_mq.protocol.wire.batch import entries_of


def prepare(
    rules: Rules, items: Sequence[Item], deadline: float
) -> tuple[Submission, Sequence[int]]:
    """The submission, and the positions in it that are worth sending."""
    keys, bodies = [item.key for item in items], [item.body for item in items]
    submission = Submission(keys, [], bodies, [None] * len(items), deadline)
    if rules.prerequisites:
        submission.after = {p: item.after for p, item in enumerate(items) if item.after is not None}
    has_receipts = all(isinstance(each, Receipt) for each in submission.after.values())
    if has_receipts and (labels := _plain_labels(rules, items, bodies)):
        submission.entries = entries_of(labels, bodies)
        return submission, range(len(items))
    for position, item in enumerate(items):
        try:
            entry = _checked_entry(rules, item)
            keys[position] = entry.key
            submission.entries.append(entry.encode())
        except Refused as refused:
            keys[position], submission.outcomes[position] = "", refused.with_traceback(None)
            submission.entries.append(b"")
    return submission, [position for position, key in enumerate(keys) if key]


def _plain_labels(rules: Rules, items: Sequence[Item], bodies: list[bytes]) -> list[bytes] | None:
    """The common case, checked for all the items at once."""
    try:
        joined = "\n".join([item.key + "\0" + item.kind for item in items]).encode()
    except TypeError, UnicodeEncodeError:
        return None
    labels = joined.split(b"\n")
    if len(labels) != len(items) or set(map(type, bodies)) != {bytes}:
        return None
    return labels if max(map(len, bodies)) <= MAX_BODY_BYTES and rules.all_plain(joined) else None


def _checked_entry(rules: Rules, item: Item) -> Entry:
    if not (isinstance(item.key, str) and isinstance(item.kind, str)):
        raise Refused("an item's key and kind must be str")
    if not isinstance(item.body, bytes):
        raise Refused(f"an item's body must be bytes, not {type(item.body).__name__}")
    if not isinstance(item.after, Receipt | None):
        raise Refused(f"an item's after must be a Receipt, not {type(item.after).__name__}")
    key, kind = normalise_key(item.key), normalise_kind(item.kind)
    if fault := rules.fault(key, kind, len(item.body)):
        raise Refused(fault)
    return Entry(key, kind, sha256(item.body).digest())
