"""`bb-mq handover`: giving the board to the peers of the next manifest."""

from contextlib import suppress
from pathlib import Path

import click

from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.cli.countdown import count_down
from bb_mq.cli.options import folder_option, timeout_option
from bb_mq.cli.progress import say
from bb_mq.cli.rules import show_warnings
from bb_mq.cli.succession import addresses_option, load_peer_set, require_other_ports
from bb_mq.client.control import DEFAULT_TIMEOUT_SECONDS
from bb_mq.client.handover import cautions, describe_changes, hand_over
from bb_mq.deployment import Deployment
from bb_mq.deployment.carry import carry_over
from bb_mq.deployment.peer_sets import checked_successor, read_approval, write_approval
from bb_mq.errors import Error, InputError, Refused
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.files import sync_folder
from bb_mq.formats.manifest import Manifest
from bb_mq.supervision.health import Health

_DAY_SECONDS = 86400
_MIN_PERIODS = 10


@click.group()
def handover() -> None:
    """Hand the board to other peers, or to the same ones with new keys.

    The next peers first hold a ceremony, with `ceremony start --succeeds`, and start. Then the
    present organisations approve their manifest, and an operator gives the order.

    \b
    Example:
      bb-mq handover carry board --dir next
      bb-mq handover approve successor/manifest.json --dir board
      bb-mq handover start successor/manifest.json --dir board
    """


@handover.command()
@click.argument("old", type=click.Path(path_type=Path))
@folder_option
def carry(old: Path, folder: Path) -> None:
    """Copy posters, operators, tokens and settings from OLD to your new folder.

    The new folder's lists become the same as the old one's. Ports, stores, buckets and validator
    pools are left out, since both folders run at once. Repeat it after any change in OLD.

    \b
    Example:
      bb-mq handover carry board --dir next
    """
    for line in carry_over(Deployment.open(old), Deployment.open(folder)):
        say(line)
    say("If the new peer runs already, `bb-mq restart` takes up the settings.")


@handover.command()
@click.argument("manifest", type=click.Path(path_type=Path), required=False)
@addresses_option
@click.option(
    "--last-period",
    type=click.IntRange(1, 2**62),
    metavar="N",
    help="The last period in which it holds. [default: a day from now, and at least ten periods]",
)
@click.option("--dry-run", is_flag=True, help="Show what would change, and approve nothing.")
@click.option("--withdraw", is_flag=True, help="Take the approval back. It needs no MANIFEST.")
@folder_option
def approve(
    manifest: Path | None,
    addresses: Path | None,
    last_period: int | None,
    dry_run: bool,
    withdraw: bool,
    folder: Path,
) -> None:
    """Give this organisation's consent to the successor in MANIFEST, and show what changes.

    After the handover, this only updates the addresses to which the old peer sends clients.

    \b
    Example:
      bb-mq handover approve successor/manifest.json
      bb-mq handover approve --withdraw
    """
    if withdraw and (dry_run or last_period or addresses):
        raise click.UsageError("--withdraw takes no other option")
    deployment = Deployment.open(folder)
    deployment.require_peers()
    if withdraw:
        _withdraw(deployment)
        return
    if manifest is None:
        raise click.UsageError("name the successor's MANIFEST, or give --withdraw")
    present, given = deployment.manifest, load_peer_set(manifest, addresses)
    if given.manifest == present:
        raise InputError(f"{manifest} is this folder's own. Approve it in a present peer's folder")
    try:
        successor = PeerSet(checked_successor(given.manifest, present), given.addresses)
    except InputError as error:
        raise InputError(f"{manifest} cannot take over from {deployment.folder}: {error}") from None
    if handed_to := _handed_to(deployment):
        _redirect(deployment, handed_to, successor, dry_run)
        return
    require_other_ports(successor.addresses, PeerSet(present, deployment.addresses))
    period = _open_period(deployment)
    if last_period is None:
        a_day = _DAY_SECONDS // deployment.schedule.typical_seconds if deployment.schedule else 0
        last_period = period + max(_MIN_PERIODS, a_day)
    elif last_period < period:
        raise InputError(f"--last-period {last_period} has passed: period {period} is open")
    click.echo("\n".join(describe_changes(present, successor.manifest)))
    for peer, address in zip(successor.manifest.peers, successor.addresses, strict=True):
        click.echo(f"  {peer.name} at {address.requests}")
    show_warnings(successor.manifest.rules)
    for caution in cautions(present):
        say(f"warning: {caution}")
    say("Compare the successor's id aloud with each of its organisations, to the last digit.")
    if dry_run:
        say("Nothing was approved.")
        return
    with suppress(InputError):  # a spoilt approval is simply replaced
        earlier = read_approval(deployment.approval_file, present)
        if earlier and earlier[0].manifest != successor.manifest:
            say(f"This replaces your approval of {earlier[0].manifest.board_id.hex()[:16]}.")
    write_approval(deployment.approval_file, successor, last_period)
    say(
        f"Approved until period {last_period} ends; period {period} is open. It takes "
        f"{present.threshold} peers' approval, and then an operator's `bb-mq handover start`."
    )


@handover.command()
@click.argument("manifest", type=click.Path(path_type=Path))
@addresses_option
@click.option(
    "--replacing",
    metavar="NAME",
    multiple=True,
    help="Go on although this present peer still runs the first release.",
)
@timeout_option(DEFAULT_TIMEOUT_SECONDS, "How long copying and handing over may take.")
@folder_option
def start(
    manifest: Path,
    addresses: Path | None,
    replacing: tuple[str, ...],
    timeout: float,
    folder: Path,
) -> None:
    """Order the handover to the successor in MANIFEST, and wait until its peers sign.

    It checks first, and says what is missing. It is safe to repeat. On a terminal it counts down
    ten seconds, in which Ctrl-C aborts.

    \b
    Example:
      bb-mq handover start successor/manifest.json
    """
    deployment, successor = Deployment.open(folder), load_peer_set(manifest, addresses)

    def before_closing() -> None:
        assert successor.manifest.previous
        for line in describe_changes(successor.manifest.previous, successor.manifest):
            say(line)
        count_down(f"This hands {successor.manifest.origin} over for good.", "Starting")

    try:
        hand_over(
            deployment,
            successor,
            replacing=replacing,
            timeout_seconds=timeout,
            say=say,
            before_closing=before_closing,
        )
    except KeyboardInterrupt:
        say("An order that was given may stand. See `bb-mq status`, or run this again.")
        raise


def _withdraw(deployment: Deployment) -> None:
    if handed_to := _handed_to(deployment):
        raise Refused(f"it is too late: period {handed_to.first_period - 1} handed the board over")
    try:
        deployment.approval_file.unlink()
    except FileNotFoundError:
        say("Nothing was approved here.")
        return
    sync_folder(deployment.folder)
    say("Withdrew the approval. A handover that is being decided already may still happen.")


def _redirect(
    deployment: Deployment, handed_to: Manifest, successor: PeerSet, dry_run: bool
) -> None:
    if handed_to != successor.manifest:
        raise Refused(f"the board was handed to another successor: {handed_to.board_id.hex()}")
    say(f"The board was already handed over, with period {handed_to.first_period - 1}.")
    if not dry_run:
        write_approval(deployment.approval_file, successor, handed_to.first_period - 1)
        where = ", ".join(address.requests for address in successor.addresses)
        say(f"Clients that come here are now sent to {where}.")


def _handed_to(deployment: Deployment) -> Manifest | None:
    """The manifest to which this folder's peers have handed the board, if they have."""
    known = [deployment.current().manifest, *(board.manifest for board in _boards(deployment))]
    later = (each.chain[deployment.manifest.handovers + 1 :] for each in known)
    return next((chain[0] for chain in later if chain), None)


def _open_period(deployment: Deployment) -> int:
    """The open period, as the peers report it or, while they are down, as our board shows."""
    reports = Health.ask(deployment).reports
    if reports and reports.has_ended():
        raise Refused("the election has ended, so there is nothing to hand over")
    periods = [board.period + 1 for board in _boards(deployment)]
    return max(reports.open_period() if reports else 0, deployment.manifest.first_period, *periods)


def _boards(deployment: Deployment) -> list[Board]:
    boards = []
    for peer in deployment.peers:
        with suppress(Error):  # it may have no period yet
            boards.append(Board.open(deployment.manifest, FolderSource(peer.board)))
    return boards
