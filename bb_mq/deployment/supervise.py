"""Starting, stopping and restarting a deployment's programs, and knowing when they are ready."""

import http.client
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from bb_mq.deployment.addresses import Endpoint
from bb_mq.deployment.health import LOST_STORE, Health
from bb_mq.deployment.layout import RUN, SETTINGS, Deployment, LocalPeer, locate
from bb_mq.deployment.logs import last_words
from bb_mq.deployment.ports import listen_fault
from bb_mq.deployment.programs import WEB, Program, all_programs, programs_of
from bb_mq.deployment.supervisord import POLL_SECONDS, Process, Supervisord
from bb_mq.errors import Error, InputError, Unavailable
from bb_mq.formats.keys import Keys

DEFAULT_TIMEOUT_SECONDS = 120.0
_ASK_SECONDS = 0.5
_PATIENCE_SECONDS = 5  # for a peer that is not needed, or that waits for other organisations


def up(deployment: Deployment, timeout_seconds: float = DEFAULT_TIMEOUT_SECONDS) -> Health:
    """Start whatever is not running, and return once posts are accepted.

    An organisation cannot wait for that, since it depends on the others: its own programs must
    only have started. On a failure, what was started is stopped again.
    """
    _check_files(deployment)
    deployment.make_folders()
    supervisord = Supervisord(deployment.folder)
    with supervisord.exclusively():
        was_up = supervisord.answers()
        if not was_up:
            supervisord.shut_down()  # whatever a killed supervisord left behind
        before = _processes(deployment, supervisord) if was_up else {}
        stopped = [p for p in all_programs(deployment) if not was_up or not before[p.name].pid]
        _check_ports(deployment, stopped)
        try:
            if was_up:
                supervisord.start(*(program.name for program in stopped))
            else:
                supervisord.launch(deployment)
            return _Start(deployment, all_programs(deployment), before, timeout_seconds).finish()
        except BaseException:
            if was_up:
                supervisord.stop(*(program.name for program in stopped))
            else:
                supervisord.shut_down()
            raise


def down(deployment: Deployment | Path) -> bool:
    """Stop everything, and say whether anything ran. A folder will do, whatever its settings."""
    folder = locate(deployment) if isinstance(deployment, Path) else deployment.folder
    if not (folder / RUN).is_dir():
        return False
    supervisord = Supervisord(folder)
    with supervisord.exclusively():
        was_running = supervisord.anything_runs()
        supervisord.shut_down()
    return was_running


def restart_peer(deployment: Deployment, peer: LocalPeer, timeout_seconds: float) -> Health:
    """Restart a peer's programs once the board can spare it, and return when it is back."""
    _restartable(deployment)
    deadline = time.monotonic() + min(timeout_seconds, _PATIENCE_SECONDS)
    while True:
        health = Health.ask(deployment, 2 * _ASK_SECONDS)
        # A board that tolerates no failure, or has stopped anyway, gains nothing by waiting.
        if health.spare or health.state(peer.index) != "signing" or not health.manifest.tolerated:
            return _restart(deployment, programs_of(peer), timeout_seconds)
        if time.monotonic() > deadline:
            raise Unavailable(
                f"did not restart {peer.name}, which would stop the board. {health.summary()}"
            )
        time.sleep(POLL_SECONDS)


def restart_web(deployment: Deployment, timeout_seconds: float) -> None:
    _restartable(deployment)
    _restart(deployment, [WEB], timeout_seconds)


def _restartable(deployment: Deployment) -> None:
    _check_files(deployment)
    _processes(deployment, Supervisord(deployment.folder))


def _restart(deployment: Deployment, programs: list[Program], timeout_seconds: float) -> Health:
    supervisord = Supervisord(deployment.folder)
    with supervisord.exclusively():
        for group in ("workers", "stores"):
            supervisord.stop(*(program.name for program in programs if program.group == group))
        before = supervisord.processes()
        deployment.make_folders()
        supervisord.start(*(program.name for program in programs))
        return _Start(deployment, programs, before, timeout_seconds).finish()


def _processes(deployment: Deployment, supervisord: Supervisord) -> dict[str, Process]:
    processes = supervisord.processes()
    if changed := processes.keys() ^ {program.name for program in all_programs(deployment)}:
        raise InputError(
            f"{SETTINGS} now adds or removes {', '.join(sorted(changed))}: "
            "run `bb-mq down`, then `bb-mq up`"
        )
    return processes


def _check_files(deployment: Deployment) -> None:
    """Find now what would stop a worker later."""
    deployment.require_peers()
    deployment.access()
    if deployment.web.poster_key:
        try:
            Keys.load(deployment.web.poster_key)
        except InputError as error:
            raise InputError(f"{SETTINGS}: 'web.poster_key' is wrong: {error}") from None
    for peer in deployment.peers:
        peer.keys()
        for name in ("ca_file", "cert_file", "key_file"):
            if (path := getattr(peer.store, name)) and not path.is_file():
                raise InputError(f"{SETTINGS}: 'peers.{peer.name}.store_{name}': no file {path}")


def _check_ports(deployment: Deployment, programs: Sequence[Program]) -> None:
    """Otherwise whoever holds a port, such as a copy of this fleet, might answer in our place."""
    for program in programs:
        for endpoint in program.endpoints(deployment):
            if fault := listen_fault(endpoint):
                raise Error(f"{program.name} failed: {fault}")


class _Start:
    """Watches programs that were just started, until they are ready or one has failed."""

    def __init__(
        self,
        deployment: Deployment,
        programs: list[Program],
        before: dict[str, Process],
        timeout_seconds: float,
    ) -> None:
        self._deployment = deployment
        self._programs = programs
        self._before = before
        self._pids: dict[str, int] = {}
        self._timeout_seconds = timeout_seconds
        self._deadline = time.monotonic() + timeout_seconds
        self._peers = [p for p in programs if p.job == "peer"]

    def finish(self) -> Health:
        self._wait(self._not_listening)
        patience = None
        while True:
            health = Health.ask(self._deployment, _ASK_SECONDS)
            waiting = self._peers_in(health, "no answer")
            if not waiting:
                patience = patience or time.monotonic() + _PATIENCE_SECONDS
                waiting = self._not_signing(health, patient=time.monotonic() < patience)
            self._check(waiting)
            if not waiting:
                return health
            time.sleep(POLL_SECONDS)

    def _wait(self, pending: Callable[[], list[Program]]) -> None:
        while waiting := pending():
            self._check(waiting)
            time.sleep(2 * POLL_SECONDS)

    def _not_listening(self) -> list[Program]:
        web = Endpoint(self._deployment.web.host, self._deployment.web.port)
        return [WEB] if WEB in self._programs and not _serves(web.from_inside()) else []

    def _not_signing(self, health: Health, patient: bool) -> list[Program]:
        threshold, count = health.manifest.threshold, len(health.peers)
        on_their_way = self._peers_in(health, "starting", "catching up")
        able = count - len(health.in_state("no answer", "recovering", *LOST_STORE))
        if len(self._peers) < count:
            others_up = count - len(health.in_state("no answer")) >= threshold
            return on_their_way if others_up and patient else []
        if able < threshold:
            states = [f"{p.name}: {health.state(p.index)}" for p in self._deployment.peers]
            raise Error(
                f"it takes {threshold} peers to sign, and too few can ({'; '.join(states)})"
            )
        return on_their_way if patient or health.spare < 0 else []

    def _peers_in(self, health: Health, *states: str) -> list[Program]:
        return [p for p in self._peers if p.peer and health.state(p.peer.index) in states]

    def _check(self, waiting: list[Program]) -> None:
        """Raise if a program has ended, or if time is up for those still `waiting`."""
        processes = Supervisord(self._deployment.folder).processes()
        for program in self._programs:
            now, before = processes[program.name], self._before.get(program.name)
            first_pid = self._pids.setdefault(program.name, now.pid) if now.pid else 0
            if now.ended > (before.ended if before else 0) or now.pid != first_pid:
                raise self._failure(program, "failed")
            if not now.pid and (before or now.spawn_error):
                raise self._failure(program, f"failed ({now.spawn_error or 'it exited'})")
        if waiting and time.monotonic() > self._deadline:
            raise self._failure(waiting[0], f"was not ready in {self._timeout_seconds:g} s")

    def _failure(self, program: Program, what: str) -> Error:
        log = self._deployment.logs / f"{program.name}.log"
        return Error(f"{program.name} {what}: {last_words(log)} (see {log})")


def _serves(web: Endpoint) -> bool:
    connection = http.client.HTTPConnection(*web, timeout=2)
    try:
        connection.request("GET", "/manifest.json")
        connection.getresponse().read()
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()
    return True
