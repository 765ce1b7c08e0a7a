"""Secret keys, and the owner-only files that hold them."""

import secrets
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import orjson

from bb_mq.crypto import bls, ed25519
from bb_mq.errors import InputError
from bb_mq.formats.files import check_version, read_text, write_durably

VERSION = 1


@dataclass(frozen=True)
class Keys:
    """The secrets of a poster, an operator or a peer. Only a peer has a `share_secret`."""

    sign_seed: bytes = field(repr=False)
    link_secret: bytes = field(repr=False)
    share_secret: int = field(default=0, repr=False)

    @classmethod
    def generate(cls) -> Keys:
        return cls(secrets.token_bytes(32), secrets.token_bytes(32))

    @classmethod
    def load(cls, path: Path) -> Keys:
        try:
            fields = orjson.loads(read_text(path))
            check_version(fields.get("version"), VERSION, path)
            seed, link = bytes.fromhex(fields["sign_seed"]), bytes.fromhex(fields["link_secret"])
            keys = cls(seed, link, int(fields.get("share_secret", "0"), 16))
        except ValueError, KeyError, TypeError, AttributeError:
            raise InputError(f"{path} is not a bb-mq key file") from None
        if len(seed) != 32 or len(link) != 32 or not 0 <= keys.share_secret < bls.ORDER:
            raise InputError(f"{path} holds a key of the wrong length")
        return keys

    def save(self, path: Path) -> None:
        fields = {
            "version": VERSION,
            "sign_seed": self.sign_seed.hex(),
            "link_secret": self.link_secret.hex(),
        }
        if self.share_secret:
            fields["share_secret"] = f"{self.share_secret:064x}"
        write_durably(path, orjson.dumps(fields) + b"\n", mode=0o600)

    @cached_property
    def _signing(self) -> ed25519.SigningKey:
        return ed25519.SigningKey(self.sign_seed)

    @property
    def sign_key(self) -> bytes:
        return self._signing.public

    @cached_property
    def link_key(self) -> bytes:
        return ed25519.link_public(self.link_secret)

    def sign(self, message: bytes) -> bytes:
        return self._signing.sign(message)

    def share(self, message: bytes) -> bytes:
        return bls.sign(self.share_secret, message)
