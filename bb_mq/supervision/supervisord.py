"""One deployment's supervisord: launching it, talking to it, and ending all that it started.

supervisord and every program under it inherit a lock on `run/fleet.lock`. So the lock says whether
anything of this folder still runs, even after supervisord itself was killed, and two stores can
never be started on one log.
"""

import fcntl
import http.client
import os
import signal
import socket
import subprocess
import sys
import time
import xmlrpc.client
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from bb_mq.deployment.layout import RUN, Deployment
from bb_mq.deployment.locks import locked
from bb_mq.deployment.sockets import make_socket_folder, remove_socket_folder, socket_folder
from bb_mq.errors import Error, Unavailable
from bb_mq.supervision.programs import FIRST_INHERITED_DESCRIPTOR, Program, configure
from bb_mq.transport.descriptors import allow_more_descriptors

POLL_SECONDS = 0.03
_CALL_SECONDS = 20
_STOP_SECONDS = 60  # longer than supervisord gives the workers and then the stores
_ORPHAN_SECONDS = 10


class Process(NamedTuple):
    """`pid` is 0 unless it runs. `ended` is when it last stopped, 0 if it never has."""

    full_name: str
    pid: int
    ended: int
    spawn_error: str


class Supervisord:
    """Needs only the folder, so that a fleet can be stopped while its settings are broken."""

    def __init__(self, folder: Path) -> None:
        self._run = folder / RUN
        self._pid_file = self._run / "supervisord.pid"

    @property
    def _socket(self) -> Path:
        return socket_folder(self._run) / "supervisor.sock"

    def exclusively(self) -> AbstractContextManager[None]:
        """Keep other commands from starting or stopping this fleet meanwhile."""
        return locked(self._run)

    def anything_runs(self) -> bool:
        try:
            with open(self._run / "fleet.lock") as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False

    def answers(self) -> bool:
        try:
            return bool(self._call("getState")["statename"] == "RUNNING")
        except Unavailable:
            return False

    def launch(self, deployment: Deployment) -> None:
        """Start supervisord, which starts every program. Nothing may be running."""
        allow_more_descriptors()
        make_socket_folder(self._run)
        environment = os.environ | configure(deployment)
        environment["BB_MQ_SUPERVISOR_SOCKET"] = str(self._socket)
        self._pid_file.unlink(missing_ok=True)
        with open(self._run / "fleet.lock", "a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            inherited = fcntl.fcntl(lock, fcntl.F_DUPFD_CLOEXEC, FIRST_INHERITED_DESCRIPTOR)
        try:
            done = subprocess.run(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "supervisor.supervisord",
                    "-c",
                    "run/supervisord.conf",
                ],
                cwd=deployment.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                pass_fds=[inherited],
                start_new_session=True,
            )
        finally:
            os.close(inherited)
        if done.returncode:
            lines = done.stderr.decode(errors="replace").strip().splitlines()
            reasons = [line for line in lines if not line.startswith("For help")]
            raise Error(f"supervisord failed: {reasons[-1] if reasons else done.returncode}")

    def processes(self) -> dict[str, Process]:
        return {
            p["name"]: Process(f"{p['group']}:{p['name']}", p["pid"], p["stop"], p["spawnerr"])
            for p in self._call("getAllProcessInfo")
        }

    def start(self, *names: str) -> None:
        processes = self.processes()
        for name in names:
            if not processes[name].pid:
                self._call("startProcess", processes[name].full_name, False)

    def stop(self, *names: str) -> None:
        """Stop these programs together, and return once they have ended."""

        def stopped() -> bool:
            running = [p for name, p in self.processes().items() if name in names and p.pid]
            for process in running:
                if process.pid not in told:
                    told.add(process.pid)
                    self._call("stopProcess", process.full_name, False)
            return not running

        told: set[int] = set()
        if not _wait(stopped, _STOP_SECONDS):
            raise Unavailable(f"{', '.join(names)} did not stop in {_STOP_SECONDS} s")

    def stop_programs(self, programs: Sequence[Program]) -> None:
        """The stores go last, so that no worker outlives its own."""
        self.stop(*(program.name for program in programs if program.job != "store"))
        self.stop(*(program.name for program in programs))

    def reload_group(self, group: str) -> None:
        """Add or remove a group of programs, as the configuration now says."""
        ((added, _, removed),) = self._call("reloadConfig")
        if group in removed:
            self._call("stopProcessGroup", group)
            self._call("removeProcessGroup", group)
        if group in added:
            self._call("addProcessGroup", group)

    def shut_down(self) -> None:
        """Return once nothing of this deployment runs."""

        def gone() -> bool:
            return not self.anything_runs()

        def told_to_go() -> bool:
            """Also wakes supervisord, which otherwise looks at its children once a second."""
            try:
                self._call("shutdown")
            except Unavailable:
                return False
            return True

        if not gone():
            _wait(lambda: gone() or not told_to_go(), _STOP_SECONDS)
        if not _wait(gone, 1):
            self._signal_session(signal.SIGTERM)
            if not _wait(gone, _ORPHAN_SECONDS):
                self._signal_session(signal.SIGKILL)
                if not _wait(gone, _ORPHAN_SECONDS):
                    raise Error(f"cannot stop the processes that hold {self._run / 'fleet.lock'}")
        self._pid_file.unlink(missing_ok=True)
        remove_socket_folder(self._run)

    def _signal_session(self, number: int) -> None:
        """Reach the programs without supervisord's help: they are in the session that it led.

        The lock is held, so that session still has members, and its id is nobody else's.
        """
        try:
            session = int(self._pid_file.read_text())
        except OSError, ValueError:
            return
        for pid in _all_pids():
            with suppress(ProcessLookupError, PermissionError):
                if os.getsid(pid) == session:
                    os.kill(pid, number)

    def _call(self, method: str, *arguments: str | bool) -> Any:
        """Call supervisord. A refusal gives None: callers check afterwards what is running."""
        connection = http.client.HTTPConnection("localhost")
        connection.sock = socket.socket(socket.AF_UNIX)
        try:
            connection.sock.settimeout(_CALL_SECONDS)
            connection.sock.connect(os.fsencode(self._socket))
            request = xmlrpc.client.dumps(arguments, f"supervisor.{method}")
            connection.request("POST", "/RPC2", request.encode(), {"Content-Type": "text/xml"})
            return xmlrpc.client.loads(connection.getresponse().read())[0][0]
        except xmlrpc.client.Fault as fault:
            if method in ("shutdown", "startProcess", "stopProcess"):
                return None
            raise Unavailable(f"the fleet is not up: {fault.faultString}") from None
        except OSError, http.client.HTTPException:
            raise Unavailable("the fleet is not up; start it with `bb-mq up`") from None
        finally:
            connection.close()


def _wait(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(POLL_SECONDS)
    return True


def _all_pids() -> list[int]:
    if sys.platform == "linux":
        return [int(name) for name in os.listdir("/proc") if name.isdigit()]
    return list(map(int, subprocess.check_output(["ps", "-A", "-o", "pid="]).split()))
