"""The clash index and the masks, against the obvious way to do the same."""

from unittest.mock import patch

from hypothesis import given
from hypothesis import strategies as st

from bb_mq.formats.item import Entry
from bb_mq.formats.rules import DEFAULT_RULES
from bb_mq.protocol.accepting import clashes
from bb_mq.protocol.period.index import KeyIndex
from bb_mq.protocol.refusal import Held
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import Entries

ENTRIES = st.builds(
    Entry,
    st.sampled_from("abcdefgh"),
    st.sampled_from(sorted(DEFAULT_RULES.kinds)),
    st.sampled_from([bytes(32), b"\n" * 32]),
)
ANYTHING = clashes.Policy(frozenset(DEFAULT_RULES.kinds), frozenset(DEFAULT_RULES.kinds))


@given(st.lists(st.sets(ENTRIES, min_size=1, max_size=6), max_size=12), st.integers(1, 20))
def test_exactly_the_clashes_are_refused_even_if_key_hashes_collide(batches, recent_entries):
    index, accepted = KeyIndex(DEFAULT_RULES), []
    for batch in map(sorted, batches):
        expected = []
        for position, new in enumerate(batch):
            rivals = [old for old in accepted if old.key == new.key and old != new]
            if any(DEFAULT_RULES.clash(old.kind, new.kind) for old in rivals):
                expected.append(position)
            else:
                accepted.append(new)

        entries, hashes = [each.encode() for each in batch], [ord(each.key) % 5 for each in batch]
        found = index.find(hashes)
        held = {key: [Held(hit.entry) for hit in hits] for key, hits in found.items()}
        refusals = clashes.judge(
            DEFAULT_RULES, ANYTHING, entries, hashes, clashes.Known(held)
        ).refusals
        assert [refusal.position for refusal in refusals] == expected
        flat = Entries(b"".join(entries), list(map(len, entries)))
        with patch("bb_mq.protocol.period.index._RECENT_ENTRIES", recent_entries):
            index.add(flat, hashes, [p for p in range(len(batch)) if p not in expected], found)


def test_piling_items_on_one_key_does_not_slow_the_next():
    index = KeyIndex(DEFAULT_RULES)
    for number in range(100):
        entry = Entry("k", "file", number.to_bytes(32)).encode()
        index.add(Entries(entry, [len(entry)]), [7], [0], index.find([7]))
    assert len(index.find([7])[7]) == 1


@given(st.lists(st.sets(st.integers(0, 70)), max_size=7), st.integers(1, 7))
def test_masks_count_as_sets_do(sets, count):
    packed = [masks.unpack(masks.pack(masks.mask_of(each))) for each in sets]
    expected = [item for item in range(71) if sum(item in each for each in sets) >= count]
    assert list(masks.positions(masks.in_at_least(count, packed))) == expected
