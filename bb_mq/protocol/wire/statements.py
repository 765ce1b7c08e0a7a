"""The signature on a peer's statement, which peers and posters check alike."""

from hashlib import sha256
from typing import Any

from msgspec import Struct

from bb_mq.errors import Invalid
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.tags import tag
from bb_mq.protocol.wire.messages import Signed, StampProof, Statement, decode_statement

_TAG = tag("statement")


class Verified[S: Statement](Struct, frozen=True):
    """A statement whose signature has been checked. Nothing checks it again."""

    signer: int
    body: S
    signed: Signed


def statement_message(manifest: Manifest, signer: int, stamp: int, digest: bytes) -> bytes:
    """What a peer signs. `digest` is the hash of the statement's payload."""
    return _TAG + manifest.board_id + bytes([signer]) + stamp.to_bytes(8) + digest


def verify_statement(manifest: Manifest, signed: Signed) -> Verified[Statement] | None:
    if not is_signed_by(manifest, signed.signer, proof_of(signed)):
        return None
    try:
        return Verified(signed.signer, decode_statement(signed.payload), signed)
    except Invalid:
        return None


def already_verified(signed: Signed) -> Verified[Any]:
    """For a statement from our own store, or from inside one whose parts have all been checked."""
    return Verified(signed.signer, decode_statement(signed.payload), signed)


def proof_of(signed: Signed) -> StampProof:
    return StampProof(signed.stamp, sha256(signed.payload).digest(), signed.signature)


def is_signed_by(manifest: Manifest, signer: int, proof: StampProof) -> bool:
    if signer >= len(manifest.peers):
        return False
    message = statement_message(manifest, signer, proof.stamp, proof.digest)
    return manifest.signed_by(manifest.peers[signer].sign_key, message, proof.signature)
