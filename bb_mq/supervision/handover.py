"""How far a handover has come, as `bb-mq status` tells it in the old folders and in the new."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from bb_mq.deployment import Deployment
from bb_mq.deployment.peer_sets import read_approval, read_peer_set
from bb_mq.errors import InputError
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.poster.handover_progress import HandoverProgress
from bb_mq.supervision import states
from bb_mq.supervision.health import Health, any_keys

PREPARING, ORDERED = "preparing", "ordered"


@dataclass(frozen=True)
class HandoverState:
    """Its fields are those of `handover` in `status --json`.

    `period` is the old peers' last, and `peers` has the new ones' addresses. Both come afterwards.
    """

    state: str
    successor: str
    waiting_for: list[str] = field(default_factory=list)
    approved_by: list[str] = field(default_factory=list)
    period: int | None = None
    peers: dict[str, str] | None = None

    def notes(self) -> list[str]:
        name = self.successor[:16]
        if self.peers is None:
            return [f"The handover to {name} waits for {each}." for each in self.waiting_for]
        where = ", ".join(f"{peer} at {address}" for peer, address in self.peers.items())
        return [f"The board was handed to {name} with period {self.period}: {where}."]


def handover_state(
    deployment: Deployment, health: Health, timeout_seconds: float | None
) -> HandoverState | None:
    """Of the handover that is being prepared, or else of the last one, if there is any."""
    if not health.manifest.has_taken_over:
        return _awaited(deployment, health.manifest, timeout_seconds)
    current = deployment.current()
    if current.manifest.handovers > health.manifest.handovers:
        return _finished(current)
    if health.successor:
        return _finished(health.successor)
    if successor := _approved(deployment, health):
        return _under_way(health, successor)
    if health.manifest.handovers:
        return _finished(PeerSet(health.manifest, health.addresses or current.addresses))
    return None


def _finished(successor: PeerSet) -> HandoverState:
    manifest, addresses = successor
    peers = {p.name: a.requests for p, a in zip(manifest.peers, addresses, strict=True)}
    period = manifest.first_period - 1
    return HandoverState(states.HANDED_OVER, manifest.board_id.hex(), period=period, peers=peers)


def _approved(deployment: Deployment, health: Health) -> Manifest | bytes | None:
    """The successor that we approve, or else the id of the one that most peers do."""
    with suppress(InputError):  # which the peer reports
        if approval := read_approval(deployment.approval_file, health.manifest):
            return approval[0].manifest
    counts = Counter(each.successor for each in health.handover_reports.values())
    return counts.most_common(1)[0][0] if counts else None


def _awaited(
    deployment: Deployment, successor: Manifest, timeout_seconds: float | None
) -> HandoverState:
    """A present peer answers a new one only once its organisation has approved."""
    try:
        predecessor = read_peer_set(deployment.predecessor_file)
    except InputError:
        predecessor = None
    if predecessor is None:
        waiting_for = [f"a sound {deployment.predecessor_file}, which the ceremony wrote"]
        return HandoverState(PREPARING, successor.board_id.hex(), waiting_for)
    return _under_way(Health.of(predecessor, any_keys(deployment), timeout_seconds), successor)


def _under_way(present: Health, successor: Manifest | bytes) -> HandoverState:
    assert present.reports
    progress = HandoverProgress(
        present.manifest, successor, present.reports, present.handover_reports, present.denied
    )
    state, waiting_for = PREPARING, progress.missing()
    if present.reports.has_ended():
        waiting_for = ["nothing, and cannot happen: the election has ended"]
    elif len(present.in_state(states.HANDED_OVER)) > present.manifest.tolerated:
        state, waiting_for = ORDERED, ["the new peers to copy the last period"]
    elif orders := progress.missing_orders():
        waiting_for.append(orders)
    elif not waiting_for:
        state, waiting_for = ORDERED, ["the last period to be published"]
    return HandoverState(state, progress.successor_id.hex(), waiting_for, progress.approved_by)
