"""Ed25519, and the X25519 keys of links, from libsodium.

libsodium checks a signature in half of OpenSSL's time, and refuses small-order keys.
"""

from nacl import bindings
from nacl.exceptions import CryptoError

KEY_BYTES = 32
SIGNATURE_BYTES = 64


class SigningKey:
    def __init__(self, seed: bytes) -> None:
        self.public, self._secret = bindings.crypto_sign_seed_keypair(seed)

    def sign(self, message: bytes) -> bytes:
        return bindings.crypto_sign(message, self._secret)[:SIGNATURE_BYTES]


def verify(key: bytes, message: bytes, signature: bytes) -> bool:
    if len(key) != KEY_BYTES or len(signature) != SIGNATURE_BYTES:
        return False
    try:
        bindings.crypto_sign_open(signature + message, key)
    except CryptoError:
        return False
    return True


def is_sound_key(key: bytes) -> bool:
    """Whether `key` is canonical and of full order. A small-order key lets anybody forge."""
    return len(key) == KEY_BYTES and bindings.crypto_core_ed25519_is_valid_point(key)


def is_sound_link_key(key: bytes) -> bool:
    """Whether `key` is not of small order, which would make every secret shared with it public."""
    try:
        return len(key) == KEY_BYTES and bool(bindings.crypto_scalarmult(bytes(range(32)), key))
    except CryptoError:
        return False


def link_public(secret: bytes) -> bytes:
    return bindings.crypto_scalarmult_base(secret)
