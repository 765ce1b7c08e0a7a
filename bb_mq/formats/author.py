"""Authors: those who sign items, and the owner-only files that hold their secrets."""

import os
import secrets
from dataclasses import replace
from pathlib import Path

import orjson

from bb_mq.crypto import ed25519, p256
from bb_mq.errors import InputError
from bb_mq.formats.envelope import ED25519, MAX_COUNTER, P256, Envelope, write_public_key
from bb_mq.formats.files import check_version, read_text, write_durably
from bb_mq.formats.item import Item, normalise_key, normalise_kind
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import KIB

VERSION = 1
_SECRET_BYTES = 32


class Author:
    """A voter or an official who signs items. Get one with `generate` or `load`."""

    def __init__(self, scheme: str, secret: bytes) -> None:
        self._scheme, self._secret = scheme, secret
        self._key = ed25519.SigningKey(secret) if scheme == ED25519 else p256.SigningKey(secret)

    @classmethod
    def generate(cls, scheme: str = ED25519) -> Author:
        """`scheme` is "ed25519" or "p256"."""
        if scheme == ED25519:
            return cls(scheme, secrets.token_bytes(_SECRET_BYTES))
        if scheme == P256:
            return cls(scheme, (1 + secrets.randbelow(p256.ORDER - 1)).to_bytes(_SECRET_BYTES))
        raise InputError(f"unknown scheme {scheme!r}: expected {ED25519} or {P256}")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Author:
        """Read a file that `save` or `bb-mq author new` wrote. Raises `InputError`."""
        try:
            fields = orjson.loads(read_text(Path(path), KIB))
            check_version(fields["version"], VERSION, path)
            scheme, secret = fields["scheme"], bytes.fromhex(fields["secret"])
            if scheme in (ED25519, P256) and len(secret) == _SECRET_BYTES:
                return cls(scheme, secret)
        except ValueError, KeyError, TypeError:
            pass
        raise InputError(f"{path} is not an author's key file; `bb-mq author new` makes one")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the secret to a new file, which only its owner can read."""
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; bb-mq never overwrites")
        fields = {"version": VERSION, "scheme": self._scheme, "secret": self._secret.hex()}
        try:
            write_durably(Path(path), orjson.dumps(fields) + b"\n", mode=0o600)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    @property
    def public_key(self) -> str:
        """What goes on the roll."""
        return write_public_key(self._scheme, self._key.public)

    def sign(self, manifest: Manifest, item: Item, counter: int = 1) -> Item:
        """The item, with its body as the payload of a signed envelope.

        The same arguments always give the same bytes, so a retry is the same item. Where voters may
        vote again, the vote with the highest `counter` counts.
        """
        if not isinstance(manifest, Manifest) or not isinstance(item, Item):
            raise InputError("expected the board's Manifest and an Item: sign(manifest, item)")
        if type(counter) is not int or not 0 <= counter <= MAX_COUNTER:
            raise InputError(f"the counter must be a whole number from 0 to {MAX_COUNTER}")
        if not isinstance(item.body, bytes):
            raise InputError(f"an item's body must be bytes, not {type(item.body).__name__}")
        key, kind = normalise_key(item.key), normalise_kind(item.kind)
        if fault := manifest.rules.without_pattern.fault(key, kind):
            raise InputError(fault)
        unsigned = Envelope(self._scheme, self._key.public, counter, b"", item.body)
        signed = unsigned._replace(signature=self._key.sign(unsigned.message(manifest, key, kind)))
        return replace(item, key=key, kind=kind, body=signed.encode())

    def __repr__(self) -> str:
        return f"<Author {self.public_key}>"

    def __reduce__(self) -> tuple[type[Author], tuple[str, bytes]]:
        return Author, (self._scheme, self._secret)
