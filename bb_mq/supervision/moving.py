"""The last step of `replace-peer`: the new peers move into the folder, one at a time.

The folder's supervisord and its web worker stay up, and the other peers go on signing.
"""

from bb_mq.deployment.layout import Deployment
from bb_mq.deployment.replacement import Replacement
from bb_mq.supervision.programs import VALIDATORS, all_programs, configure, programs_of
from bb_mq.supervision.readiness import Start
from bb_mq.supervision.supervisord import Supervisord


def move_in(replacement: Replacement, timeout_seconds: float) -> None:
    """Begin or finish the move. The caller holds `Supervisord.exclusively` for our folder."""
    ours, theirs = Supervisord(replacement.home), Supervisord(replacement.folder)
    if is_up := ours.answers():
        old = Deployment.open(replacement.home).peers
        ours.stop_programs([p for o in old if not replacement.has_moved(o) for p in programs_of(o)])
    else:
        ours.shut_down()  # whatever a killed supervisord left behind
    if not (is_up and theirs.answers()):
        theirs.shut_down()
    replacement.begin_moving()
    deployment = Deployment.open(replacement.home)
    deployment.make_folders()
    if is_up:
        _update_validators(deployment, ours)
    for peer in deployment.peers:
        programs, is_new = programs_of(peer), not replacement.has_moved(peer)
        if is_new:
            for supervisord in (ours, theirs):
                if supervisord.answers():
                    supervisord.stop_programs(programs)
            replacement.move(peer, deployment.manifest.handovers)
        if is_up:
            before = ours.processes()
            ours.start(*(program.name for program in programs))
            if is_new:  # so one that cannot start stops the move only once
                Start(deployment, programs, before, timeout_seconds).finish(timeout_seconds)
    theirs.shut_down()
    replacement.remove()


def _update_validators(deployment: Deployment, supervisord: Supervisord) -> None:
    """New rules may name the board's first validator, or drop its last."""
    if supervisord.processes().keys() != {program.name for program in all_programs(deployment)}:
        configure(deployment)
        supervisord.reload_group(VALIDATORS)
