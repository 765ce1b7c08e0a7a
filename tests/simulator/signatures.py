"""Stand-ins for Ed25519 and threshold BLS, at the price of a hash. Nobody here forges them."""

from dataclasses import dataclass
from functools import cache, cached_property
from hashlib import sha256

from bb_mq.formats.directory import Listed
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest, Member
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
def cheap_board(peers, threshold):
    """A manifest and its peers' keys. Any threshold is taken, so that weak ones can be tried."""
    keys = [keys_of(f"peer{i}", i) for i in range(peers)]
    members = tuple(
        Member(f"peer{i}", each.sign_key, bytes([i]), each.link_key) for i, each in enumerate(keys)
    )
    return CheapManifest("simulated.example", threshold, b"group", members, DEFAULT_RULES), keys
