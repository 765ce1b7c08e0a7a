"""`bb-mq recover`."""

import time
from pathlib import Path

import click

from bb_mq.cli.options import folder_option, timeout_option
from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.errors import Error, InputError, Unavailable
from bb_mq.formats.files import write_durably
from bb_mq.supervision import supervise
from bb_mq.supervision.health import Health
from bb_mq.supervision.states import DAMAGED_STORE, LOST_STORE, NO_ANSWER, RECOVERING, is_loaded

_ASK_SECONDS = 1.0
_POLL_SECONDS = 0.1


@click.command()
@click.argument("name", metavar="[PEER]", required=False)
@folder_option
@timeout_option(30.0, "How long to wait for the other peers' answers.")
def recover(name: str | None, folder: Path, timeout: float) -> None:
    """Bring back a peer whose store is empty, damaged or rolled back.

    The peer has forgotten what it signed, so it sits out every period in which it may have. It
    signs again by itself about three closes from now. PEER may be left out if only one needs this.

    \b
    Example:
      bb-mq recover peer2
    """
    deployment = Deployment.open(folder)
    deployment.require_peers()
    health = Health.ask(deployment, min(timeout, 2 * _ASK_SECONDS))
    peer = deployment.peer(name) if name else _peer_in_need(deployment, health)
    state = health.state(peer.index)
    if state == NO_ANSWER:
        raise Unavailable(f"{peer.name} does not answer; start it with `bb-mq up`")
    if state not in (*LOST_STORE, RECOVERING):
        raise Error(f"{peer.name} is {state} and has not lost its store: nothing was changed")
    if state != RECOVERING:
        write_durably(peer.recover_request, b"", mode=0o600)
    if state == DAMAGED_STORE and (aside := supervise.replace_unloadable_store(deployment, peer)):
        click.echo(f"Moved the damaged files to {aside}. Never put them back.", err=True)
    if not (period := _rejoining_period(deployment, peer, timeout)):
        click.echo(f"{peer.name} has recovered.", err=True)
        return
    closes = "" if deployment.schedule else " Each `bb-mq close` publishes one."
    click.echo(
        f"{peer.name} is recovering, and counts as failed until period {period} is published. "
        f"Then it signs again by itself.{closes}",
        err=True,
    )


def _peer_in_need(deployment: Deployment, health: Health) -> LocalPeer:
    if len(deployment.peers) == 1:
        return deployment.peers[0]
    in_need = [p for p in deployment.peers if p.index in health.in_state(*LOST_STORE, RECOVERING)]
    if len(in_need) != 1:
        states = "; ".join(f"{p.name}: {health.state(p.index)}" for p in deployment.peers)
        what = "name the peer to recover" if in_need else "no peer that answers has lost its store"
        raise InputError(f"{what} ({states})")
    return in_need[0]


def _rejoining_period(deployment: Deployment, peer: LocalPeer, timeout_seconds: float) -> int:
    """0 if it has rejoined already, as it does at once after the final close."""
    deadline = time.monotonic() + timeout_seconds
    while time.monotonic() < deadline:
        status = Health.ask(deployment, _ASK_SECONDS).peers[peer.index]
        if status and status.rejoins_after:
            return status.rejoins_after
        if status and is_loaded(status) and status.state not in (*LOST_STORE, RECOVERING):
            return 0
        time.sleep(_POLL_SECONDS)
    raise Unavailable(
        f"{peer.name} has not heard from {deployment.manifest.threshold} other peers yet, as "
        "recovery needs. It keeps asking, and `bb-mq status` shows how far it is"
    )
