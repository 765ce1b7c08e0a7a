"""Checkpoints: the signed head of the board at the end of a period (C2SP tlog-checkpoint)."""

import re
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from bb_mq.crypto.note import Note, strict_base64, write_note
from bb_mq.errors import Invalid
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.tags import tag
from bb_mq.limits import MAX_KEPT_NOTE_BYTES

_TEXT = re.compile(r"([^\n]+)\n(0|[1-9][0-9]{0,17})\n([A-Za-z0-9+/]{43}=)\n")


class Head(NamedTuple):
    """A log's size and root, with no claim that anybody signed them."""

    size: int
    root: bytes

    def text(self, manifest: Manifest) -> bytes:
        """What each peer signs with Ed25519."""
        return f"{manifest.origin}\n{self.size}\n{b64encode(self.root).decode()}\n".encode()

    def group_message(self, manifest: Manifest) -> bytes:
        """What the peers sign together with their shares."""
        return tag("checkpoint") + manifest.board_id + self.text(manifest)


@dataclass(frozen=True)
class Checkpoint:
    """A head that t peers and the group key signed. `note` is the file that says so.

    It was verified with `manifest`, and `signer` is that one or an earlier one of its chain.
    """

    head: Head
    note: bytes
    manifest: Manifest = field(compare=False, repr=False)
    signer: Manifest = field(compare=False, repr=False)

    @classmethod
    def assemble(
        cls, manifest: Manifest, head: Head, signatures: Mapping[int, bytes], group_signature: bytes
    ) -> Checkpoint:
        """Write the note, from signatures that the caller has checked."""
        lines = [(manifest.vkeys[peer], signatures[peer]) for peer in sorted(signatures)]
        lines.append((manifest.group_vkey, group_signature))
        return cls(head, write_note(head.text(manifest), lines), manifest, manifest)

    @classmethod
    def verify(cls, manifest: Manifest, data: bytes) -> Checkpoint:
        note = Note.parse(data)
        origin, head = parse_text(note.text)
        if origin != manifest.origin:
            raise Invalid(f"the checkpoint is of another board, {origin[:200]!r}")
        signer, signers = _signer_of(manifest, note, head), 0
        for peer, vkey in zip(signer.peers, signer.vkeys, strict=True):
            if (signature := note.signature_by(vkey)) is not None:
                if not signer.signed_by(peer.sign_key, note.text, signature):
                    raise Invalid(f"the checkpoint has a bad signature in the name of {peer.name}")
                signers += 1
        if signers < signer.threshold:
            raise Invalid(
                f"the checkpoint is signed by {signers} of this board's peers, "
                f"and needs {signer.threshold}"
            )
        group_signature = note.signature_by(signer.group_vkey) or b""
        if not signer.signed_by_group(head.group_message(signer), group_signature):
            raise Invalid("the checkpoint's threshold signature is missing or bad")
        if len(data) > MAX_KEPT_NOTE_BYTES:  # Others' signatures must not swell peers' messages.
            data = note.with_only([*signer.vkeys, signer.group_vkey])
        return cls(head, data, manifest, signer)

    def signed_part(self) -> bytes:
        """The note without signatures by unknown keys, which may be long, or unsafe to print."""
        return Note.parse(self.note).with_only([*self.signer.vkeys, self.signer.group_vkey])


def _signer_of(manifest: Manifest, note: Note, head: Head) -> Manifest:
    """A manifest's signatures count only for its own periods."""
    if not manifest.has_taken_over and note.signature_by(manifest.group_vkey):
        return manifest  # it has taken over since its file was written
    signer, takeover = manifest.of_size(head.size), manifest.of_size(head.size + 1).takeover
    if takeover and takeover.head.size == head.size and takeover.head != head:
        raise Invalid("the checkpoint is not the one with which the board was handed over")
    if not note.signature_by(signer.group_vkey) and any(
        note.signature_by(each.group_vkey) for each in manifest.chain
    ):
        raise Invalid("the checkpoint is signed by peers that did not have the board at that size")
    return signer


def parse_text(text: bytes) -> tuple[str, Head]:
    """The origin and head in a note's text."""
    match = _TEXT.fullmatch(text.decode())
    if not match:
        raise Invalid("not a checkpoint: expected an origin, a size and a root, a line each")
    return match[1], Head(int(match[2]), strict_base64(match[3]))
