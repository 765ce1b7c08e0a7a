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
    handovers = []
    if fields["version"] == 2:
        carried = Chain(json.dumps(fields["manifest"]))
        require(carried.handovers and not carried.pending, "the proof's manifest never took over")
        chain, handovers = chain.joined(carried), carried.handovers
    require(valid_key(key) and fields["key"] == key, "proof of another key")
    checkpoint = verify_checkpoint(chain, fields["checkpoint"].encode())
    covered = [each for each in chain.handovers if each.checkpoint.size <= checkpoint.size]
    require(covered == handovers, "the proof's manifest is not that of its last handover")
    indexes = [integer(shown["index"]) for shown in fields["entries"]]
    require(all(a < b for a, b in pairwise([-1, *indexes])), "indexes do not rise")
    require(indexes[-1:] == [checkpoint.size - 1], "the last entry is not shown")
    shown = {each["index"]: from_base64(each["entry"]) for each in fields["entries"]}
    hashes = [from_base64(each) for each in fields["hashes"]]
    require(all(len(each) == 32 for each in hashes), "hash has the wrong length")

    def node(start, stop):
        if not any(start <= index < stop for index in indexes):
            require(hashes, "too few hashes")
            return hashes.pop(0)
        if stop - start == 1:
            return leaf(shown[start])
        middle = start + split(stop - start)
        return parent(node(start, middle), node(middle, stop))

    require(node(0, checkpoint.size) == checkpoint.root, "the entries do not give the root")
    require(not hashes, "too many hashes")

    found, end, later = [], checkpoint.size - 1, None
    while end >= 0:
        require(end in shown, "a period entry is not shown")
        period = chain.period_at(end, shown[end])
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
