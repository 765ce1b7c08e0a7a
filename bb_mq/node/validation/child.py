"""A pool's handle on one worker. No call waits for the worker, whatever its validator does."""

import math
import socket
import subprocess
import sys
import time
from contextlib import suppress

import zmq

from bb_mq.formats.admission import ValidatorPin
from bb_mq.limits import KIB
from bb_mq.node.validation.wire import LENGTH_BYTES, Check, Done, Load, decode, framed

_READ, _READ_OR_WRITE = int(zmq.POLLIN), int(zmq.POLLIN | zmq.POLLOUT)


class Child:
    """Its process starts with the first task, and again with the first after each `stop`."""

    def __init__(self) -> None:
        self.loaded: set[ValidatorPin] = set()
        self.task: Load | Check | None = None
        self.began_at, self.deadline = 0.0, math.inf
        self._running: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._unsent, self._received = memoryview(b""), bytearray()

    def to_poll(self) -> list[tuple[int, int]]:
        if not self._running:
            return []
        return [(self._running[1].fileno(), _READ_OR_WRITE if self._unsent else _READ)]

    def begin(self, task: Load | Check, seconds: int) -> None:
        self.task, self.began_at = task, time.monotonic()
        self.deadline = self.began_at + seconds
        self._unsent = memoryview(seconds.to_bytes(LENGTH_BYTES) + framed(task))
        with suppress(OSError):  # `step` finds out
            self._running = self._running or _spawn()
            self._send(self._running[1])

    def step(self) -> Done | None:
        """The task's outcome, once it has one. The caller then takes `task` away with `finish`."""
        if not self._running:
            return Done(failure="no process could be started for it") if self.task else None
        process, connection = self._running
        try:
            self._send(connection)
            if not (data := connection.recv(64 * KIB)):
                raise ConnectionResetError
            self._received += data
        except BlockingIOError:
            pass
        except OSError:
            self.stop()
            return Done(failure=f"its worker crashed, with status {process.returncode}")
        if len(self._received) >= LENGTH_BYTES + int.from_bytes(self._received[:LENGTH_BYTES]):
            answer, self._received = decode(self._received[LENGTH_BYTES:]), bytearray()
            if isinstance(answer, Done):
                return answer
        if time.monotonic() >= self.deadline:
            self.stop()
            return Done(failure=f"it took over {self.deadline - self.began_at:.0f} s")
        return None

    def finish(self) -> Load | Check | None:
        task, self.task, self.deadline = self.task, None, math.inf
        return task

    def stop(self) -> None:
        if self._running:
            process, connection = self._running
            process.kill()
            process.wait()
            connection.close()
        self._running, self.loaded = None, set()
        self._unsent, self._received = memoryview(b""), bytearray()

    def _send(self, connection: socket.socket) -> None:
        if self._unsent:
            self._unsent = self._unsent[connection.send(self._unsent) :]


def _spawn() -> tuple[subprocess.Popen[bytes], socket.socket]:
    ours, theirs = socket.socketpair()
    with theirs:
        command = [sys.executable, "-P", "-m", f"{__package__}.checking", str(theirs.fileno())]
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()]
            )
        except OSError:
            ours.close()
            raise
    ours.setblocking(False)
    return process, ours
