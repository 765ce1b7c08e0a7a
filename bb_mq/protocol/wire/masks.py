"""Masks: sets of a batch's items as integers, so that tallying costs nothing per item."""

from collections.abc import Collection, Iterable, Sequence
from itertools import compress


def full(size: int) -> int:
    return (1 << size) - 1


def mask_of(members: Iterable[int]) -> int:
    return sum(1 << position for position in set(members))


def positions(mask: int) -> Sequence[int]:
    if mask & (mask + 1) == 0:
        return range(mask.bit_length())
    return list(compress(range(mask.bit_length()), f"{mask:b}"[::-1].encode().replace(b"0", b"\0")))


def in_at_least(count: int, masks: Collection[int]) -> int:
    """The items that `count` or more of `masks` hold."""
    if len(masks) < count:
        return 0
    if (least := min(masks, default=0)) == max(masks, default=1):  # as nearly always
        return least
    reached = [-1] + [0] * count  # reached[k]: the items in at least k of the masks so far
    for mask in masks:
        for k in range(count, 0, -1):
            reached[k] |= reached[k - 1] & mask
    return reached[count]


def by_name(rows: Iterable[tuple[bytes, bytes]]) -> dict[bytes, int]:
    """Unpack the rows of a message. Those that name the same batch are merged."""
    merged: dict[bytes, int] = {}
    for name, packed in rows:
        merged[name] = merged.get(name, 0) | int.from_bytes(packed, "little")
    return merged


def pack(mask: int) -> bytes:
    return mask.to_bytes((mask.bit_length() + 7) // 8, "little")


def unpack(data: bytes) -> int:
    return int.from_bytes(data, "little")
