"""The manifest: the one public file that a verifier trusts."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import orjson

from bb_mq.crypto import bls, ed25519
from bb_mq.crypto.note import ED25519, NoteKey
from bb_mq.errors import Error, InputError
from bb_mq.formats.admission import Admit
from bb_mq.formats.files import check_version, read_text
from bb_mq.formats.rules import Rules
from bb_mq.formats.tags import prefixed, tag
from bb_mq.limits import MAX_MANIFEST_BYTES, MAX_PEERS

if TYPE_CHECKING:
    from bb_mq.formats.chain import Takeover

VERSION = 2  # the newest. A manifest is written in the oldest version that can hold it
_ORIGIN = re.compile(r"[!-*,-~]{1,200}")
_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,31}")
_verify_once = lru_cache(maxsize=4096)(bls.verify)  # a batch's receipts share one signature


@dataclass(frozen=True)
class Member:
    """A peer's name and public keys: Ed25519, its BLS share's, and its links' X25519."""

    name: str
    sign_key: bytes
    share_key: bytes
    link_key: bytes


class Lineage(NamedTuple):
    """The board ids of the manifest that this one takes over from, and of the election's first."""

    previous: bytes
    first: bytes


@dataclass(frozen=True)
class Manifest:
    """A board's peers and rules, until it is handed over. Get one with `Manifest.load`.

    Inside bb-mq a peer is known by its position in `peers`, and every check of a peer's or the
    group's signature goes through the methods here.

    One that succeeds another holds that one, as `previous`. It has a `takeover` once it is known
    that the board was handed to it. `chain.py` checks both.
    """

    origin: str
    threshold: int
    group_key: bytes
    peers: tuple[Member, ...]
    rules: Rules
    succeeds: Lineage | None = None
    previous: Manifest | None = field(default=None, compare=False, repr=False)
    # Quoted, or `inspect.signature` and `help` would fail on a name that only mypy imports.
    takeover: "Takeover | None" = field(default=None, compare=False, repr=False)  # noqa: UP037

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Manifest:
        """Read and check a `manifest.json`. Raises `InputError` if it is not a sound one."""
        return cls.parse(read_text(Path(path), MAX_MANIFEST_BYTES), path)

    @classmethod
    def parse(cls, text: str, source: object = "the manifest") -> Manifest:
        try:
            return _parse(text)
        except (orjson.JSONDecodeError, Error) as error:
            raise InputError(f"{source} is not a usable manifest: {error}") from None

    @classmethod
    def from_fields(cls, fields: Any) -> Manifest:
        """One manifest by itself, whatever its `history` says. Raises an `Error` if unsound."""
        check_version(version := _field(fields, "version", int), VERSION, "it")
        origin, rules = _field(fields, "origin", str), _field(fields, "rules", dict)
        admit, succeeds = (_admit(rules), _lineage(fields)) if version > 1 else ({}, None)
        manifest = cls(
            origin,
            _field(fields, "threshold", int),
            _hex(fields, "group_key"),
            tuple(_member(peer, origin) for peer in _field(fields, "peers", list)),
            Rules.build(rules.get("kinds"), rules.get("key_pattern", ""), admit),
            succeeds,
        )
        if manifest.version != version:
            raise InputError("version 2 must have admission rules, or succeed another manifest")
        manifest.check()
        return manifest

    def encode(self) -> bytes:
        fields, history, later = self.fields(), [], self
        while earlier := later.previous:
            proof = later.takeover.fields() if later.takeover else {}
            history.append({"manifest": earlier.fields()} | proof)
            later = earlier
        if history:
            fields["history"] = history[::-1]
        return orjson.dumps(fields, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)

    def fields(self) -> dict[str, Any]:
        """Its JSON, without the history."""
        peers = [
            {
                "name": peer.name,
                "vkey": str(vkey),
                "share_key": peer.share_key.hex(),
                "link_key": peer.link_key.hex(),
            }
            for peer, vkey in zip(self.peers, self.vkeys, strict=True)
        ]
        fields: dict[str, Any] = {
            "version": self.version,
            "origin": self.origin,
            "threshold": self.threshold,
            "group_key": self.group_key.hex(),
            "peers": peers,
            "rules": {
                "key_pattern": self.rules.key_pattern,
                "kinds": {kind: sorted(others) for kind, others in self.rules.kinds.items()},
            },
        }
        if self.rules.admit:
            fields["rules"]["admit"] = msgspec.to_builtins(self.rules.admit)
        if self.succeeds:
            fields["succeeds"] = {name: id.hex() for name, id in self.succeeds._asdict().items()}
        return fields

    def check(self) -> None:
        check_origin(self.origin)
        check_threshold(len(self.peers), self.threshold)
        for peer in self.peers:
            check_name(peer.name)
            if not (
                ed25519.is_sound_key(peer.sign_key) and ed25519.is_sound_link_key(peer.link_key)
            ):
                raise InputError(f"{peer.name} has a malformed or weak key")
        for part in ("name", "sign_key", "share_key", "link_key"):
            if len({getattr(peer, part) for peer in self.peers}) != len(self.peers):
                raise InputError(f"two peers have the same {part.replace('_', ' ')}")
        bls.check_key(self.group_key)
        if self.threshold > 1 and any(peer.share_key == self.group_key for peer in self.peers):
            raise InputError("one peer's share is the group's whole secret")
        if not bls.shares_fit(self.group_key, [p.share_key for p in self.peers], self.threshold):
            raise InputError("the peers' share keys do not fit the group key and the threshold")

    @property
    def version(self) -> int:
        return 2 if self.rules.admit or self.succeeds else 1

    @cached_property
    def board_id(self) -> bytes:
        """The hash of all that the manifest fixes."""
        parts = [tag("board" if self.version == 1 else "board 2"), prefixed(self.origin.encode())]
        parts += [bytes([len(self.peers), self.threshold]), self.group_key]
        for peer in self.peers:
            parts += [prefixed(peer.name.encode()), peer.sign_key, peer.share_key, peer.link_key]
        parts += [prefixed(self.rules.key_pattern.encode()), bytes([len(self.rules.kinds)])]
        for kind, others in sorted(self.rules.kinds.items()):
            parts += [prefixed(kind.encode()), prefixed(",".join(sorted(others)).encode())]
        if self.version > 1:
            parts.append(bytes([len(self.rules.admit)]))
            for kind, admit in sorted(self.rules.admit.items()):
                parts += [prefixed(kind.encode()), admit.encode()]
            parts.append(prefixed(b"".join(self.succeeds or ())))
        return sha256(b"".join(parts)).digest()

    @cached_property
    def election_id(self) -> bytes:
        """The first manifest's board id. Authors sign this, so their items outlive a handover."""
        return self.succeeds.first if self.succeeds else self.board_id

    @property
    def has_taken_over(self) -> bool:
        return self.succeeds is None or self.takeover is not None

    @property
    def first_period(self) -> int:
        """The first that its peers sign. It is known only once they have taken over."""
        return self.takeover.end.period + 1 if self.takeover else 1

    @property
    def handovers(self) -> int:
        """How many manifests come before this one."""
        return len(self.previous.chain) if self.previous else 0

    @cached_property
    def chain(self) -> tuple[Manifest, ...]:
        """Those that are known to have had the board, from the election's first on."""
        earlier = self.previous.chain if self.previous else ()
        return (*earlier, self) if self.has_taken_over or not earlier else earlier

    def of_period(self, period: int) -> Manifest:
        """The one whose peers sign this period, as far as is known."""
        return next(each for each in reversed(self.chain) if each.first_period <= max(period, 1))

    def of_size(self, size: int) -> Manifest:
        """The one whose peers sign a checkpoint of so many entries, as far as is known."""
        return next(
            m for m in reversed(self.chain) if not m.takeover or m.takeover.head.size < size
        )

    def after(self, previous: Manifest) -> Manifest:
        """This one as the successor that `previous` has yet to hand over to."""
        if self.succeeds != (previous.board_id, previous.election_id):
            named = self.succeeds.previous.hex()[:16] if self.succeeds else "none"
            raise InputError(
                f"it does not succeed the manifest {previous.board_id.hex()[:16]}, but {named}"
            )
        if not previous.has_taken_over:
            raise InputError("it succeeds a manifest that has not taken over the board itself")
        if (self.origin, self.rules.kinds, self.rules.key_pattern) != (
            previous.origin,
            previous.rules.kinds,
            previous.rules.key_pattern,
        ):
            raise InputError("a successor must keep the origin, the kinds and key_pattern")
        if any(self._keys & each._keys for each in previous.chain):
            raise InputError("a successor must have only new keys")
        return replace(self, previous=previous, takeover=None)

    @cached_property
    def _keys(self) -> set[bytes]:
        return {self.group_key}.union(*((p.sign_key, p.share_key, p.link_key) for p in self.peers))

    @cached_property
    def tolerated(self) -> int:
        """f: how many peers may crash or lie."""
        return len(self.peers) - self.threshold

    @cached_property
    def vkeys(self) -> list[NoteKey]:
        return [NoteKey(f"{self.origin}/{p.name}", ED25519 + p.sign_key) for p in self.peers]

    @cached_property
    def group_vkey(self) -> NoteKey:
        return NoteKey(self.origin, b"\xff" + tag("threshold") + self.group_key)

    def signed_by(self, key: bytes, message: bytes, signature: bytes) -> bool:
        return ed25519.verify(key, message, signature)

    def shared_by(self, peer: int, message: bytes, share: bytes) -> bool:
        return bls.verify(self.peers[peer].share_key, message, share)

    def signed_by_group(self, message: bytes, signature: bytes) -> bool:
        return _verify_once(self.group_key, message, signature)

    def combine(self, shares: Mapping[int, bytes]) -> bytes:
        return bls.combine(shares)


def default_threshold(peers: int) -> int:
    return 2 * peers // 3 + 1


def check_threshold(peers: int, threshold: int) -> None:
    if not 1 <= peers <= MAX_PEERS:
        raise InputError(f"a board has 1 to {MAX_PEERS} peers, not {peers}")
    if threshold > peers:
        raise InputError(f"a threshold of {threshold} is more than the {peers} peers")
    if threshold < default_threshold(peers):
        raise InputError(
            f"a threshold of {threshold} is not more than two thirds of {peers} peers: two groups "
            "of that size need not share an honest peer, so clashing votes could both be "
            f"receipted, or a receipted one lost. Use at least {default_threshold(peers)}"
        )


def check_origin(origin: str) -> None:
    if not _ORIGIN.fullmatch(origin):
        raise InputError(
            f"the origin {origin[:60]!r} must be 1 to 200 ASCII characters without spaces or '+', "
            "such as elections.example/2027"
        )


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise InputError(
            f"the name {name[:60]!r} must be 1 to 32 lower-case letters, digits, '_' or '-'"
        )


@lru_cache(maxsize=8)  # each manifest of a history costs some pairings
def _parse(text: str) -> Manifest:
    fields = orjson.loads(text)
    manifest = Manifest.from_fields(fields)
    if manifest.succeeds is None:
        return manifest
    from bb_mq.formats.chain import with_history  # which imports this module

    return with_history(manifest, _field(fields, "history", list))


def _member(fields: object, origin: str) -> Member:
    name, vkey = _field(fields, "name", str), NoteKey.parse(_field(fields, "vkey", str))
    if vkey.name != f"{origin}/{name}" or not vkey.material.startswith(ED25519):
        raise InputError(f"the vkey of {name[:60]!r} must be an Ed25519 key named origin/name")
    return Member(name, vkey.material[1:], _hex(fields, "share_key"), _hex(fields, "link_key"))


def _admit(rules: dict[str, Any]) -> dict[str, Admit]:
    try:
        return msgspec.convert(rules.get("admit", {}), dict[str, Admit])
    except msgspec.ValidationError as error:
        raise InputError(f"its admission rules are malformed: {str(error)[:200]!a}") from None


def _lineage(fields: dict[str, Any]) -> Lineage | None:
    if "succeeds" not in fields:
        return None
    ids = [_hex(_field(fields, "succeeds", dict), name) for name in Lineage._fields]
    if any(len(each) != 32 for each in ids):
        raise InputError("'succeeds' must hold two board ids")
    return Lineage(*ids)


def _field(fields: object, name: str, kind: type) -> Any:
    if not isinstance(fields, dict) or type(fields.get(name)) is not kind:
        raise InputError(f"{name!r} is missing or is not of type {kind.__name__}")
    return fields[name]


def _hex(fields: object, name: str) -> bytes:
    try:
        return bytes.fromhex(_field(fields, name, str))
    except ValueError:
        raise InputError(f"{name!r} is not hexadecimal") from None
