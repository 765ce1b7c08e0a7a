"""The one place where a peer signs statements and checks those of others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, Generic, TypeVar

from bb_mq.errors import Invalid
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.tags import tag
from bb_mq.limits import MAX_REMEMBERED_STATEMENTS
from bb_mq.protocol.outbox import LASTING, Offence, Outbox
from bb_mq.protocol.wire.messages import (
    Endorsement,
    Share,
    Signed,
    StampProof,
    Statement,
    decode_statement,
    decoder,
    encode,
)

S = TypeVar("S", bound=Statement)
S_co = TypeVar("S_co", bound=Statement, covariant=True)
_STAMP, _OTHERS_STAMP, _OFFENCE = b"stamp", b"witness:", b"offence:"
_TAG = tag("statement")
_decode_proof, _decode_offence = decoder(StampProof), decoder(Offence)


@dataclass(frozen=True, slots=True)
class Verified(Generic[S_co]):
    """A statement whose signature has been checked. Nothing checks it again."""

    signer: int
    body: S_co
    signed: Signed


def statement_message(manifest: Manifest, signer: int, stamp: int, digest: bytes) -> bytes:
    return _TAG + manifest.board_id + bytes([signer]) + stamp.to_bytes(8) + digest


def verify_statement(manifest: Manifest, signed: Signed) -> Verified[Statement] | None:
    if not _is_signed(manifest, signed.signer, _proof_of(signed)):
        return None
    try:
        return Verified(signed.signer, decode_statement(signed.payload), signed)
    except Invalid:
        return None


def already_verified(signed: Signed) -> Verified[Any]:
    """A statement from our own store, or from inside one that was checked in depth."""
    return Verified(signed.signer, decode_statement(signed.payload), signed)


class Notary:
    def __init__(
        self, manifest: Manifest, me: int, keys: Keys, outbox: Outbox, stored: Mapping[bytes, bytes]
    ) -> None:
        self._manifest, self._me, self._keys, self._outbox = manifest, me, keys, outbox
        self.stamp = int.from_bytes(stored.get(_STAMP, b""))
        self._opened: dict[Signed, Verified[Statement]] = {}
        self._newest: list[StampProof | Signed | None] = [None] * len(manifest.peers)
        self.offences: dict[tuple[int, str], Offence] = {}
        for name, value in sorted(stored.items()):
            if name.startswith(_OTHERS_STAMP):
                self._newest[name[-1]] = _decode_proof(value)
            elif name.startswith(_OFFENCE):
                offence = _decode_offence(value)
                self.offences[offence.peer, offence.offence] = offence

    def sign(self, body: S) -> Verified[S]:
        """The caller stores the result in this same turn. Shares alone are never stored."""
        if not isinstance(body, Share):
            self.set_stamp(self.stamp + 1)
        payload = encode(body)
        message = statement_message(self._manifest, self._me, self.stamp, sha256(payload).digest())
        signed = Signed(self._me, self.stamp, payload, self._keys.sign(message))
        return Verified(self._me, body, signed)

    def set_stamp(self, stamp: int) -> None:
        self.stamp = stamp
        self._outbox.put(LASTING, _STAMP, stamp.to_bytes(8))

    def open_any(self, signed: Signed) -> Verified[Statement] | None:
        if known := self._opened.get(signed):
            return known
        verified = verify_statement(self._manifest, signed)
        if verified is None:
            return None
        self.note_stamp(signed)
        if not isinstance(verified.body, Endorsement):  # the rest come again with each heartbeat
            if len(self._opened) >= MAX_REMEMBERED_STATEMENTS:
                self._opened.clear()
            self._opened[signed] = verified
        return verified

    def open(self, signed: Signed, kind: type[S]) -> Verified[S] | None:
        verified: Any = self.open_any(signed)
        return verified if verified and isinstance(verified.body, kind) else None

    def open_quorum(self, statements: Sequence[Signed], kind: type[S]) -> list[Verified[S]] | None:
        """Exactly t statements of this kind, by t different peers."""
        if not len({s.signer for s in statements}) == len(statements) == self._manifest.threshold:
            return None
        opened = [verified for s in statements if (verified := self.open(s, kind))]
        return opened if len(opened) == len(statements) else None

    def open_certificate(self, statements: Sequence[Signed], kind: type[S]) -> S | None:
        """What t different peers all said."""
        opened = self.open_quorum(statements, kind)
        if opened and all(each.body == opened[0].body for each in opened):
            return opened[0].body
        return None

    def note_stamp(self, signed: Signed) -> None:
        """Remember a peer's newest statement, to show it if its store ever forgets."""
        known = self._newest[signed.signer]
        if signed.signer != self._me and (known is None or signed.stamp > known.stamp):
            self._newest[signed.signer] = signed

    def save_stamp(self, signed: Signed) -> None:
        """For a statement that is not stored. Only its signer uses a proof, and checks it."""
        self.note_stamp(signed)
        self._save_stamp(signed.signer)

    def save_stamps(self) -> tuple[StampProof | None, ...]:
        """One for each peer, which goes with the next commit."""
        return tuple(map(self._save_stamp, range(len(self._newest))))

    def has_forgotten(self, proof: StampProof) -> bool:
        """Whether this is our own signature, from a future that our store does not know."""
        return proof.stamp > self.stamp and _is_signed(self._manifest, self._me, proof)

    def accuse(self, offence: str, *statements: Signed) -> None:
        """Keep the first proof of each offence by each peer."""
        peer = statements[0].signer
        if (peer, offence) not in self.offences:
            proof = self.offences[peer, offence] = Offence(peer, offence, statements)
            self._outbox.put(LASTING, _OFFENCE + bytes([peer]) + offence.encode(), encode(proof))
            self._outbox.output.offences.append(proof)

    def _save_stamp(self, peer: int) -> StampProof | None:
        proof = self._newest[peer]
        if isinstance(proof, Signed):  # a whole statement, until it is saved
            proof = self._newest[peer] = _proof_of(proof)
            self._outbox.put_later(LASTING, _OTHERS_STAMP + bytes([peer]), encode(proof))
        return proof


def _proof_of(signed: Signed) -> StampProof:
    return StampProof(signed.stamp, sha256(signed.payload).digest(), signed.signature)


def _is_signed(manifest: Manifest, signer: int, proof: StampProof) -> bool:
    if signer >= len(manifest.peers):
        return False
    message = statement_message(manifest, signer, proof.stamp, proof.digest)
    return manifest.signed_by(manifest.peers[signer].sign_key, message, proof.signature)
