"""`bb-mq replace-peer`: a whole handover, within one folder."""

import http.client
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import click

from bb_mq.board.writing.disk import lock_folder
from bb_mq.cli.options import folder_option, timeout_option
from bb_mq.cli.progress import say
from bb_mq.cli.rules import given_rules, show_warnings
from bb_mq.client.control import DEFAULT_TIMEOUT_SECONDS, close_period
from bb_mq.client.handover import describe_changes, hand_over
from bb_mq.deployment import Deployment
from bb_mq.deployment.addresses import Endpoint
from bb_mq.deployment.layout import ADDRESSES, MANIFEST
from bb_mq.deployment.peer_sets import write_approval
from bb_mq.deployment.replacement import Replacement
from bb_mq.errors import InputError, Refused, Unavailable
from bb_mq.formats.rules import Rules
from bb_mq.supervision import states, supervise
from bb_mq.supervision.health import Health
from bb_mq.supervision.moving import move_in
from bb_mq.supervision.supervisord import Supervisord

_APPROVED_PERIODS = 100_000  # so a schedule cannot outrun it; the approval is deleted at the end
_SIGNPOST_SECONDS = 4.0  # an idle client asks the old peers every two seconds
_PAUSE_SECONDS = 0.1
_WEB_SECONDS = 10.0


@click.command("replace-peer")
@click.argument("name")
@folder_option
@click.option(
    "--rules",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Other admission rules or rolls, for the same kinds. [default: the present ones]",
)
@timeout_option(DEFAULT_TIMEOUT_SECONDS, "How long each step may take.")
def replace_peer(name: str, folder: Path, rules: Path | None, timeout: float) -> None:
    """Hand a fleet made by `init` to peers with the same names and new keys.

    NAME need not run, nor have its key or its folder. Posting goes on meanwhile. If this is cut
    short, run it again.

    \b
    Examples:
      bb-mq replace-peer peer3
      bb-mq replace-peer peer1 --rules rules.toml
    """
    present = Deployment.open(folder)
    present.require_peers()
    present.peer(name)  # a wrong name or a missing key should show before anything changes
    present.operator_keys()
    replacement = Replacement(present.folder)
    with ExitStack() as stack:
        try:
            stack.callback(os.close, lock_folder(present.folder / "peers"))
        except Unavailable:
            raise Unavailable(f"replace-peer is running in {present.folder} already") from None
        given = stack.enter_context(given_rules(rules)) if rules else None
        if given and replacement.has_begun:
            _drop_other_rules(replacement, present, given[0])
        if replacement.has_begun:
            say("Carrying on with an earlier replace-peer.")
        if not replacement.is_moving:
            _prepare(replacement, present, name, given, timeout)
            _hand_over(replacement, present, name, timeout)
        say("Moving the new peers in, one at a time.")
        present.make_folders()
        with Supervisord(present.folder).exclusively():
            if replacement.has_begun:  # `up` may have finished the move meanwhile
                move_in(replacement, timeout)
        health = supervise.up(Deployment.open(folder), timeout)
    say(
        f"Replaced {name}: every peer has new keys, and the old secrets are erased. "
        f"{health.summary()}\nPosters and operators elsewhere that were not connected just now "
        f"need new copies of {MANIFEST} and {ADDRESSES}."
    )


def _drop_other_rules(replacement: Replacement, present: Deployment, rules: Rules) -> None:
    """Discard new peers that an earlier run made with other rules, unless they are approved.

    Once they are, the board may be theirs at any moment.
    """
    earlier = Deployment.open(replacement.folder).manifest
    if earlier.rules == rules:
        return
    if earlier.has_taken_over or present.approval_file.exists():
        raise InputError(
            "an earlier replace-peer, with other rules, is not finished. Run it without --rules, "
            "and then again with --rules"
        )
    _give_up(replacement, present)


def _prepare(
    replacement: Replacement,
    present: Deployment,
    name: str,
    given: tuple[Rules, Path] | None,
    timeout: float,
) -> None:
    """Have the old peers and the new ones run side by side."""
    replacement.check(present, given[0] if given else present.manifest.rules)
    manifest, unsure = present.manifest, supervise.not_counted_on(present, name)
    if not Supervisord(present.folder).answers():
        say("Starting the fleet.")
        supervise.start(present, timeout, unsure)
    present.make_folders()
    new = Deployment.open(replacement.folder) if replacement.has_begun else None
    health, with_board = Health.ask(present), present.current().manifest
    answers = list(filter(None, health.peers))
    if sum(status.final for status in answers) > manifest.tolerated:
        _give_up(replacement, present)
        raise Refused("the election has ended, so there is nothing to hand over")
    if with_board not in (manifest, new and new.manifest):
        _give_up(replacement, present)
        raise Refused(f"the peers of {present.folder} have handed the board to others")
    if new:
        replacement.set_name(name)
    else:
        out = health.in_state(states.NO_ANSWER, states.NO_STORE, *states.LOST_STORE)
        if len(manifest.peers) - len(out) < manifest.threshold:
            found = "; ".join(f"{health.name(i)}: {health.state(i)}" for i in sorted(out))
            raise Unavailable(
                f"a handover takes {manifest.threshold} of the {len(manifest.peers)} present "
                f"peers, and too few can sign ({found}). Nothing was changed; see `bb-mq status`"
            )
        say("Making the new peers.")
        replacement.begin(present, name, given)
        new = Deployment.open(replacement.folder)
    for line in describe_changes(manifest, new.manifest):
        say(f"  {line}")
    if given:
        show_warnings(new.manifest.rules)
    supervise.start(new, timeout)


def _hand_over(replacement: Replacement, present: Deployment, name: str, timeout: float) -> None:
    """Return once the new peers have published, and clients have had time to follow."""
    new = Deployment.open(replacement.folder)
    if not new.manifest.has_taken_over:
        published = max((s.published for s in Health.ask(present).peers if s), default=0)
        write_approval(present.approval_file, new.current(), published + _APPROVED_PERIODS)

        def lacks_the_board(health: Health, index: int) -> bool:
            return not (status := health.peers[index]) or status.published < published

        def get_ready() -> None:
            _wait_while(new, lacks_the_board, "lacks the board", timeout)
            if _is_web_of_first_release(present):
                say("Restarting the web worker, which runs the first release and cannot follow.")
                supervise.restart_web(present, timeout)

        hand_over(
            present,
            new.current(),
            replacing=[name],
            timeout_seconds=timeout,
            say=say,
            before_closing=get_ready,
        )
    leave_at = time.monotonic() + _SIGNPOST_SECONDS
    # The move stops each in turn, so all should be able to stand in.
    on_their_way = states.STANDING_BY, states.STARTING, states.CATCHING_UP
    health = _wait_while(new, lambda h, i: h.state(i) in on_their_way, "does not sign", timeout)
    new = Deployment.open(replacement.folder)  # its manifest now has the proof of the handover
    if not new.manifest.has_taken_over:
        raise Unavailable(f"the new peers have not taken over: `bb-mq status --dir {new.folder}`")
    if not any(status and status.published >= new.manifest.first_period for status in health.peers):
        say("Closing the new peers' first period.")
        close_period(new, timeout_seconds=timeout)
    time.sleep(max(0, leave_at - time.monotonic()))


def _wait_while(
    new: Deployment, is_behind: Callable[[Health, int], bool], what: str, timeout: float
) -> Health:
    give_up_at = time.monotonic() + timeout
    while True:
        health = Health.ask(new)
        if not (behind := [peer.name for peer in new.peers if is_behind(health, peer.index)]):
            return health
        if time.monotonic() >= give_up_at:
            raise Unavailable(
                f"after {timeout:g} s the new {behind[0]} still {what}. See `bb-mq status --dir "
                f"{new.folder}`, and then run replace-peer again"
            )
        time.sleep(_PAUSE_SECONDS)


def _give_up(replacement: Replacement, present: Deployment) -> None:
    """Remove new peers to which the board will not be handed."""
    if replacement.has_begun:
        supervise.down(replacement.folder)
        present.approval_file.unlink(missing_ok=True)
        replacement.remove()


def _is_web_of_first_release(present: Deployment) -> bool:
    """`restart` leaves the web worker alone, so it may not have been upgraded with the peers."""
    web = Endpoint(present.web.host, present.web.port).from_inside()
    connection = http.client.HTTPConnection(*web, timeout=_WEB_SECONDS)
    with closing(connection), suppress(OSError, http.client.HTTPException):
        connection.request("GET", "/v1/schedule")  # a route that the first release lacks
        return connection.getresponse().status == 404
    return False
