"""Times: the peers' signatures on a checkpoint in the form of C2SP tlog-cosignature.

A peer signs a time only for a checkpoint that it has installed, and never after it has signed a
later one. Times inform readers. No promise rests on them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from bb_mq.crypto.note import COSIGNATURE, Note, NoteKey, write_note
from bb_mq.errors import Invalid
from bb_mq.formats.checkpoint import Head, parse_text
from bb_mq.formats.manifest import Manifest

MAX_TIME = 253_402_300_799  # the last second that RFC 3339 can write


class SignedTime(NamedTuple):
    time: int  # Unix time, in seconds
    signature: bytes

    def is_by(self, manifest: Manifest, peer: int, head: Head) -> bool:
        message, key = time_message(manifest, head, self.time), manifest.peers[peer].sign_key
        return self.time <= MAX_TIME and manifest.signed_by(key, message, self.signature)


@dataclass(frozen=True)
class Times:
    """The times of t or more peers for one head, earliest first. `note` is the file with them."""

    head: Head
    times: tuple[int, ...]
    threshold: int
    note: bytes

    @property
    def published_by(self) -> int:
        """Their median, which lies between two honest clocks."""
        return self.times[len(self.times) // 2]

    @property
    def newest_at(self) -> int:
        """The earliest of the t latest. A later checkpoint needs an honest one of those t peers."""
        return self.times[-self.threshold]

    @classmethod
    def assemble(cls, manifest: Manifest, head: Head, signed: Mapping[int, SignedTime]) -> Times:
        """Write the note, from signatures that the caller has checked."""
        lines = [
            (time_key(manifest, peer), time.to_bytes(8) + signature)
            for peer, (time, signature) in sorted(signed.items())
        ]
        times = tuple(sorted(each.time for each in signed.values()))
        return cls(head, times, manifest.threshold, write_note(head.text(manifest), lines))

    @classmethod
    def verify(cls, manifest: Manifest, data: bytes) -> Times:
        note = Note.parse(data)
        origin, head = parse_text(note.text)
        if origin != manifest.origin:
            raise Invalid(f"the times are of another board, {origin[:200]!r}")
        signed = {}
        for peer, member in enumerate(manifest.peers):
            if (raw := note.signature_by(time_key(manifest, peer))) is not None:
                signed[peer] = SignedTime(int.from_bytes(raw[:8]), raw[8:])
                if not signed[peer].is_by(manifest, peer, head):
                    raise Invalid(f"the time in the name of {member.name} has a bad signature")
        if len(signed) < manifest.threshold:
            raise Invalid(
                f"it has the times of {len(signed)} of this board's peers, "
                f"and needs {manifest.threshold}"
            )
        return cls.assemble(manifest, head, signed)


def time_key(manifest: Manifest, peer: int) -> NoteKey:
    """The peer's usual name and Ed25519 key, with the type of a cosignature."""
    return NoteKey(manifest.vkeys[peer].name, COSIGNATURE + manifest.peers[peer].sign_key)


def time_message(manifest: Manifest, head: Head, time: int) -> bytes:
    """What a peer signs."""
    return b"cosignature/v1\ntime %d\n" % time + head.text(manifest)


def in_utc(time: float) -> datetime:
    """`datetime.fromtimestamp`, which on Windows fails beyond the year 3000."""
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time)


def rfc_3339(time: float | None) -> str | None:
    return None if time is None else f"{in_utc(time):%Y-%m-%dT%H:%M:%SZ}"
