"""Merkle trees and signatures."""

from functools import cache
from hashlib import sha256

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from py_ecc import optimized_bls12_381 as curve
from py_ecc.bls.g2_primitives import pubkey_to_G1, signature_to_G2, subgroup_check
from py_ecc.bls.hash_to_curve import hash_to_G1

from . import edwards
from .notation import digest, reading, require

DST = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_"
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


def leaf(entry):
    return digest(b"\0", entry)


def parent(left, right):
    return digest(b"\1", left, right)


def split(size):
    """The largest power of two below `size`."""
    return 1 << ((size - 1).bit_length() - 1)


def merkle_root(hashes):
    if len(hashes) == 1:
        return hashes[0]
    k = split(len(hashes))
    return parent(merkle_root(hashes[:k]), merkle_root(hashes[k:]))


def climb(entry, index, size, path):
    """The root that an audit path leads to."""
    if size == 1:
        require(not path, "path is too long")
        return leaf(entry)
    require(path, "path is too short")
    k, (*rest, sibling) = split(size), path
    require(len(sibling) == 32, "hash has the wrong length")
    if index < k:
        return parent(climb(entry, index, k, rest), sibling)
    return parent(sibling, climb(entry, index - k, size - k, rest))


@cache
def bls_point(data):
    """A point of G1 (48 bytes) or G2 (96). py_ecc names its decoders for keys in G1."""
    with reading("BLS point"):
        point = {48: pubkey_to_G1, 96: signature_to_G2}[len(data)](data)
    require(not curve.is_inf(point) and subgroup_check(point), "BLS point is not in the subgroup")
    return point


@cache
def threshold_signed(group_key, message, signature):
    if len(signature) != 48:
        return False
    hashed = hash_to_G1(message, DST, sha256)
    left = curve.pairing(curve.G2, curve.neg(bls_point(signature)), final_exponentiate=False)
    right = curve.pairing(bls_point(group_key), hashed, final_exponentiate=False)
    return curve.final_exponentiate(left * right) == curve.FQ12.one()


def ed25519_signed(key, message, signature):
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, message)
    except InvalidSignature:
        return False
    return True


def strictly_ed25519_signed(key, message, signature):
    """OpenSSL compares the encodings of R, as the page asks, but takes points of small order."""
    return (
        int.from_bytes(signature[32:], "little") < edwards.ORDER
        and edwards.large_order(key)
        and edwards.large_order(signature[:32])
        and ed25519_signed(key, message, signature)
    )


def p256_signed(key, message, signature):
    r, s = int.from_bytes(signature[:32]), int.from_bytes(signature[32:])
    try:
        point = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), key)
        point.verify(encode_dss_signature(r, s), message, ec.ECDSA(SHA256()))
    except InvalidSignature, ValueError:
        return False
    return s <= P256_ORDER // 2
