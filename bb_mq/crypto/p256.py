"""ECDSA on P-256 with SHA-256, from `cryptography`, for authors' smart cards and browsers.

A key is a compressed point, and a signature is r and then s. Whenever (r, s) is valid, so is
(r, ORDER - s), and anybody can work that out. So only the lower of the two is made or accepted.
"""

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
_CURVE = ec.SECP256R1()
_ECDSA = ec.ECDSA(SHA256())


class SigningKey:
    def __init__(self, secret: bytes) -> None:
        """Raises `ValueError` unless `secret` is a number from 1 to ORDER - 1."""
        if not 0 < int.from_bytes(secret) < ORDER:
            raise ValueError("not a P-256 secret")
        self._key = ec.derive_private_key(int.from_bytes(secret), _CURVE)
        self.public = _compressed(self._key.public_key())

    def sign(self, message: bytes) -> bytes:
        """The nonce is that of RFC 6979, so one message always gets the same signature."""
        der = self._key.sign(message, ec.ECDSA(SHA256(), deterministic_signing=True))
        r, s = utils.decode_dss_signature(der)
        return r.to_bytes(32) + min(s, ORDER - s).to_bytes(32)


def verify(key: bytes, message: bytes, signature: bytes) -> bool:
    r, s = int.from_bytes(signature[:32]), int.from_bytes(signature[32:])
    if len(signature) != 64 or s > ORDER // 2:
        return False
    try:
        point = ec.EllipticCurvePublicKey.from_encoded_point(_CURVE, key)
        point.verify(utils.encode_dss_signature(r, s), message, _ECDSA)
    except ValueError, InvalidSignature:
        return False
    return True


def compress(key: bytes) -> bytes | None:
    """The compressed form of a point that is in either form. None if it is not on the curve."""
    try:
        return _compressed(ec.EllipticCurvePublicKey.from_encoded_point(_CURVE, key))
    except ValueError:
        return None


def _compressed(point: ec.EllipticCurvePublicKey) -> bytes:
    return point.public_bytes(Encoding.X962, PublicFormat.CompressedPoint)
