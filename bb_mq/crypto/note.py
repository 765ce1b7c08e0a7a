"""C2SP signed notes: a text, a blank line, and one line for each signature."""

import re
from base64 import b64decode, b64encode
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256

from bb_mq.errors import Invalid
from bb_mq.limits import MAX_NOTE_BYTES

ED25519 = b"\x01"
COSIGNATURE = b"\x04"  # Ed25519 over a time and the text
_NAME = r"[^\s+\x00-\x1f\ud800-\udfff]+"
_SIGNATURE_LINE = re.compile(f"— ({_NAME}) (\\S+)")
_VKEY = re.compile(f"({_NAME})\\+([0-9a-f]{{8}})\\+(\\S+)")
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f]")


@dataclass(frozen=True)
class NoteKey:
    """A verifier key. `material` is the signature type, then the public key."""

    name: str
    material: bytes

    @cached_property
    def id(self) -> bytes:
        return sha256(self.name.encode() + b"\n" + self.material).digest()[:4]

    def __str__(self) -> str:
        return f"{self.name}+{self.id.hex()}+{b64encode(self.material).decode()}"

    @classmethod
    def parse(cls, vkey: str) -> NoteKey:
        match = _VKEY.fullmatch(vkey)
        if not match:
            raise Invalid("not a verifier key: expected name+id+key")
        key = cls(match[1], strict_base64(match[3]))
        if key.id.hex() != match[2]:
            raise Invalid("the verifier key's id does not match its name and key")
        return key


@dataclass(frozen=True)
class Note:
    """A parsed note. Its signatures, by key name and id, are not yet checked."""

    text: bytes
    signatures: dict[tuple[str, bytes], bytes]

    def signature_by(self, key: NoteKey) -> bytes | None:
        return self.signatures.get((key.name, key.id))

    def with_only(self, keys: Iterable[NoteKey]) -> bytes:
        """The note again, without the signatures of any other key."""
        return write_note(self.text, [(k, raw) for k in keys if (raw := self.signature_by(k))])

    @classmethod
    def parse(cls, data: bytes) -> Note:
        if len(data) > MAX_NOTE_BYTES:
            raise Invalid(f"a note is at most {MAX_NOTE_BYTES} bytes")
        try:
            whole = data.decode()
        except UnicodeDecodeError:
            raise Invalid("the note is not UTF-8") from None
        text, gap, block = whole.rpartition("\n\n")
        if not gap or not block.endswith("\n") or _CONTROL.search(whole):
            raise Invalid("not a signed note: expected text, a blank line and signature lines")
        signatures: dict[tuple[str, bytes], bytes] = {}
        for line in block[:-1].split("\n"):
            match = _SIGNATURE_LINE.fullmatch(line)
            if not match or len(raw := strict_base64(match[2])) <= 4:
                raise Invalid("the note has a malformed signature line")
            signatures.setdefault((match[1], raw[:4]), raw[4:])
        return cls(text.encode() + b"\n", signatures)


def write_note(text: bytes, signatures: Iterable[tuple[NoteKey, bytes]]) -> bytes:
    lines = (f"— {key.name} {b64encode(key.id + raw).decode()}\n" for key, raw in signatures)
    return text + b"\n" + "".join(lines).encode()


def strict_base64(text: str) -> bytes:
    """Decode standard base64, admitting only the one canonical spelling of the bytes."""
    try:
        raw = b64decode(text, validate=True)
    except ValueError:
        raise Invalid("malformed base64") from None
    if b64encode(raw).decode() != text:
        raise Invalid("malformed base64")
    return raw
