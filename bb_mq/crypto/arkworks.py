"""The part of pyblst's interface that `bls.py` uses, from arkworks, for where pyblst does not run.

Its time depends on the numbers, so it must never be given a secret.
"""

from typing import Any, Self

from py_arkworks_bls12381 import GT, G1Point, G2Point, Scalar


class _Element:
    _group: Any

    def __init__(self, point: Any = None) -> None:
        self.point = self._group.identity() if point is None else point

    @classmethod
    def uncompress(cls, data: bytes) -> Self:
        """Raises `ValueError` unless the point is on the curve and in the subgroup."""
        return cls(cls._group.from_compressed_bytes(data))

    @classmethod
    def hash_to_group(cls, message: bytes, dst: bytes) -> Self:
        return cls(cls._group.hash_to_curve(message, dst))

    def compress(self) -> bytes:
        return bytes(self.point.to_compressed_bytes())

    def scalar_mul(self, factor: int) -> Self:
        return type(self)(self.point * Scalar(factor))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.point + other.point)

    def __neg__(self) -> Self:
        return type(self)(-self.point)


class BlstP1Element(_Element):
    _group = G1Point


class BlstP2Element(_Element):
    _group = G2Point


_Pair = tuple[G1Point, G2Point]


def miller_loop(first: BlstP1Element, second: BlstP2Element) -> _Pair:
    """arkworks offers no half of a pairing, so the work is left to `final_verify`."""
    return first.point, second.point


def final_verify(left: _Pair, right: _Pair) -> bool:
    """Whether the two pairings are equal."""
    return GT.pairing_check([left[0], -right[0]], [left[1], right[1]])
