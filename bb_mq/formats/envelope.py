"""Envelopes: the bodies of signed items. One holds an author's key, a signature and a payload.

Every part has one spelling. Otherwise anybody could rewrite a vote as another, with the same
signature and a different hash, which would clash with it.
"""

import re
from base64 import urlsafe_b64decode
from binascii import b2a_base64
from hashlib import sha256
from typing import NamedTuple

from bb_mq.crypto import ed25519
from bb_mq.errors import InputError
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.tags import prefixed, tag

ED25519, P256 = "ed25519", "p256"
MAX_COUNTER = 2**53 - 1  # what JavaScript and JSON hold exactly
_STARTS = {ED25519: b"bbe\1\1", P256: b"bbe\1\2"}  # a mark, the version and the scheme
_SCHEMES = {_STARTS[ED25519]: (ED25519, 32), _STARTS[P256]: (P256, 33)}  # with a key's length
_START_BYTES, _COUNTER_BYTES, _SIGNATURE_BYTES = 5, 8, 64
MIN_ENVELOPE_BYTES = _START_BYTES + ed25519.KEY_BYTES + _COUNTER_BYTES + _SIGNATURE_BYTES
_WRITTEN_KEY = re.compile(r"(ed25519|p256):([A-Za-z0-9_-]{43,87})={0,2}")
_URL_SAFE = bytes.maketrans(b"+/", b"-_")
_TAG = tag("author")


class Envelope(NamedTuple):
    """Nothing in it is verified until `is_signed` says so."""

    scheme: str
    public_key: bytes
    counter: int
    signature: bytes
    payload: bytes

    @classmethod
    def parse(cls, body: bytes) -> Envelope | None:
        scheme, key_bytes = _SCHEMES.get(body[:_START_BYTES], ("", 0))
        counter_at = _START_BYTES + key_bytes
        signature_at = counter_at + _COUNTER_BYTES
        payload_at = signature_at + _SIGNATURE_BYTES
        counter = int.from_bytes(body[counter_at:signature_at])
        if not scheme or len(body) < payload_at or counter > MAX_COUNTER:
            return None
        public_key, signature = body[_START_BYTES:counter_at], body[signature_at:payload_at]
        return cls(scheme, public_key, counter, signature, body[payload_at:])

    def encode(self) -> bytes:
        return self._head() + self.signature + self.payload

    @property
    def author(self) -> str:
        """The public key, as a roll has it."""
        return write_public_key(self.scheme, self.public_key)

    def message(self, manifest: Manifest, key: str, kind: str) -> bytes:
        """What its author signs, for an item with this key and kind."""
        label = prefixed(kind.encode()) + prefixed(key.encode())
        return _TAG + manifest.election_id + self._head() + label + sha256(self.payload).digest()

    def is_signed(self, manifest: Manifest, key: str, kind: str) -> bool:
        message = self.message(manifest, key, kind)
        if self.scheme == ED25519:
            return manifest.signed_by(self.public_key, message, self.signature)
        from bb_mq.crypto import p256  # slow to import, and most boards never need it

        return p256.verify(self.public_key, message, self.signature)

    def _head(self) -> bytes:
        return _STARTS[self.scheme] + self.public_key + self.counter.to_bytes(_COUNTER_BYTES)


def write_public_key(scheme: str, key: bytes) -> str:
    return f"{scheme}:{b2a_base64(key, newline=False).translate(_URL_SAFE, b'=').decode()}"


def checked_public_key(written: str) -> str:
    """The one spelling of a key that a person wrote. A P-256 point may be uncompressed."""
    match = _WRITTEN_KEY.fullmatch(written)
    key = urlsafe_b64decode(match[2] + "==") if match and len(match[2]) % 4 != 1 else b""
    if not match or write_public_key(match[1], key) != written.rstrip("="):
        raise InputError("is malformed: expected ed25519:BASE64URL or p256:BASE64URL")
    if match[1] == P256:
        from bb_mq.crypto import p256

        if not (compressed := p256.compress(key)):
            raise InputError("is malformed: it is not a point of P-256, in 33 or 65 bytes")
        return write_public_key(P256, compressed)
    if len(key) != ed25519.KEY_BYTES:
        raise InputError(f"is malformed: it has {len(key)} bytes, and an Ed25519 key has 32")
    if not ed25519.is_sound_key(key):
        raise InputError("is weak or mistyped: it is not an Ed25519 point of prime order")
    return write_public_key(ED25519, key)
