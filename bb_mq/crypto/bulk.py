"""SHA-256 of many messages at once.

One call of `hashlib` costs more than hashing a tree's node, so lists go to StringZilla. Lone
hashes, and so every check of a receipt or of a Merkle path, stay with `hashlib`.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from hashlib import sha256
from operator import add

import stringzilla

Hasher = Callable[[Sequence[Sequence[bytes]]], list[bytes]]

MIN_MESSAGES = 8
_SHORT_BYTES = 4096  # above this, what a call of `hashlib` costs no longer matters
_MAX_EXCESS_BYTES = 512  # of the longest short body over the mean
_MAX_EXCESS_RATIO = 2  # of the longest long body to the mean


def hash_rows(*columns: Sequence[bytes]) -> list[bytes]:
    """Hash each row, where row i is the ith part of every column, joined. Rows must be short."""
    return (fastest_hasher() if len(columns[0]) >= MIN_MESSAGES else with_hashlib)(columns)


def hash_bodies(bodies: Sequence[bytes]) -> list[bytes]:
    """The hash of each body. They may have any length."""
    if len(bodies) >= MIN_MESSAGES and _suit_a_list(bodies):
        return hash_rows(bodies)
    return [sha256(body).digest() for body in bodies]


def _suit_a_list(bodies: Sequence[bytes]) -> bool:
    """In SIMD lanes every message takes as long as the longest, so lengths must be alike."""
    lengths = list(map(len, bodies))
    longest, mean = max(lengths), sum(lengths) // len(bodies)
    if longest <= _SHORT_BYTES:
        return fastest_hasher() is not in_lanes or longest <= mean + _MAX_EXCESS_BYTES
    # On long bodies, only lanes on a processor without SHA instructions beat `hashlib`.
    has = stringzilla.__capabilities__
    return "haswell" in has and "goldmont" not in has and longest <= _MAX_EXCESS_RATIO * mean


@cache
def fastest_hasher() -> Hasher:
    """The fastest hasher on this processor, provided that it agrees with `hashlib` on samples.

    StringZilla has different code for each kind of processor, so no test elsewhere vouches for it.
    """
    has = set(stringzilla.__capabilities__)
    # SHA instructions ("goldmont") beat the 8 lanes of AVX2, and lose to the 16 of AVX-512
    # ("skylake").
    hasher = one_by_one if "goldmont" in has and "skylake" not in has else in_lanes
    noise = bytes(range(251)) * 280
    messages = [noise[:length] for length in (*range(200), 1000, 1024, _SHORT_BYTES, len(noise))]
    samples = [messages], [[b"\1"] * len(messages), messages, messages[::-1]]
    return hasher if all(hasher(each) == with_hashlib(each) for each in samples) else with_hashlib


def with_hashlib(columns: Sequence[Sequence[bytes]]) -> list[bytes]:
    return [sha256(message).digest() for message in _rows(columns)]


def one_by_one(columns: Sequence[Sequence[bytes]]) -> list[bytes]:
    return list(map(stringzilla.sha256, _rows(columns)))


def in_lanes(columns: Sequence[Sequence[bytes]]) -> list[bytes]:
    lanes = stringzilla.Sha256s(len(columns[0]))
    for column in columns:
        lanes.update(column)
    digests: list[bytes] = lanes.digest()
    return digests


def _rows(columns: Sequence[Sequence[bytes]]) -> Iterable[bytes]:
    rows: Iterable[bytes] = columns[0]
    for column in columns[1:]:
        rows = map(add, rows, column, strict=False)
    return rows
