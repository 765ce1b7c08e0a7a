"""`bb-mq up`, `down` and `restart`."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from bb_mq.cli.options import folder_option, timeout_option
from bb_mq.deployment import Deployment
from bb_mq.deployment.layout import locate
from bb_mq.deployment.replacement import Replacement
from bb_mq.supervision import supervise
from bb_mq.supervision.states import HANDED_OVER
from bb_mq.web.wording import Wording


@click.command()
@folder_option
@timeout_option(supervise.DEFAULT_TIMEOUT_SECONDS, "How long the programs may take to start.")
def up(folder: Path, timeout: float) -> None:
    """Start the fleet under supervisord, and return once it accepts posts.

    An organisation's peer starts even if the others are not up yet. If a program fails, this says
    which and why, and stops all that it started.

    \b
    Example:
      bb-mq up --dir election
    """
    deployment = Deployment.open(folder)
    _warn_of_rules(deployment)
    _check_wording(deployment)  # to name a mistake before anything starts
    with _interrupted_by_sigterm():
        health = supervise.up(deployment, timeout)
    for peer in deployment.peers:
        is_retired = health.state(peer.index) == HANDED_OVER
        for fault in health.faults(peer.index):
            click.echo(fault if is_retired else f"warning: {fault}", err=True)
    click.echo(f"{health.summary()}\nThe board's page is at {deployment.web.url}", err=True)
    _note_replacement(folder)


@click.command()
@folder_option
def down(folder: Path) -> None:
    """Stop the fleet. Nothing is lost, and `up` carries on from here.

    \b
    Example:
      bb-mq down --dir election
    """
    was_running = supervise.down(folder)
    click.echo("Stopped." if was_running else "Nothing was running.", err=True)
    _note_replacement(folder)


@click.command()
@click.argument("names", metavar="[PEER|web]...", nargs=-1)
@folder_option
@timeout_option(supervise.DEFAULT_TIMEOUT_SECONDS, "How long each may take to come back.")
def restart(names: tuple[str, ...], folder: Path, timeout: float) -> None:
    """Restart this folder's peers one at a time, so that no post fails.

    It refuses to stop a peer that the board cannot spare. The web worker has no stand-in, so it
    restarts only when it is named.

    \b
    Examples:
      bb-mq restart
      bb-mq restart peer2 web
    """
    deployment = Deployment.open(folder)
    deployment.require_peers()
    _warn_of_rules(deployment)
    if "web" in names:
        _check_wording(deployment)  # so that a mistake leaves the old page up
    peers = [deployment.peer(n) for n in names if n != "web"] if names else deployment.peers
    if peers and not deployment.manifest.tolerated and deployment.has_board():
        click.echo("warning: every peer must sign, so posts wait while one restarts.", err=True)
    for peer in peers:
        health = supervise.restart_peer(deployment, peer, timeout)
        click.echo(" ".join([f"Restarted {peer.name}.", *health.faults(peer.index)]), err=True)
    if "web" in names:
        supervise.restart_web(deployment, timeout)
        click.echo("Restarted the web worker.", err=True)


def _note_replacement(folder: Path) -> None:
    for note in Replacement(locate(folder)).notes():
        click.echo(note, err=True)


def _check_wording(deployment: Deployment) -> None:
    Wording.load(deployment.web.presentation).check_kinds(deployment.manifest.rules.kinds)


def _warn_of_rules(deployment: Deployment) -> None:
    """`init` warns too, but it did not in the first release, whose boards are upgraded in place."""
    if warning := deployment.manifest.rules.warning():
        click.echo(f"warning: {warning}", err=True)


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that a start which is cut short cleans up."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
