"""The rolls on local peers' boards, read so that their publishers hear of any damage."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from bb_mq.admission.roll import Roll
from bb_mq.board.layout import pinned_path
from bb_mq.deployment import LocalPeer
from bb_mq.formats.admission import RollPin
from bb_mq.formats.manifest import Manifest
from bb_mq.supervision.suspects import Suspects


def open_rolls(manifest: Manifest, peers: Sequence[LocalPeer]) -> dict[str, Roll]:
    """By kind. Each is read from the first of these peers that has a sound copy."""
    by_pin = {pin: open_roll(pin, peers) for pin in set(manifest.rules.rolls.values())}
    return {kind: by_pin[pin] for kind, pin in manifest.rules.rolls.items()}


def open_roll(pin: RollPin, peers: Sequence[LocalPeer]) -> Roll:
    owners = {peer.board / pinned_path(pin.sha256): peer for peer in peers}
    cache = peers[0].roll_index if peers else None
    roll = Roll(pin, list(owners), cache, partial(_report, owners))
    roll.open()
    return roll


def _report(owners: dict[Path, LocalPeer], damaged: Path) -> None:
    Suspects(owners[damaged].suspects).add(pinned_path(damaged.name))
