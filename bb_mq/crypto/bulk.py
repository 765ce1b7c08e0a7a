"""SHA-256 of many messages at once.

One call of `hashlib` costs more than hashing a tree's node, so lists go to StringZilla. Lone
hashes, and so every check of a receipt or of a Merkle path, stay with `hashlib`.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from hashlib import sha256
from operator import add

import stringzilla

Way = Callable[[Sequence[Sequence[bytes]]], list[bytes]]

MIN_MESSAGES = 8
# Side by side, each message takes as long as the longest.
_MAX_BYTES = 4096
_MAX_EXCESS_BYTES = 512


def hash_rows(*columns: Sequence[bytes]) -> list[bytes]:
    """Message i is the ith part of each column, end to end. All are known to be short."""
    return (best_way() if len(columns[0]) >= MIN_MESSAGES else plainly)(columns)


def hash_bodies(bodies: Sequence[bytes]) -> list[bytes]:
    """For messages of any length."""
    if len(bodies) >= MIN_MESSAGES and best_way() is side_by_side:
        lengths = list(map(len, bodies))
        if max(lengths) > min(_MAX_BYTES, sum(lengths) // len(bodies) + _MAX_EXCESS_BYTES):
            return plainly([bodies])
    return hash_rows(bodies)


@cache
def best_way() -> Way:
    """StringZilla has other code for each kind of processor, so this one's is tried before use."""
    has = set(stringzilla.__capabilities__)
    # SHA instructions beat the 8 lanes of AVX2, and lose to the 16 of AVX-512.
    way = one_by_one if "goldmont" in has and "skylake" not in has else side_by_side
    noise = bytes(range(251)) * 20
    messages = [noise[:length] for length in (*range(200), 1000, 1024, _MAX_BYTES, len(noise))]
    samples = [messages], [[b"\1"] * len(messages), messages, messages[::-1]]
    return way if all(way(each) == plainly(each) for each in samples) else plainly


def plainly(columns: Sequence[Sequence[bytes]]) -> list[bytes]:
    return [sha256(message).digest() for message in _rows(columns)]


def one_by_one(columns: Sequence[Sequence[bytes]]) -> list[bytes]:
    return list(map(stringzilla.sha256, _rows(columns)))


def side_by_side(columns: Sequence[Sequence[bytes]]) -> list[bytes]:
    lanes = stringzilla.Sha256s(len(columns[0]))
    for column in columns:
        lanes.update(column)
    digests: list[bytes] = lanes.digest()
    return digests


def _rows(columns: Sequence[Sequence[bytes]]) -> Iterable[bytes]:
    rows: Iterable[bytes] = columns[0]
    for column in columns[1:]:
        rows = map(add, rows, column)
    return rows
