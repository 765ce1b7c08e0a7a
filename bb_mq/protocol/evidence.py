"""A file of evidence against a peer, and what it proves to somebody who has only the manifest."""

from typing import Any

import msgspec
import orjson

from bb_mq.errors import InputError, Invalid
from bb_mq.formats.checkpoint import Head
from bb_mq.formats.files import check_version
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import receipt_message
from bb_mq.protocol.outbox import Offence
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.statements import verify_statement

VERSION = 1
# For each offence: the kind of statement, the fields in which two of them agree, and the one in
# which they differ. With None that is any other. No honest peer signs such a pair.
_CONFLICTS: dict[str, tuple[type, tuple[str, ...], str | None]] = {
    "conflicting endorsements": (m.Endorsement, ("period", "number"), None),
    "conflicting records": (m.ViewChange, ("period",), "record"),
    "conflicting votes": (m.Vote, ("period", "view"), None),
    "conflicting commits": (m.Commit, ("period", "view"), None),
    "conflicting view changes": (m.ViewChange, ("period", "view"), None),
    "conflicting proposals": (m.Proposal, ("period", "view"), None),
    "conflicting checkpoints": (m.Cosignature, ("period",), None),
}
_BAD_SHARE = "bad share"


class _Statement(msgspec.Struct):
    signer: m.PeerIndex
    stamp: m.Number
    payload: str
    signature: str


class _File(msgspec.Struct):
    version: int
    board: str
    accused: str
    offence: str
    statements: list[_Statement]


def encode_evidence(manifest: Manifest, offence: Offence) -> bytes:
    statements = [
        _Statement(each.signer, each.stamp, each.payload.hex(), each.signature.hex())
        for each in offence.statements
    ]
    accused = manifest.peers[offence.peer].name
    file = _File(VERSION, manifest.board_id.hex(), accused, offence.offence, statements)
    return orjson.dumps(msgspec.to_builtins(file), option=orjson.OPT_INDENT_2)


def check_evidence(manifest: Manifest, text: str, name: str) -> str:
    """A sentence that says what the file proves. Raises `Invalid` if that is not what it claims."""
    file, statements = _parse(text, name)
    if file.board != manifest.board_id.hex():
        raise Invalid(f"{name} is about another board than this manifest's")
    accused = next((i for i, peer in enumerate(manifest.peers) if peer.name == file.accused), None)
    if accused is None:
        raise Invalid(f"{name} accuses {file.accused[:60]!r}, who is no peer of this board")
    bodies = []
    for number, signed in enumerate(statements, 1):
        if signed.signer != accused or not (verified := verify_statement(manifest, signed)):
            raise Invalid(f"{name} proves nothing: {file.accused} did not sign statement {number}")
        bodies.append(verified.body)
    if file.offence == _BAD_SHARE:
        proven = _bad_share(manifest, accused, bodies)
    elif file.offence in _CONFLICTS:
        proven = _conflict(file.offence, bodies, [each.payload for each in statements])
    else:
        raise Invalid(f"{name} claims an unknown offence, {file.offence[:60]!r}")
    if not proven:
        raise Invalid(f"{name} proves nothing: what {file.accused} signed is no {file.offence!r}")
    return f"{file.accused} signed {proven}"


def _parse(text: str, name: str) -> tuple[_File, list[m.Signed]]:
    try:
        fields = orjson.loads(text)
        if isinstance(fields, dict) and "offence" in fields:
            check_version(fields.get("version"), VERSION, name)
        file = msgspec.convert(fields, _File)
        return file, [
            m.Signed(s.signer, s.stamp, bytes.fromhex(s.payload), bytes.fromhex(s.signature))
            for s in file.statements
        ]
    except (ValueError, msgspec.ValidationError) as error:
        raise InputError(f"{name} is not a file of evidence: {str(error)[:200]}") from None


def _bad_share(manifest: Manifest, signer: int, bodies: list[Any]) -> str | None:
    match bodies:
        case [m.Share(period, size, root, share)]:
            if not manifest.shared_by(signer, receipt_message(manifest, period, size, root), share):
                return f"a share of a receipt for period {period} that does not verify"
        case [m.Cosignature(period, size, root, signature, share)]:
            head, key = Head(size, root), manifest.peers[signer].sign_key
            is_signed = manifest.signed_by(key, head.text(manifest), signature)
            if not (is_signed and manifest.shared_by(signer, head.group_message(manifest), share)):
                return f"a share of the checkpoint of period {period} that does not verify"
    return None


def _conflict(offence: str, bodies: list[Any], payloads: list[bytes]) -> str | None:
    kind, same, differing = _CONFLICTS[offence]
    if len(bodies) != 2 or not all(isinstance(body, kind) for body in bodies):
        return None
    first, second = bodies
    if differing:
        differ = getattr(first, differing) != getattr(second, differing)
    else:
        differ = payloads[0] != payloads[1]
    if not differ or any(getattr(first, field) != getattr(second, field) for field in same):
        return None
    where = ", ".join(f"{field} {getattr(first, field)}" for field in same)
    return f"two {offence} ({where})"
