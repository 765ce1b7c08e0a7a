"""Items, and the entries that stand for items and period ends on the board."""

import re
import struct
import unicodedata
from dataclasses import dataclass, field
from hashlib import sha256
from typing import TYPE_CHECKING, NamedTuple

from bb_mq.errors import Invalid
from bb_mq.limits import MAX_KEY_BYTES

if TYPE_CHECKING:
    from bb_mq.formats.receipt import Receipt

# Unicode's White_Space, spelled out because `str.strip` and JavaScript's `trim` each differ.
WHITE_SPACE = (
    "\t\n\v\f\r \x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a"
    "\u2028\u2029\u202f\u205f\u3000"
)
_FORBIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_PERIOD_END = struct.Struct(">QQ32s")
_HANDOVER = struct.Struct(">32sQ")
_PERIOD_WORD, _FINAL_WORD, _HANDOVER_WORD = b"\0period\0", b"\0final\0", b"\0handover\0"


@dataclass(frozen=True, slots=True, kw_only=True)
class Item:
    """What is posted: a `kind`, a `key` such as a ballot's serial number, and an opaque `body`.

    `after` is the receipt of an earlier item under the key, for a kind that must come after one.
    """

    kind: str
    key: str
    body: bytes
    # Quoted, or `inspect.signature` and `help` would fail on a name that only mypy imports.
    after: "Receipt | None" = field(default=None, compare=False, repr=False)  # noqa: UP037


def normalise_key(key: str) -> str:
    """A key as it is posted and looked up: trimmed, and in NFC."""
    key = key.strip(WHITE_SPACE)
    # Normalising can take quadratic time, and no key this long shrinks to within the limit.
    return key if len(key) > 2 * MAX_KEY_BYTES else unicodedata.normalize("NFC", key)


def normalise_kind(kind: str) -> str:
    return kind.strip(WHITE_SPACE).lower()


def key_fault(key: str) -> str | None:
    """Why no board takes this key, if none does."""
    if not key:
        return "the key is empty"
    if found := _FORBIDDEN.search(key):
        return f"the key holds the control character U+{ord(found[0]):04X}"
    if len(key.encode()) > MAX_KEY_BYTES:
        return f"the key is longer than the limit of {MAX_KEY_BYTES} bytes"
    if key != normalise_key(key):
        return "the key is not trimmed and in NFC"
    return None


class Entry(NamedTuple):
    """An item's public form."""

    key: str
    kind: str
    body_sha256: bytes

    @classmethod
    def of(cls, item: Item) -> Entry:
        return cls(item.key, item.kind, sha256(item.body).digest())

    def encode(self) -> bytes:
        return f"{self.key}\0{self.kind}\0".encode() + self.body_sha256

    @classmethod
    def parse(cls, entry: bytes) -> Entry:
        try:
            key, kind, rest = entry[:-32].decode().split("\0")
        except ValueError:
            raise Invalid("not an item entry") from None
        if rest or not key or not kind:
            raise Invalid("not an item entry")
        return cls(key, kind, entry[-32:])


class Handover(NamedTuple):
    """The board id of the manifest that signs the later periods, and the kinds that stay open."""

    successor: bytes
    open_kinds: int  # a bit for each, as `Rules.mask_of` gives them


class PeriodEnd(NamedTuple):
    """The entry that ends a period, whose own entries start at index `first`."""

    period: int
    first: int
    board_id: bytes
    final: bool = False
    handover: Handover | None = None

    def encode(self) -> bytes:
        fields = _PERIOD_END.pack(self.period, self.first, self.board_id)
        if self.handover:
            return _HANDOVER_WORD + fields + _HANDOVER.pack(*self.handover)
        return (_FINAL_WORD if self.final else _PERIOD_WORD) + fields

    @classmethod
    def parse(cls, entry: bytes) -> PeriodEnd:
        handover, words = None, [_PERIOD_WORD, _FINAL_WORD]
        if entry.startswith(_HANDOVER_WORD) and len(entry) > _HANDOVER.size:
            entry, rest = entry[: -_HANDOVER.size], entry[-_HANDOVER.size :]
            handover, words = Handover(*_HANDOVER.unpack(rest)), [_HANDOVER_WORD]
        word, fields = entry[: -_PERIOD_END.size], entry[-_PERIOD_END.size :]
        if word not in words:
            raise Invalid("not a period entry")
        period, first, board_id = _PERIOD_END.unpack(fields)
        return cls(period, first, board_id, word == _FINAL_WORD, handover)


def is_period_end(entry: bytes) -> bool:
    """No key starts with a NUL, so no item can pose as the end of a period."""
    return entry[:1] == b"\0"
