import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bb_mq.formats.item import Entry
from bb_mq.publisher.ordering import PackedEntries, distinct_order

KEYS = st.builds(
    str.__add__, st.sampled_from(["", "k" * 7, "k" * 1000]), st.text("ak\U0010ffff", min_size=1)
)
HASHES = st.builds(
    lambda at, value: bytes(at) + bytes([value]) + bytes(31 - at),
    st.sampled_from([0, 23, 24, 25, 30, 31]),
    st.sampled_from([0, 1, 255]),
)
ENTRIES = st.builds(Entry, KEYS, st.sampled_from(["a", "ab", "vote"]), HASHES).map(Entry.encode)


def ordered(entries):
    lengths, buffer = np.array(list(map(len, entries)), np.int64), b"".join(entries)
    ends = lengths.cumsum()
    order = distinct_order(buffer, ends - lengths, ends, np.arange(len(entries)))
    return PackedEntries(buffer, (ends - lengths)[order], ends[order])[:]


@settings(max_examples=200)
@given(st.lists(ENTRIES, max_size=30), st.randoms(use_true_random=False))
def test_the_order_is_that_of_sorting_the_set(entries, rng):
    entries += entries[::2]
    rng.shuffle(entries)
    assert ordered(entries) == sorted(set(entries))


def test_so_it_is_with_more_ties_than_two_bytes_can_number():
    entries = [
        Entry(f"{number * 7919 % 70_001}/district/{number % 3}", "vote", number.to_bytes(32))
        for number in range(250_000)
    ]
    entries = [entry.encode() for entry in entries + entries[::5]]
    assert ordered(entries) == sorted(set(entries))
