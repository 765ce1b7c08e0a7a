import json
import random
from hashlib import sha256
from itertools import combinations
from math import comb

import pytest
from hypothesis import given
from hypothesis import strategies as st
from py_ecc import optimized_bls12_381 as curve
from py_ecc.bls.hash_to_curve import hash_to_G1
from py_ecc.bls.point_compression import compress_G1, compress_G2

from bb_mq.crypto import bls
from bb_mq.errors import Invalid
from bb_mq.formats.manifest import default_threshold
from bb_mq.limits import MAX_PEERS
from tests.support import DATA, needs_data

QUICKNET_KEY = bytes.fromhex(
    "83cf0f2896adee7eb8b5f01fcad3912212c437e0073e911fb90022d3e760183c8c4b450b6a0a6c3ac6a5776a2d1064"
    "510d1fec758c921cc22b0e17e63aaf4bcb5ed66304de9cf809bd274ca73bab4af5a6e9c76a4bc09e76eae8991ef5ece"
    "45a"
)
ROUND_72750 = bytes.fromhex(
    "85638dfe7f7e877e372e0e08855df32b130e0f58eca1e32a46a8863e32b96934301b8d3b7e2a2946e5b43f7b7ccf9c28"
)
MESSAGE = b"message"


def beacon(number):
    return sha256(number.to_bytes(8)).digest()


def g1_bytes(point):
    return compress_G1(point).to_bytes(48)


def polynomial_of(terms, seed=0):
    rng = random.Random(seed)
    return [rng.randrange(1, bls.ORDER) for _ in range(terms)]


def share_keys(polynomial, peers):
    return [bls.public_key(bls.share_of(polynomial, peer)) for peer in range(peers)]


def test_a_known_drand_signature_verifies_for_its_round_only():
    assert bls.verify(QUICKNET_KEY, beacon(72750), ROUND_72750)
    assert not bls.verify(QUICKNET_KEY, beacon(72751), ROUND_72750)
    assert not bls.verify(bls.public_key(1), beacon(72750), ROUND_72750)


@needs_data
def test_every_drand_beacon():
    chain = json.loads((DATA / "vectors" / "drand-quicknet.json").read_text())
    key = bytes.fromhex(chain["public_key"])
    assert chain["dst"].encode() == bls.DST and len(chain["beacons"]) == 50
    for each in chain["beacons"]:
        signature = bytes.fromhex(each["signature"])
        assert bls.verify(key, beacon(each["round"]), signature)
        assert not bls.verify(key, beacon(each["round"] + 1), signature)


@needs_data
def test_hashing_to_the_curve_gives_the_answers_of_rfc_9380(monkeypatch):
    suite = json.loads((DATA / "vectors" / "rfc9380-g1.json").read_text())
    monkeypatch.setattr(bls, "DST", suite["dst"].encode())
    assert len(suite["vectors"]) == 5
    for vector in suite["vectors"]:
        x, y = (curve.FQ(int(vector["P"][axis], 16)) for axis in "xy")
        assert bls.sign(1, vector["msg"].encode()) == g1_bytes((x, y, curve.FQ(1)))


@pytest.mark.parametrize("secret", [1, 255, 2**64, bls.ORDER - 1, *polynomial_of(2)])
def test_keys_and_signatures_equal_those_of_py_ecc(secret):
    assert curve.curve_order == bls.ORDER
    message = b"%d" % secret
    key = b"".join(half.to_bytes(48) for half in compress_G2(curve.multiply(curve.G2, secret)))
    signature = g1_bytes(curve.multiply(hash_to_G1(message, bls.DST, sha256), secret))
    assert (bls.public_key(secret), bls.sign(secret, message)) == (key, signature)
    assert bls.verify(key, message, signature)


def subsets(peers, size, most=12):
    if comb(peers, size) <= most:
        return list(combinations(range(peers), size))
    rng = random.Random(peers)
    return [range(peers - size, peers), *(rng.sample(range(peers), size) for _ in range(most))]


@pytest.mark.parametrize("peers", range(1, MAX_PEERS + 1))
def test_any_t_shares_give_the_one_signature_and_fewer_give_none(peers):
    for threshold in {default_threshold(peers), peers}:
        polynomial = polynomial_of(threshold, seed=peers)
        shares = [bls.sign(bls.share_of(polynomial, peer), MESSAGE) for peer in range(peers)]
        signature, key = bls.sign(polynomial[0], MESSAGE), bls.public_key(polynomial[0])
        assert len(signature) == 48 and bls.verify(key, MESSAGE, signature)
        for chosen in [*subsets(peers, threshold), range(peers)]:
            assert bls.combine({peer: shares[peer] for peer in chosen}) == signature
        for chosen in subsets(peers, threshold - 1, most=4) if threshold > 1 else ():
            assert not bls.verify(key, MESSAGE, bls.combine({p: shares[p] for p in chosen}))


def test_one_wrong_or_misplaced_share_spoils_the_signature():
    polynomial = polynomial_of(3)
    key = bls.public_key(polynomial[0])
    a, b, c = (bls.sign(bls.share_of(polynomial, peer), MESSAGE) for peer in range(3))
    for shares in ({0: a, 1: b, 2: bls.sign(7, MESSAGE)}, {0: a, 1: b, 3: c}, {0: b, 1: a, 2: c}):
        assert not bls.verify(key, MESSAGE, bls.combine(shares))


def test_commitments_give_each_share_key_and_keys_add_as_secrets_do():
    polynomial = polynomial_of(11)
    commitments = [bls.public_key(c) for c in polynomial]
    assert [bls.share_key_of(commitments, p) for p in range(16)] == share_keys(polynomial, 16)
    assert bls.add_keys(commitments) == bls.public_key(sum(polynomial) % bls.ORDER)


def test_share_keys_fit_only_their_own_group_key_and_threshold():
    polynomial = polynomial_of(5)
    key, keys = bls.public_key(polynomial[0]), share_keys(polynomial, 7)
    assert [t for t in range(1, 8) if bls.shares_fit(key, keys, t)] == [5]
    assert not bls.shares_fit(bls.public_key(7), keys, 5)
    for peer in range(7):
        assert not bls.shares_fit(key, [*keys[:peer], bls.public_key(7), *keys[peer + 1 :]], 5)


def test_the_identity_is_neither_a_key_nor_a_signature():
    no_key, no_signature = b"\xc0" + bytes(95), b"\xc0" + bytes(47)
    assert not bls.verify(no_key, MESSAGE, no_signature)
    with pytest.raises(Invalid):
        bls.check_key(no_key)
    with pytest.raises(Invalid):
        bls.combine({0: no_signature})


def test_a_signature_has_no_second_spelling():
    x = curve.FQ(4)
    y = (x**3 + 4) ** ((curve.field_modulus + 1) // 4)
    outside = (x, y, curve.FQ(1))
    assert curve.is_on_curve(outside, curve.b)
    torsion = curve.multiply(outside, bls.ORDER)  # a pairing cannot see this part
    assert not curve.is_inf(torsion)
    hashed = hash_to_G1(MESSAGE, bls.DST, sha256)
    good, key = g1_bytes(hashed), bls.public_key(1)
    assert bls.verify(key, MESSAGE, good)
    flags_changed = [bytes([good[0] ^ bit]) + good[1:] for bit in (0x80, 0x40, 0x20)]
    for other in (g1_bytes(curve.add(hashed, torsion)), *flags_changed, good + b"\0", good[:-1]):
        assert not bls.verify(key, MESSAGE, other)
    with pytest.raises(Invalid):
        bls.combine({0: g1_bytes(outside)})


@given(st.binary(max_size=100) | st.binary(min_size=47, max_size=47).map(b"\x80".__add__))
def test_other_bytes_are_refused_quietly(data):
    assert not bls.verify(QUICKNET_KEY, beacon(72750), data)
    assert not bls.verify(data + data, beacon(72750), ROUND_72750)


def test_shares_that_sum_to_the_identity_are_no_signature():
    polynomial = [0, *polynomial_of(2)]
    shares = {peer: bls.sign(bls.share_of(polynomial, peer), MESSAGE) for peer in range(3)}
    identity = bls.combine(shares)
    bls.prepare(identity)
    with pytest.raises(Invalid, match="not a BLS signature"):
        bls.combine({0: identity})
