"""Key proofs."""

import json
from itertools import pairwise

from .chain import Chain, verify_checkpoint
from .crypto import leaf, parent, split
from .entries import Published, parse_item, valid_key
from .notation import from_base64, integer, reading, require


@reading("proof")
def verify_proof(chain, text, key):
    """Return everything that is published under `key`, in log order."""
    fields = json.loads(text)
    require(integer(fields["version"]) in (1, 2), f"proof of version {fields['version']}")
    if fields["version"] == 2:
        chain = chain.joined(Chain(json.dumps(fields["manifest"], separators=(",", ":"))))
    require(valid_key(key) and fields["key"] == key, "proof of another key")
    checkpoint = verify_checkpoint(chain, fields["checkpoint"].encode())
    indexes = [integer(shown["index"]) for shown in fields["entries"]]
    require(all(a < b for a, b in pairwise([-1, *indexes])), "indexes do not rise")
    require(indexes[-1:] == [checkpoint.size - 1], "the last entry is not shown")
    shown = {each["index"]: from_base64(each["entry"]) for each in fields["entries"]}
    hashes = [from_base64(each) for each in fields["hashes"]]
    require(all(len(each) == 32 for each in hashes), "hash has the wrong length")

    known = {}

    def node(start, stop):
        if (start, stop) in known:
            return known[start, stop]
        if not any(start <= index < stop for index in indexes):
            require(hashes, "too few hashes")
            found = hashes.pop(0)
        elif stop - start == 1:
            found = leaf(shown[start])
        else:
            middle = start + split(stop - start)
            found = parent(node(start, middle), node(middle, stop))
        return known.setdefault((start, stop), found)

    require(node(0, checkpoint.size) == checkpoint.root, "the entries do not give the root")
    require(not hashes, "too many hashes")

    found, end, later = [], checkpoint.size - 1, None
    while end >= 0:
        require(end in shown, "a period entry is not shown")
        period = chain.period_at(end, shown[end])
        if period.successor:
            handover = chain.handover_of(chain.with_period(period.number))
            require(node(0, end + 1) == handover.checkpoint.root, "log of a fork")
        require(period.first <= end, "wrong first index")
        require((period.number == 1) == (period.first == 0), "wrong first index")
        if later:
            require(not period.final, "entry after the final one")
            require(period.number == later.number - 1, "wrong period number")
        if period.first < end:
            items = items_under(key, shown, period.first, end)
            found = [Published(item, period.number) for item in items] + found
        end, later = period.first - 1, period
    return found


def items_under(key, shown, first, end):
    """Step 4, for one period."""
    run = [index for index in shown if first <= index < end]
    require(run, "no item of a period is shown")
    require(run[-1] - run[0] == len(run) - 1, "shown items are not consecutive")
    items = [parse_item(shown[index]) for index in run]
    keys = [item.key.encode() for item in items]
    require(keys == sorted(keys), "entries out of order")
    require(run[0] == first or keys[0] < key.encode(), "an earlier entry may be hidden")
    require(run[-1] == end - 1 or keys[-1] > key.encode(), "a later entry may be hidden")
    return [item for item in items if item.key == key]
