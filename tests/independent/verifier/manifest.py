"""One manifest without its history, its board id and its election id."""

import re
from collections import namedtuple

from . import edwards
from .crypto import bls_point
from .notation import digest, from_base64, from_hex, integer, require, sized, tag
from .rules import encode_admit, read_admit

NAME = re.compile("[a-z0-9][a-z0-9_-]{0,31}")
Peer = namedtuple("Peer", "name key_name key_id sign_key share_key link_key")


def key_id(key_name, material):
    return digest(key_name.encode(), b"\n", material)[:4]


class Manifest:
    """A checked manifest. The check of the share keys' polynomial is optional, and left out."""

    def __init__(self, fields):
        self.version = integer(fields["version"])
        require(self.version in (1, 2), f"manifest of version {self.version}")
        self.origin = fields["origin"]
        require(re.fullmatch("[!-*,-~]{1,200}", self.origin), "bad origin")
        self.group_key = from_hex(fields["group_key"], 96)
        bls_point(self.group_key)
        self.group_key_id = key_id(self.origin, b"\xff" + tag("threshold") + self.group_key)

        self.peers = [self._peer(peer) for peer in fields["peers"]]
        n, self.threshold = len(self.peers), integer(fields["threshold"])
        require(1 <= n <= 16, "bad number of peers")
        require(2 * n < 3 * self.threshold <= 3 * n, "bad threshold")
        for field in ("name", "sign_key", "link_key"):
            require(len({getattr(peer, field) for peer in self.peers}) == n, f"shared {field}")

        kinds = fields["rules"]["kinds"]
        require(1 <= len(kinds) <= 64 and all(map(NAME.fullmatch, kinds)), "bad kinds")
        self.clashes = {kind: set() for kind in kinds}
        for kind, others in kinds.items():
            require(isinstance(others, list) and set(others) <= set(kinds), "bad list of clashes")
            for other in others:
                self.clashes[kind].add(other)
                self.clashes[other].add(kind)
        pattern = fields["rules"].get("key_pattern", "")
        require(len(pattern) <= 1024, "key pattern is too long")
        self.key_pattern = re.compile(pattern, re.ASCII)

        self.admit, self.succeeds = {}, b""
        if self.version == 2:
            self.admit = read_admit(fields["rules"].get("admit", {}), self.clashes)
            if "succeeds" in fields:
                ids = (from_hex(fields["succeeds"][name], 32) for name in ("previous", "first"))
                self.succeeds = b"".join(ids)
            require(self.admit or self.succeeds, "version 2 with nothing of version 2")
        self.board_id = self._board_id()
        self.election_id = self.succeeds[32:] or self.board_id
        self.lasting = (self.origin, self.clashes, pattern)
        self.keys = {self.group_key}
        for peer in self.peers:
            self.keys |= {peer.sign_key, peer.share_key, peer.link_key}

    def _peer(self, fields):
        name = fields["name"]
        require(NAME.fullmatch(name), "bad peer name")
        key_name, stated_id, encoded = fields["vkey"].split("+", 2)
        material = from_base64(encoded)
        own_id = key_id(key_name, material)
        require(key_name == f"{self.origin}/{name}", "vkey has the wrong key name")
        require(len(material) == 33 and material[0] == 1, "vkey is not an Ed25519 key")
        require(stated_id == own_id.hex(), "vkey has the wrong key id")
        require(edwards.prime_order(material[1:]), "weak Ed25519 key")
        share_key, link_key = from_hex(fields["share_key"], 96), from_hex(fields["link_key"], 32)
        return Peer(name, key_name, own_id, material[1:], share_key, link_key)

    def _board_id(self):
        parts = [tag("board" if self.version == 1 else "board 2"), sized(self.origin.encode())]
        parts += [bytes([len(self.peers), self.threshold]), self.group_key]
        for peer in self.peers:
            parts += [sized(peer.name.encode()), peer.sign_key, peer.share_key, peer.link_key]
        parts += [sized(self.key_pattern.pattern.encode()), bytes([len(self.clashes)])]
        for kind, others in sorted(self.clashes.items()):
            parts += [sized(kind.encode()), sized(",".join(sorted(others)).encode())]
        if self.version == 2:
            parts += [encode_admit(self.admit), sized(self.succeeds)]
        return digest(*parts)
