"""`bls.py` gives the same verdicts with arkworks as with pyblst, and then signs nothing."""

import importlib.util
import random
import sys

import pytest
from py_ecc import optimized_bls12_381 as curve
from py_ecc.bls.hash_to_curve import map_to_curve_G1, map_to_curve_G2
from py_ecc.bls.point_compression import compress_G2

from bb_mq.crypto import bls
from bb_mq.errors import InputError, Invalid
from tests.crypto.test_bls import (
    MESSAGE,
    QUICKNET_KEY,
    ROUND_72750,
    beacon,
    g1_bytes,
    polynomial_of,
    share_keys,
)

FIELD = curve.field_modulus


@pytest.fixture(scope="module")
def other():
    """A second copy of the module, loaded as on a machine without pyblst."""
    spec = importlib.util.find_spec(bls.__name__)
    module = importlib.util.module_from_spec(spec)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "pyblst", None)
        spec.loader.exec_module(module)
    assert (bls._curve.__name__, module._curve.__name__) == ("pyblst", "bb_mq.crypto.arkworks")
    return module


@pytest.fixture
def agreed(other):
    def call(name, *args):
        results = []
        for module in (bls, other):
            try:
                results.append(getattr(module, name)(*args))
            except Invalid:
                results.append(Invalid)
        assert results[0] == results[1], (name, args)
        return results[0]

    return call


def g2_bytes(point):
    return b"".join(half.to_bytes(48) for half in compress_G2(point))


def respelled(good):
    """All settings of the flags, on this point and on x = 0, and then wrong lengths."""
    bodies = (good, bytes(len(good)))
    flagged = {bytes([flags << 5 | x[0] & 31]) + x[1:] for x in bodies for flags in range(8)}
    return [*sorted(flagged - {good}), good[:-1], good + b"\0", b""]


def unreduced(make, at):
    """A good point, with the field's modulus added to the number at that offset."""
    for good in map(make, range(1, 100)):
        number = int.from_bytes(good[at : at + 48])
        if number % 2**381 + FIELD < 2**381:
            return good, good[:at] + (number + FIELD).to_bytes(48) + good[at + 48 :]
    raise AssertionError


def test_signatures(agreed):
    assert agreed("verify", QUICKNET_KEY, beacon(72750), ROUND_72750)
    assert not agreed("verify", QUICKNET_KEY, beacon(72751), ROUND_72750)
    rng = random.Random(0)
    for length in (0, 1, 55, 64, 300, 70_000):
        secret, message = rng.randrange(1, bls.ORDER), rng.randbytes(length)
        signature = bls.sign(secret, message)
        assert agreed("verify", bls.public_key(secret), message, signature)
        assert not agreed("verify", bls.public_key(secret + 1), message, signature)


def test_bad_signatures(agreed):
    outside, rng = map_to_curve_G1(curve.FQ(1)), random.Random(1)
    bad = [g1_bytes(outside), g1_bytes(curve.multiply(outside, bls.ORDER))]
    bad += [bytes([0x80 | rng.randrange(26)]) + rng.randbytes(47) for _ in range(100)]
    good, too_large = unreduced(lambda secret: bls.sign(secret, MESSAGE), 0)
    assert agreed("combine", {0: good}) == good
    assert all(agreed("combine", {0: each}) is Invalid for each in [*bad, too_large])
    # Only the negated point is another signature.
    assert sum(agreed("combine", {0: each}) is not Invalid for each in respelled(good)) == 1
    for each in respelled(ROUND_72750):
        assert not agreed("verify", QUICKNET_KEY, beacon(72750), each)


def test_bad_keys(agreed):
    outside, rng = map_to_curve_G2(curve.FQ2([1, 2])), random.Random(2)
    bad = [g2_bytes(outside), g2_bytes(curve.multiply(outside, bls.ORDER))]
    bad += [b"\x81" + rng.randbytes(47) + b"\1" + rng.randbytes(47) for _ in range(100)]
    bad += [unreduced(bls.public_key, at)[1] for at in (0, 48)]
    bad += [flagged(QUICKNET_KEY, 48, bit) for bit in (0x80, 0x40, 0x20)]
    assert all(agreed("check_key", each) is Invalid for each in bad)
    assert sum(agreed("check_key", each) is not Invalid for each in respelled(QUICKNET_KEY)) == 1
    assert not agreed("verify", b"\xc0" + bytes(95), MESSAGE, b"\xc0" + bytes(47))


def flagged(data, at, bit):
    return data[:at] + bytes([data[at] | bit]) + data[at + 1 :]


@pytest.mark.parametrize("constant", [0, 7])
def test_shares(agreed, constant):
    polynomial = [constant, *polynomial_of(4)]
    shares = {peer: bls.sign(bls.share_of(polynomial, peer), MESSAGE) for peer in (0, 2, 3, 5, 6)}
    assert agreed("combine", shares) == bls.sign(constant, MESSAGE)
    key, keys = bls.public_key(constant), share_keys(polynomial, 7)
    assert [t for t in range(1, 8) if agreed("shares_fit", key, keys, t)] == [5]
    assert not agreed("shares_fit", key, [*keys[:6], keys[0]], 5)


def test_it_is_never_given_a_secret(other):
    for call in (lambda: other.sign(5, MESSAGE), lambda: other.public_key(5)):
        with pytest.raises(InputError, match="signing needs pyblst, which is not installed"):
            call()
