"""The chain of an election's manifests, and the proof that each has taken over from the last.

A manifest names its predecessor by its id, so trusting one is trusting all before it. The way
forward is the predecessor's last checkpoint, whose last entry names the successor.
"""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec

from bb_mq.crypto import merkle
from bb_mq.crypto.note import strict_base64
from bb_mq.errors import Fork, InputError, Invalid
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.item import PeriodEnd
from bb_mq.formats.manifest import Manifest


@dataclass(frozen=True)
class Takeover:
    """The predecessor's last checkpoint, and its last entry with the Merkle path to that."""

    head: Head
    note: bytes
    end: PeriodEnd
    path: tuple[bytes, ...]
    open_kinds: tuple[str, ...]

    def fields(self) -> dict[str, Any]:
        return {
            "checkpoint": self.note.decode(),
            "entry": b64encode(self.end.encode()).decode(),
            "path": [b64encode(each).decode() for each in self.path],
        }


class _Proof(msgspec.Struct):
    checkpoint: str
    entry: str
    path: list[str]


def take_over(successor: Manifest, note: bytes, entry: bytes, path: Sequence[bytes]) -> Manifest:
    """`successor` with this proof that its `previous` has handed over to it. Raises `Invalid`."""
    previous = successor.previous
    assert previous is not None
    checkpoint, end = Checkpoint.verify(previous, note), PeriodEnd.parse(entry)
    size, root = checkpoint.head
    if not size or merkle.root_from_path(merkle.leaf_hash(entry), size - 1, size, path) != root:
        raise Invalid("the handover's entry is not the last of its checkpoint")
    is_own = previous.of_size(size) is previous and previous.of_period(end.period) is previous
    if not (is_own and end.board_id == previous.board_id and 1 <= end.period <= size):
        raise Invalid("the handover does not end a period of the manifest before")
    if not end.handover or end.handover.successor != successor.board_id:
        raise Invalid("the handover's entry does not name this manifest")
    kinds = successor.rules.kinds_in(end.handover.open_kinds)
    proof = Takeover(checkpoint.head, checkpoint.signed_part(), end, tuple(path), kinds)
    return replace(successor, takeover=proof)


def with_history(manifest: Manifest, history: object) -> Manifest:
    """`manifest` with the chain in its file's `history`, all checked."""
    try:
        links = msgspec.convert(history, list[dict[str, Any]])
        proofs = [msgspec.convert(link, _Proof) if "checkpoint" in link else None for link in links]
    except msgspec.ValidationError as error:
        raise InputError(f"its history is malformed: {str(error)[:200]!a}") from None
    members = [*(Manifest.from_fields(link.get("manifest")) for link in links), manifest]
    if (latest := members[0]).succeeds:
        raise InputError("its history does not start with the election's first manifest")
    for proof, member in zip(proofs, members[1:], strict=True):
        latest = member.after(latest)
        if proof:
            entry, path = strict_base64(proof.entry), list(map(strict_base64, proof.path))
            latest = take_over(latest, proof.checkpoint.encode(), entry, path)
    return latest


def later_of(trusted: Manifest, shown: Manifest) -> Manifest:
    """Whichever knows of more handovers. If that is `shown`, it deserves the same trust.

    Raises `Invalid` if it is of another election, and `Fork` if the two chains part.
    """
    if shown is trusted:
        return trusted
    if shown.election_id != trusted.election_id:
        raise Invalid("the manifest that is shown is of another board")
    ours, theirs = trusted.chain, shown.chain
    for one, other in zip(ours, theirs, strict=False):
        if one.takeover and other.takeover and one.takeover.head != other.takeover.head:
            raise Fork(
                "the board has forked: it was handed over twice by the same peers. Keep both "
                f"checkpoints as evidence:\n\n{one.takeover.note.decode()}\n"
                f"{other.takeover.note.decode()}"
            )
    if len(theirs) <= len(ours):
        return trusted
    if not trusted.has_taken_over and theirs[len(ours)].board_id != trusted.board_id:
        raise Invalid("the board was handed to another successor than the manifest that you trust")
    return theirs[-1]
