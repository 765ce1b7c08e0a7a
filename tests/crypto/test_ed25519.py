import random

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from nacl import bindings

from bb_mq.crypto import ed25519

FIELD = 2**255 - 19
ORDER = 2**252 + 27742317777372353535851937790883648493
IDENTITY = (1).to_bytes(32, "little")
OF_ORDER_EIGHT = bytes.fromhex("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05")
KEY = ed25519.SigningKey(bytes(range(32)))


def small_order_points():
    points = [IDENTITY]
    for _ in range(7):
        points.append(bindings.crypto_core_ed25519_add(points[-1], OF_ORDER_EIGHT))
    assert bindings.crypto_core_ed25519_add(points[-1], OF_ORDER_EIGHT) == IDENTITY
    return points


@pytest.mark.parametrize("size", [0, 1, 64, 1000])
def test_keys_and_signatures_equal_those_of_openssl(size):
    rng = random.Random(size)
    seed, message = rng.randbytes(32), rng.randbytes(size)
    ours, theirs = ed25519.SigningKey(seed), Ed25519PrivateKey.from_private_bytes(seed)
    assert ours.public == theirs.public_key().public_bytes_raw()
    assert ours.sign(message) == theirs.sign(message)
    assert ed25519.is_sound_key(ours.public)
    assert ed25519.verify(ours.public, message, theirs.sign(message))
    link = X25519PrivateKey.from_private_bytes(seed).public_key().public_bytes_raw()
    assert ed25519.link_public(seed) == link and ed25519.is_sound_link_key(link)


def test_a_signature_fits_one_key_and_one_message_in_one_spelling():
    signature = KEY.sign(b"message")
    unreduced = (int.from_bytes(signature[32:], "little") + ORDER).to_bytes(32, "little")
    for key, message, other in [
        (KEY.public, b"massage", signature),
        (ed25519.SigningKey(bytes(32)).public, b"message", signature),
        (KEY.public, b"message", signature[:32] + unreduced),
        (KEY.public, b"essage", signature + b"m"),
        (KEY.public, signature[-1:] + b"message", signature[:-1]),
        (KEY.public + b"\0", b"message", signature),
        (b"", b"message", b""),
    ]:
        assert not ed25519.verify(key, message, other)


def test_no_small_order_key_is_sound_or_verifies_the_signature_that_fits_everything():
    for key in [*small_order_points(), (FIELD + 1).to_bytes(32, "little")]:
        assert not ed25519.is_sound_key(key)
        assert not any(ed25519.verify(key, b"%d" % i, IDENTITY + bytes(32)) for i in range(32))


def test_a_key_with_a_small_order_part_is_not_sound():
    for point in small_order_points()[1:]:
        assert not ed25519.is_sound_key(bindings.crypto_core_ed25519_add(KEY.public, point))


@pytest.mark.parametrize("u", [0, 1, FIELD - 1, FIELD, FIELD + 1])
def test_no_small_order_link_key_is_sound(u):
    assert not ed25519.is_sound_link_key(u.to_bytes(32, "little"))
