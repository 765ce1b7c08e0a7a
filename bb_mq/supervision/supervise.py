"""Starting, stopping and restarting a deployment's programs."""

import shutil
import time
from collections.abc import Collection, Sequence
from pathlib import Path

from bb_mq.board.reading.bucket import Bucket
from bb_mq.deployment.layout import RUN, SETTINGS, Deployment, LocalPeer, locate
from bb_mq.deployment.ports import listen_fault
from bb_mq.deployment.replacement import Replacement
from bb_mq.errors import Error, InputError, Unavailable
from bb_mq.formats.keys import Keys
from bb_mq.supervision import states
from bb_mq.supervision.health import Health
from bb_mq.supervision.logs import cannot_load
from bb_mq.supervision.moving import move_in
from bb_mq.supervision.programs import WEB, Program, all_programs, programs_of
from bb_mq.supervision.readiness import Start
from bb_mq.supervision.supervisord import Process, Supervisord

DEFAULT_TIMEOUT_SECONDS = 120.0
_PATIENCE_SECONDS = 5  # for a peer that is not needed, or that waits for other organisations
_ASK_AGAIN_SECONDS = 0.2


def up(deployment: Deployment, timeout_seconds: float = DEFAULT_TIMEOUT_SECONDS) -> Health:
    """Start whatever is not running, and return once posts are accepted.

    An organisation cannot wait for that, since it depends on the others: its own programs must
    only have started. On a failure, what was started is stopped again.

    In the middle of `replace-peer` it starts the old peers and the new, or finishes their move.
    """
    replacement = Replacement(deployment.folder)
    if not replacement.has_begun:
        return start(deployment, timeout_seconds)
    if _finish_move(replacement, timeout_seconds):
        return start(Deployment.open(deployment.folder), timeout_seconds)
    old = start(deployment, timeout_seconds, not_counted_on(deployment, replacement.name))
    new = start(Deployment.open(replacement.folder), timeout_seconds)
    return new if new.manifest.has_taken_over else old


def _finish_move(replacement: Replacement, timeout_seconds: float) -> bool:
    """If `replace-peer` was moving the new peers in. True if none is under way afterwards."""
    (replacement.home / RUN).mkdir(mode=0o700, exist_ok=True)
    with Supervisord(replacement.home).exclusively():
        if replacement.is_moving:
            move_in(replacement, timeout_seconds)
        return not replacement.has_begun


def not_counted_on(deployment: Deployment, name: str) -> set[str]:
    """The peers that have lost their keys, and the one being replaced unless it is needed."""
    names = set()
    for peer in deployment.peers:
        try:
            peer.keys()
        except InputError:
            names.add(peer.name)
    return names | {name} if len(names) < deployment.manifest.tolerated else names


def start(deployment: Deployment, timeout_seconds: float, optional: Collection[str] = ()) -> Health:
    """As `up`, for one set of peers. Those that are `optional` may fail, and are not waited for."""
    _check_files(deployment, optional)
    deployment.make_folders()
    programs = [p for p in all_programs(deployment) if not (p.peer and p.peer.name in optional)]
    supervisord = Supervisord(deployment.folder)
    with supervisord.exclusively():
        was_up = supervisord.answers()
        if not was_up:
            _check_buckets(deployment)
            supervisord.shut_down()  # whatever a killed supervisord left behind
        before = _processes(deployment, supervisord) if was_up else {}
        stopped = [p for p in programs if not was_up or not before[p.name].pid]
        _check_ports(deployment, stopped)
        try:
            if was_up:
                supervisord.start(*(program.name for program in stopped))
            else:
                supervisord.launch(deployment)
            return Start(deployment, programs, before, timeout_seconds).finish(_PATIENCE_SECONDS)
        except BaseException:
            if was_up:
                supervisord.stop(*(program.name for program in stopped))
            else:
                supervisord.shut_down()
            raise


def down(deployment: Deployment | Path) -> bool:
    """Stop everything, and say whether anything ran. This works even with broken settings."""
    folder = locate(deployment) if isinstance(deployment, Path) else deployment.folder
    replacement = Replacement(folder)
    was_running = _shut_down(folder)  # first, since this waits for a move that is under way
    return (replacement.has_begun and _shut_down(replacement.folder)) or was_running


def _shut_down(folder: Path) -> bool:
    if not (folder / RUN).is_dir():
        return False
    supervisord = Supervisord(folder)
    with supervisord.exclusively():
        was_running = supervisord.anything_runs()
        supervisord.shut_down()
    return was_running


def restart_peer(deployment: Deployment, peer: LocalPeer, timeout_seconds: float) -> Health:
    """Restart a peer's programs once the board can spare it, and return when it is back."""
    _check_restartable(deployment)
    manifest = deployment.manifest
    deadline = time.monotonic() + min(timeout_seconds, _PATIENCE_SECONDS)
    while manifest.tolerated:
        health = Health.ask(deployment)
        is_idle = health.state(peer.index) in (states.STANDING_BY, states.HANDED_OVER)
        if is_idle or len(health.able - {peer.index}) >= manifest.threshold:
            break
        if time.monotonic() > deadline:
            # If the board has stopped anyway, a restart may be the cure.
            if health.spare < 0 and not (peer.index in health.able and health.may_still_work):
                break
            raise Unavailable(
                f"did not restart {peer.name}, which would stop the board. {health.summary()}"
            )
        time.sleep(_ASK_AGAIN_SECONDS)
    return _restart(deployment, programs_of(peer), timeout_seconds)


def replace_unloadable_store(deployment: Deployment, peer: LocalPeer) -> Path | None:
    """Give a peer whose embedded store cannot load an empty one. Returns where the old one went."""
    store, supervisord = Program("store", peer), Supervisord(deployment.folder)
    if not (peer.store_folder and cannot_load(store.log(deployment))):
        return None
    aside = peer.store_folder.with_name("store.damaged")
    with supervisord.exclusively():
        supervisord.stop(store.name)
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir(mode=0o700)
        for path in peer.store_folder.iterdir():  # the folder itself may be a mount point
            if path.name != "lost+found":
                shutil.move(path, aside)
        supervisord.start(store.name)
    return aside


def restart_web(deployment: Deployment, timeout_seconds: float) -> None:
    _check_restartable(deployment)
    _restart(deployment, [WEB], timeout_seconds)


def _check_restartable(deployment: Deployment) -> None:
    replacement = Replacement(deployment.folder)
    if replacement.is_moving:
        raise Unavailable("new peers are moving into this folder; `bb-mq up` finishes that")
    is_replacing = replacement.has_begun
    _check_files(deployment, not_counted_on(deployment, replacement.name) if is_replacing else ())
    _processes(deployment, Supervisord(deployment.folder))


def _restart(deployment: Deployment, programs: list[Program], timeout_seconds: float) -> Health:
    supervisord = Supervisord(deployment.folder)
    with supervisord.exclusively():
        supervisord.stop_programs(programs)
        before = supervisord.processes()
        deployment.make_folders()
        _check_ports(deployment, programs)
        supervisord.start(*(program.name for program in programs))
        return Start(deployment, programs, before, timeout_seconds).finish(timeout_seconds)


def _processes(deployment: Deployment, supervisord: Supervisord) -> dict[str, Process]:
    processes = supervisord.processes()
    if changed := processes.keys() ^ {program.name for program in all_programs(deployment)}:
        raise InputError(
            f"{SETTINGS} now adds or removes {', '.join(sorted(changed))}: "
            "run `bb-mq down`, then `bb-mq up`"
        )
    return processes


def _check_files(deployment: Deployment, optional: Collection[str]) -> None:
    """Find now what would stop a worker later."""
    deployment.require_peers()
    deployment.access()
    if deployment.web.poster_key:
        try:
            Keys.load(deployment.web.poster_key)
        except InputError as error:
            raise InputError(f"{SETTINGS}: 'web.poster_key' is wrong: {error}") from None
    for peer in deployment.peers:
        if peer.name not in optional:
            try:
                peer.keys()
            except InputError as error:
                raise InputError(f"{error}. {states.LOST_KEY_ADVICE}") from None
        for name in ("ca_file", "cert_file", "key_file"):
            if (path := getattr(peer.store, name)) and not path.is_file():
                raise InputError(f"{SETTINGS}: 'peers.{peer.name}.store_{name}': no file {path}")


def _check_buckets(deployment: Deployment) -> None:
    """The uploaders will inherit our environment. Whether a bucket answers is no reason to stop."""
    for peer in deployment.peers:
        if peer.publish_to:
            try:
                Bucket(peer.publish_to, writable=True)
            except InputError as error:
                raise InputError(f"{SETTINGS}: 'peers.{peer.name}.publish_to': {error}") from None


def _check_ports(deployment: Deployment, programs: Sequence[Program]) -> None:
    """Check that our ports are free, or another fleet's answers might be taken for our own."""
    for program in programs:
        for endpoint in program.endpoints(deployment):
            if fault := listen_fault(endpoint):
                raise Error(f"{program.name} failed: {fault}")
