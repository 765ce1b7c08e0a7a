"""The files that name another set of peers, around a handover. Each is public, and may be absent.

    approval.json                 the successor that this organisation approves, and until when
    predecessor.json              the peers from whom this deployment takes over
    peers/NAME/successor.json     to whom that peer has handed over
    successor.json                where this folder's clients last found the board

Each is an `addresses.json` that also holds its manifest, so the two change in one step.
"""

import os
from pathlib import Path

import orjson

from bb_mq.deployment.addresses import VERSION, addresses_in, write_addresses
from bb_mq.deployment.tables import Table
from bb_mq.errors import InputError
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.files import read_text
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import KIB, MAX_MANIFEST_BYTES

APPROVAL, PREDECESSOR, SUCCESSOR = "approval.json", "predecessor.json", "successor.json"
_TAKEOVER_BYTES = 16 * KIB  # more than the proof of a handover adds to a manifest


def read_peer_set(path: Path) -> PeerSet | None:
    return _peer_set(_table(path), path) if os.path.lexists(path) else None


def write_peer_set(path: Path, peers: PeerSet, **more: object) -> None:
    write_addresses(path, *peers, **more, manifest=orjson.loads(peers.manifest.encode()))


def read_approval(path: Path, present: Manifest) -> tuple[PeerSet, int] | None:
    """The successor of `present` that is approved, and the last period in which that holds."""
    if not os.path.lexists(path):
        return None
    manifest, addresses = _peer_set(table := _table(path), path)
    if not 0 < (last_period := table.need("last_period", int)) < 2**63:
        raise table.mistake("last_period", "must be a period")
    try:
        return PeerSet(checked_successor(manifest, present), addresses), last_period
    except InputError as error:
        raise InputError(f"{path} cannot be used: {error}") from None


def write_approval(path: Path, successor: PeerSet, last_period: int) -> None:
    write_peer_set(path, successor, last_period=last_period)


def checked_successor(manifest: Manifest, present: Manifest) -> Manifest:
    """Raises `InputError` unless the board can be handed from `present` to it."""
    successor = manifest.after(present)
    if len(successor.encode()) + _TAKEOVER_BYTES > MAX_MANIFEST_BYTES:
        raise InputError(f"with its history it would pass the limit of {MAX_MANIFEST_BYTES} bytes")
    return successor


def _table(path: Path) -> Table:
    return Table.from_json(read_text(path), path, VERSION, ["peers", "last_period", "manifest"])


def _peer_set(table: Table, path: Path) -> PeerSet:
    try:
        text = orjson.dumps(table.need("manifest", dict)).decode()
    except orjson.JSONEncodeError:
        raise table.mistake("manifest", "is nested too deeply") from None
    manifest = Manifest.parse(text, f"the manifest in {path}")
    return PeerSet(manifest, addresses_in(table, manifest))
