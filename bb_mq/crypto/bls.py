"""Threshold BLS on BLS12-381: 48-byte signatures in G1, 96-byte keys in G2, RFC 9380 hashing.

Peer `i` (from 0) holds the sharing polynomial's value at `i + 1`; the group's secret is its value
at 0. Points cross this module's edge only in their compressed form.

The arithmetic is blst's. Where that does not run it is arkworks', which checks but never signs.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from importlib import import_module
from math import lcm, prod
from typing import Any

from bb_mq.crypto import processor
from bb_mq.errors import InputError, Invalid

ORDER = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001
SIGNATURE_BYTES = 48
KEY_BYTES = 96
DST = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_"


def _why_blst_does_not_run() -> str | None:
    try:
        import pyblst
    except ImportError:
        return (
            "signing needs pyblst, which is not installed. It has a wheel only for Linux on x86; "
            "here, install Rust and then run: pip install pyblst"
        )
    if not processor.can_run(lambda: pyblst.BlstP1Element.hash_to_group(b"", DST)):
        return "signing needs pyblst, whose wheel needs a processor with ADX, and this one lacks it"
    return None


CANNOT_SIGN = _why_blst_does_not_run()
_curve = import_module("bb_mq.crypto.arkworks" if CANNOT_SIGN else "pyblst")
_G1, _G2 = _curve.BlstP1Element, _curve.BlstP2Element
_Point = Any  # pyblst ships no types
_GENERATOR = _G2.uncompress(
    bytes.fromhex(
        "93e02b6052719f607dacd3a088274f65596bd0d09920b61ab5da61bbdc7f5049334cf11213945d57e5ac7d05"
        "5d042b7e024aa2b2f08f0a91260805272dc51051c6e47ad4fa403b02b4510b647ae3d1770bac0326a805bbef"
        "d48056c8c121bdb8"
    )
)
_INFINITY_BIT = 0x40
_MAX_RECENT = 512
_recent: dict[bytes, _Point] = {}  # signatures and shares, decoded and known to be in the subgroup


def public_key(secret: int) -> bytes:
    return _times_secret(_GENERATOR, secret)


def sign(secret: int, message: bytes) -> bytes:
    """A signature, or a share of one if `secret` is a share."""
    return _times_secret(_G1.hash_to_group(message, DST), secret)


def verify(key: bytes, message: bytes, signature: bytes) -> bool:
    try:
        point = _signature(signature)
        return bool(
            _curve.final_verify(expect(key, message), _curve.miller_loop(point, _GENERATOR))
        )
    except Invalid:
        return False


@lru_cache(maxsize=1024)
def expect(key: bytes, message: bytes) -> Any:
    """Precompute and cache the half of `verify` that does not depend on the signature.

    A caller can do this while it waits for the signature.
    """
    return _curve.miller_loop(_G1.hash_to_group(message, DST), _key(key))


def combine(shares: Mapping[int, bytes]) -> bytes:
    """Interpolate shares, by peer. The result is the group's signature if t good ones went in."""
    total = _total({peer: _signature(share) for peer, share in shares.items()}, 0)
    signature = bytes(total.compress())
    if not signature[0] & _INFINITY_BIT:
        _remember(signature, total)  # a sum of points of the subgroup is in it too
    return signature


def prepare(share: bytes) -> None:
    """Decode and cache a share for `combine`, while the caller waits for the other shares."""
    with suppress(Invalid):
        _signature(share)


def check_key(key: bytes) -> None:
    _key(key)


def shares_fit(group_key: bytes, share_keys: Sequence[bytes], threshold: int) -> bool:
    """Whether all these keys lie on one polynomial that takes `threshold` shares to fix."""
    points = [_key(key) for key in share_keys]
    base = dict(enumerate(points[:threshold]))
    too_few = dict(enumerate(points[: threshold - 1]))
    return (
        _interpolate(base, 0) == group_key
        and all(_interpolate(base, i + 1) == share_keys[i] for i in range(threshold, len(points)))
        and not (too_few and _interpolate(too_few, 0) == group_key)
    )


def add_keys(keys: Iterable[bytes]) -> bytes:
    return bytes(sum(map(_key, keys), _G2()).compress())


def share_of(coefficients: Sequence[int], peer: int) -> int:
    """The share for `peer` of the secret polynomial with these coefficients, lowest first."""
    return sum(c * pow(peer + 1, i) for i, c in enumerate(coefficients)) % ORDER


def share_key_of(commitments: Sequence[bytes], peer: int) -> bytes:
    """The public key of `share_of`, from the public keys of the coefficients."""
    total = _G2()
    for commitment in reversed(commitments):
        total = _times(total, peer + 1) + _key(commitment)
    return bytes(total.compress())


def _times_secret(point: _Point, secret: int) -> bytes:
    if CANNOT_SIGN:
        raise InputError(f"this machine cannot run a peer: {CANNOT_SIGN}")
    return bytes(point.scalar_mul(secret).compress())


@lru_cache(maxsize=512)
def _key(data: bytes) -> _Point:
    return _uncompress(_G2, data, KEY_BYTES, "key")


def _signature(data: bytes) -> _Point:
    if (point := _recent.get(data)) is None:
        _remember(data, point := _uncompress(_G1, data, SIGNATURE_BYTES, "signature"))
    return point


def _remember(data: bytes, point: _Point) -> None:
    if len(_recent) >= _MAX_RECENT:
        _recent.clear()
    _recent[data] = point


def _uncompress(group: Any, data: bytes, size: int, what: str) -> _Point:
    # Both libraries check the subgroup but admit the identity, which would verify any message.
    if len(data) != size or data[0] & _INFINITY_BIT:
        raise Invalid(f"not a BLS {what}")
    try:
        return group.uncompress(data)
    except ValueError:
        raise Invalid(f"not a BLS {what}") from None


def _interpolate(points: Mapping[int, _Point], at: int) -> bytes:
    return bytes(_total(points, at).compress())


def _total(points: Mapping[int, _Point], at: int) -> _Point:
    # Over a common denominator the Lagrange weights are small integers, so a few additions and
    # at most one full multiplication do the work of t. Nothing here is secret.
    peers = tuple(sorted(points))
    weights, denominator = _lagrange(peers, at)
    first, *rest = (_times(points[p], weight) for p, weight in zip(peers, weights, strict=True))
    total = sum(rest, first)
    return total if denominator == 1 else total.scalar_mul(pow(denominator, -1, ORDER))


@lru_cache(maxsize=1024)
def _lagrange(peers: tuple[int, ...], at: int) -> tuple[list[int], int]:
    xs = [peer + 1 for peer in peers]
    weights = [prod((Fraction(at - o, x - o) for o in xs if o != x), start=Fraction(1)) for x in xs]
    denominator = lcm(*(weight.denominator for weight in weights))
    return [int(weight * denominator) for weight in weights], denominator


def _times(point: _Point, factor: int) -> _Point:
    total = type(point)()
    for bit in f"{abs(factor):b}":
        total = total + total
        if bit == "1":
            total = total + point
    return -total if factor < 0 else total
