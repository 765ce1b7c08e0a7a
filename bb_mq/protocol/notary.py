"""The one place where a peer signs statements and checks those of others.

Each statement carries a *stamp*, which counts the statements that its signer has stored. Peers
show each other the highest stamp that they have seen, so a peer whose store has been rolled back
finds out: see `recovery.py`.
"""

from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any

from bb_mq.errors import Invalid
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_REMEMBERED_STATEMENT_BYTES
from bb_mq.protocol.meter import BYTE_SECONDS, ROW_SECONDS, SIGNATURE_SECONDS, Meter
from bb_mq.protocol.outbox import LASTING, Offence, Outbox
from bb_mq.protocol.wire.messages import (
    Share,
    Signed,
    StampProof,
    Statement,
    decoder,
    encode,
)
from bb_mq.protocol.wire.statements import (
    Verified,
    already_verified,
    is_signed_by,
    proof_of,
    statement_message,
)

_STAMP, _OTHERS_STAMP, _OFFENCE = b"stamp", b"witness:", b"offence:"
_OVERHEAD_BYTES = 1024  # the objects round a remembered statement
_decode_proof, _decode_offence = decoder(StampProof), decoder(Offence)


class Notary:
    def __init__(
        self,
        manifest: Manifest,
        me: int,
        keys: Keys,
        outbox: Outbox,
        meter: Meter,
        stored: Mapping[bytes, bytes],
    ) -> None:
        self._manifest, self._me, self._keys, self._outbox = manifest, me, keys, outbox
        self._meter = meter
        self.stamp = int.from_bytes(stored.get(_STAMP, b""))
        self._opened: dict[Signed, Verified[Statement]] = {}
        self._opened_bytes = 0
        self._newest: list[StampProof | Signed | None] = [None] * len(manifest.peers)
        self.offences: dict[tuple[int, str], Offence] = {}
        for name, value in sorted(stored.items()):
            if name.startswith(_OTHERS_STAMP):
                self._newest[name[-1]] = _decode_proof(value)
            elif name.startswith(_OFFENCE):
                offence = _decode_offence(value)
                self.offences[offence.peer, offence.offence] = offence

    def sign[S: Statement](self, body: S) -> Verified[S]:
        """The caller must store the result in this same turn, unless it is a share.

        A share follows from stored endorsements, so it is not stored and takes no new stamp.
        """
        if not isinstance(body, Share):
            self.set_stamp(self.stamp + 1)
        payload = encode(body)
        message = statement_message(self._manifest, self._me, self.stamp, sha256(payload).digest())
        signed = Signed(self._me, self.stamp, payload, self._keys.sign(message))
        return Verified(self._me, body, signed)

    def set_stamp(self, stamp: int) -> None:
        self.stamp = stamp
        self._outbox.put(LASTING, _STAMP, stamp.to_bytes(8))

    def verify(self, signed: Signed) -> bool:
        """Check a statement's signature, at the cost of whoever sent it."""
        self._meter.spend(SIGNATURE_SECONDS + len(signed.payload) * BYTE_SECONDS)
        if sound := is_signed_by(self._manifest, signed.signer, proof_of(signed)):
            self.note_stamp(signed)
        return sound

    def open_any(self, signed: Signed) -> Verified[Statement] | None:
        """Check a statement's signature and decode it. None if either fails.

        Statements come again with each heartbeat, so the latest are remembered.
        """
        self._meter.spend(ROW_SECONDS + len(signed.payload) * BYTE_SECONDS)
        if known := self._opened.get(signed):
            return known
        if not self.verify(signed):
            return None
        try:
            verified = already_verified(signed)
        except Invalid:
            return None
        self._opened_bytes += len(signed.payload) + _OVERHEAD_BYTES
        if self._opened_bytes > MAX_REMEMBERED_STATEMENT_BYTES:
            self._opened, self._opened_bytes = {}, 0
        self._opened[signed] = verified
        return verified

    def open[S: Statement](self, signed: Signed, kind: type[S]) -> Verified[S] | None:
        verified: Any = self.open_any(signed)
        return verified if verified and isinstance(verified.body, kind) else None

    def open_quorum[S: Statement](
        self, statements: Sequence[Signed], kind: type[S]
    ) -> list[Verified[S]] | None:
        """Exactly t statements of this kind, by t different peers."""
        if not len({s.signer for s in statements}) == len(statements) == self._manifest.threshold:
            return None
        opened = [verified for s in statements if (verified := self.open(s, kind))]
        return opened if len(opened) == len(statements) else None

    def open_certificate[S: Statement](
        self, statements: Sequence[Signed], kind: type[S]
    ) -> S | None:
        """The statement that t different peers all made here, or None if they did not."""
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
        """Store the stamp of a statement that is not itself stored.

        The statement need not have been checked: only its signer acts on the stamp, and checks it.
        """
        self.note_stamp(signed)
        self._save_stamp(signed.signer)

    def save_stamps(self) -> tuple[StampProof | None, ...]:
        """Store each peer's newest stamp with the next commit, and return them for a heartbeat."""
        return tuple(map(self._save_stamp, range(len(self._newest))))

    def has_forgotten(self, proof: StampProof) -> bool:
        """Whether this is our own signature, from a future that our store does not know."""
        if proof.stamp <= self.stamp:
            return False
        self._meter.spend(SIGNATURE_SECONDS)
        return is_signed_by(self._manifest, self._me, proof)

    def accuse(self, offence: str, *statements: Signed) -> None:
        """Keep the first proof of each offence by each peer."""
        peer = statements[0].signer
        if (peer, offence) not in self.offences:
            proof = self.offences[peer, offence] = Offence(peer, offence, statements)
            self._outbox.put(LASTING, _OFFENCE + bytes([peer]) + offence.encode(), encode(proof))
            self._outbox.output.offences.append(proof)

    def _save_stamp(self, peer: int) -> StampProof | None:
        proof = self._newest[peer]
        if isinstance(proof, Signed):  # kept whole until now, so that most are never hashed again
            proof = self._newest[peer] = proof_of(proof)
            self._outbox.put_later(LASTING, _OTHERS_STAMP + bytes([peer]), encode(proof))
        return proof
