"""Stand-ins for Ed25519 and threshold BLS, at the price of a hash. Nobody here forges them."""

from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from hashlib import sha256

import orjson

from bb_mq.formats.directory import Listed
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Lineage, Manifest, Member
from bb_mq.formats.rules import DEFAULT_RULES
from bb_mq.formats.tags import tag


class _Effort:
    """What the real operations would have taken so far, and how many checks have failed."""

    seconds, failures = 0.0, 0

    def add(self, seconds, is_sound=True):
        self.seconds += seconds
        self.failures += not is_sound
        return is_sound


EFFORT = _Effort()
_SIGNATURE_SECONDS, _SHARE_SECONDS, _PAIRING_SECONDS = 100e-6, 500e-6, 2e-3
AUTHOR_TAG = tag("author")
GROUP, NOISE = b"group".ljust(16), b"noise".ljust(16)  # a receipt's signature has 48 bytes


class CheapKeys(Keys):
    """`share_secret` is the peer's index."""

    @cached_property
    def sign_key(self):
        return self.sign_seed

    @cached_property
    def link_key(self):
        return self.link_secret

    def sign(self, message):
        EFFORT.add(_SIGNATURE_SECONDS)
        return sha256(self.sign_seed + message).digest()

    def share(self, message):
        EFFORT.add(_SHARE_SECONDS)
        return sha256(message).digest() + bytes([self.share_secret])


@dataclass(frozen=True)
class CheapManifest(Manifest):
    def signed_by(self, key, message, signature):
        """An envelope has room for exactly 64 bytes of signature."""
        expected = sha256(key + message).digest() * (2 if message.startswith(AUTHOR_TAG) else 1)
        return EFFORT.add(_SIGNATURE_SECONDS, signature == expected)

    def shared_by(self, peer, message, share):
        return EFFORT.add(_PAIRING_SECONDS, share == sha256(message).digest() + bytes([peer]))

    def signed_by_group(self, message, signature):
        return EFFORT.add(_PAIRING_SECONDS, signature == sha256(message).digest() + GROUP)

    def combine(self, shares):
        """As with BLS, too few shares or one bad one give a signature that does not verify."""
        digest = next(iter(shares.values()))[:32]
        sound = all(share == digest + bytes([peer]) for peer, share in shares.items())
        return digest + (GROUP if sound and len(shares) >= self.threshold else NOISE)


def keys_of(name, index=0):
    return CheapKeys(*(sha256(f"{use} {name}".encode()).digest() for use in "sl"), index)


def listed(name, kinds=DEFAULT_RULES.kinds):
    keys = keys_of(name)
    return Listed(name, keys.sign_key, keys.link_key, frozenset(kinds))


@cache
def cheap_board(peers, threshold, name=""):
    """A manifest and its peers' keys. Any threshold is taken, so that weak ones can be tried."""
    keys = [keys_of(f"{name}peer{i}", i) for i in range(peers)]
    members = tuple(
        Member(f"peer{i}", each.sign_key, name.encode() + bytes([i]), each.link_key)
        for i, each in enumerate(keys)
    )
    group_key = f"{name}group".encode()
    return CheapManifest("simulated.example", threshold, group_key, members, DEFAULT_RULES), keys


_BY_FIELDS = {}


def succeeding(previous, manifest):
    manifest = replace(manifest, succeeds=Lineage(previous.board_id, previous.election_id))
    for each in (previous, manifest):
        _BY_FIELDS[orjson.dumps(each.fields())] = replace(each, previous=None, takeover=None)
    return manifest.after(previous)


@contextmanager
def cheap_parsing():
    """Within this, `Manifest.parse` takes the keys of a cheap chain. All else it checks as ever."""
    real, checked = Manifest.__dict__["from_fields"], Manifest.from_fields

    def from_fields(fields):
        own = {k: v for k, v in fields.items() if k != "history"} if type(fields) is dict else None
        return _BY_FIELDS.get(orjson.dumps(own)) or checked(fields)

    Manifest.from_fields = from_fields
    try:
        yield
    finally:
        Manifest.from_fields = real
