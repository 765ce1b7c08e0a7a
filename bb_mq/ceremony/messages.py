"""The files of a ceremony. Each is JSON to read, and is signed over a fixed binary encoding."""

import re
import secrets
from collections.abc import Sequence
from hashlib import sha256
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import astuple

from bb_mq.crypto import ed25519
from bb_mq.errors import InputError
from bb_mq.formats.admission import Admit
from bb_mq.formats.directory import Address
from bb_mq.formats.files import check_version
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Lineage, check_name, check_origin, check_threshold
from bb_mq.formats.rules import Rules
from bb_mq.formats.tags import prefixed, tag
from bb_mq.limits import MAX_PEERS, MIB

VERSION = 2  # the newest. A file is written in the oldest version that can hold it
MAX_FILE_BYTES = MIB
_ENDPOINT = re.compile(r"tcp://(?:\w[\w.-]{0,252}|\[[0-9a-fA-F:.]{2,45}\]):([1-9]\d{0,4})", re.A)

# These bounds are loose enough that a wrong deal still parses, so that its dealer can be named, and
# tight enough that the deal fits in a complaint.
_Bytes = Annotated[bytes, msgspec.Meta(max_length=256)]
_Id = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
_FEW = msgspec.Meta(max_length=4 * MAX_PEERS)


class _Fields(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class MoreTerms(_Fields, frozen=True):
    """The terms that need a manifest of version 2."""

    admit: dict[str, Admit]
    succeeds: tuple[_Id, _Id] | None


class Terms(_Fields, frozen=True):
    """What the first party proposes. The nonce sets this ceremony apart from any earlier one."""

    origin: str
    names: tuple[str, ...]
    threshold: int
    kinds: dict[str, list[str]]
    key_pattern: str
    nonce: bytes
    more: MoreTerms | UnsetType = UNSET

    @classmethod
    def propose(
        cls,
        origin: str,
        names: Sequence[str],
        threshold: int,
        rules: Rules,
        succeeds: Lineage | None = None,
    ) -> Terms:
        kinds = {kind: sorted(others) for kind, others in rules.kinds.items()}
        nonce = secrets.token_bytes(16)
        more = MoreTerms(dict(rules.admit), succeeds) if rules.admit or succeeds else UNSET
        terms = cls(origin, tuple(names), threshold, kinds, rules.key_pattern, nonce, more)
        terms.check()
        return terms

    @property
    def id(self) -> bytes:
        return digest(self)

    def rules(self) -> Rules:
        return Rules.build(self.kinds, self.key_pattern, self.more.admit if self.more else None)

    def succession(self) -> Lineage | None:
        return Lineage(*self.more.succeeds) if self.more and self.more.succeeds else None

    def check(self) -> None:
        check_origin(self.origin)
        check_threshold(len(self.names), self.threshold)
        for name in self.names:
            check_name(name)
            if self.names.count(name) > 1:
                raise InputError(f"two peers are named {name}")
        self.rules()


class Stamp(_Fields, frozen=True):
    """A signature on a body's digest: enough to show others what its sender sent."""

    key: _Bytes
    digest: _Bytes
    signature: _Bytes

    def is_on(self, step: str, ceremony: bytes, sender: str) -> bool:
        statement = _statement(step, ceremony, sender, self.digest)
        return ed25519.verify(self.key, statement, self.signature)


class Hello(_Fields, frozen=True, tag_field="step", tag="hello"):
    """A party's public keys and address. `box_key` receives shares, in this ceremony only."""

    terms: Terms
    link_key: bytes
    box_key: bytes
    address: Address


class Deal(_Fields, frozen=True, tag_field="step", tag="deal"):
    """Commitments to a secret polynomial, and for each party its share in a sealed box."""

    hellos: Annotated[tuple[Stamp, ...], _FEW]
    commitments: Annotated[tuple[_Bytes, ...], _FEW]
    possession: _Bytes
    shares: Annotated[tuple[_Bytes, ...], _FEW]


class Confirmation(_Fields, frozen=True, tag_field="step", tag="confirmation"):
    """The deals that a party received and found good, and the board that they make."""

    deals: Annotated[tuple[Stamp, ...], _FEW]
    board_id: bytes


class Equivocation(_Fields, frozen=True, tag_field="fault", tag="two-faced"):
    """Two contributions to one step, where an honest party signs only one."""

    step: str
    stamps: tuple[Stamp, Stamp]


class BadDeal(_Fields, frozen=True, tag_field="fault", tag="bad deal"):
    """A faulty deal. If the fault is inside a box, the complainant gives up the key to it."""

    deal: Deal
    stamp: Stamp
    box_secret: bytes = b""


class Complaint(_Fields, frozen=True, tag_field="step", tag="complaint"):
    accused: str
    proof: Equivocation | BadDeal


Body = Hello | Deal | Confirmation | Complaint


class Message[B: Body](_Fields, frozen=True):
    """One file. Nothing in it is secret from the other parties, or from whoever carries it."""

    version: int
    ceremony: bytes
    sender: str
    body: B
    key: bytes
    signature: bytes

    @property
    def step(self) -> str:
        return step_of(type(self.body))

    @property
    def stamp(self) -> Stamp:
        return Stamp(self.key, digest(self.body), self.signature)

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"


def sign[B: Body](keys: Keys, ceremony: bytes, sender: str, body: B) -> Message[B]:
    signature = keys.sign(_statement(step_of(type(body)), ceremony, sender, digest(body)))
    version = 2 if isinstance(body, Hello) and body.terms.more else 1
    return Message(version, ceremony, sender, body, keys.sign_key, signature)


class _Versioned(msgspec.Struct):
    version: int


def parse(text: str, source: object) -> Message[Any]:
    """Read a file's text. Its signature is not yet checked."""
    message = decode(text, Message[Body], source, "a ceremony file")
    try:
        check_name(message.sender)
    except InputError as error:
        raise InputError(f"{source} is not a ceremony file: {error}") from None
    return message


def decode[T](text: str, shape: type[T], source: object, what: str) -> T:
    try:
        check_version(msgspec.json.decode(text, type=_Versioned).version, VERSION, source)
        return msgspec.json.decode(text, type=shape)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        reason = ascii(str(error)[:200])[1:-1]  # it may quote the file
        raise InputError(f"{source} is not {what}, or is damaged: {reason}") from None


def check_address(address: Address) -> None:
    for endpoint in address:
        match = _ENDPOINT.fullmatch(endpoint)
        if not match or int(match[1]) > 65535:
            raise InputError(f"{endpoint[:300]!r} is not a host with a port from 1 to 65535")
    if address.requests == address.broadcasts:
        raise InputError("a peer needs two different ports")


def step_of(kind: type[msgspec.Struct]) -> str:
    return str(kind.__struct_config__.tag)


def digest(fields: msgspec.Struct) -> bytes:
    return sha256(tag("ceremony digest") + _binary(fields)).digest()


def _statement(step: str, ceremony: bytes, sender: str, body_digest: bytes) -> bytes:
    return tag(f"ceremony {step}") + _binary((ceremony, sender, body_digest))


def _binary(value: Any) -> bytes:
    """Each value as its length, then its parts, so that no two of one shape encode alike."""
    if isinstance(value, msgspec.Struct):
        name = str(value.__struct_config__.tag or "")
        data = prefixed(name.encode()) + _binary([v for v in astuple(value) if v is not UNSET])
    elif isinstance(value, dict):
        data = _binary(sorted(value.items()))
    elif isinstance(value, tuple | list):
        data = b"".join(map(_binary, value))
    else:
        data = value if isinstance(value, bytes) else str(value).encode()
    return len(data).to_bytes(4) + data
