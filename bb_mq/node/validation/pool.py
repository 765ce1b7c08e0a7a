"""A pool: one queue of a peer's jobs, for several workers. It keeps nothing on disk.

It runs no validator itself. So it answers while one hangs, and outlives any that crashes.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from hashlib import sha256

from bb_mq.formats.admission import ValidatorPin
from bb_mq.node.validation.child import Child
from bb_mq.node.validation.wire import Check, Done, Hello, Load, Report, decode, encode
from bb_mq.transport.listener import Listener

_START_SECONDS = 60  # for a worker to import a validator and to read its parameters
_RETRY_SECONDS = 5.0
_RETRY_RATIO = 10  # a start that failed slowly is not tried again for this many times as long
_WAKE_SECONDS = 0.25
_log = logging.getLogger(__name__)


class Pool:
    def __init__(self, listener: Listener, workers: int) -> None:
        self._listener = listener
        self._children = [Child() for _ in range(workers)]
        self._queue: deque[Check] = deque()
        self._route, self._hello = b"", Hello([], 1)  # of the peer's latest connection
        self._loads: dict[ValidatorPin, Load] = {}
        self._ready: set[ValidatorPin] = set()
        self._faults: dict[ValidatorPin, tuple[str, float]] = {}  # why, and when to try again

    def run(self, stopping: Callable[[], bool]) -> None:
        try:
            while not stopping():
                self._turn()
        finally:
            for child in self._children:
                child.stop()
            self._listener.close()

    def _turn(self) -> None:
        polled = [each for child in self._children for each in child.to_poll()]
        for route, data in self._listener.receive(_WAKE_SECONDS, polled):
            self._on_message(route, data)
        for child in self._children:
            if done := child.step():
                self._on_done(child, done)
            if child.task is None:
                self._employ(child)

    def _on_message(self, route: bytes, data: memoryview) -> None:
        match decode(data):
            case Hello() as hello:
                if route != self._route:  # the peer has given up on what it sent before
                    self._queue.clear()
                self._route, self._hello = route, hello
                self._listener.send(route, encode(self._report()))
            case Load(pin, parameters) as load:
                if sha256(parameters).hexdigest() == pin.parameters.sha256:
                    self._loads[pin] = load
            case Check() as check if route == self._route:
                self._queue.append(check)
                if check.pin not in self._ready:
                    self._fail_queued()

    def _report(self) -> Report:
        pins = self._hello.pins
        return Report(
            len(self._children),
            [pin for pin in pins if pin in self._ready],
            [pin for pin in pins if pin not in self._loads],
            [(pin, self._faults[pin][0]) for pin in pins if pin in self._faults],
        )

    def _employ(self, child: Child) -> None:
        for pin, load in self._loads.items():
            retry_at = self._faults[pin][1] if pin in self._faults else -math.inf
            if pin not in child.loaded and time.monotonic() >= retry_at:
                child.begin(load, max(_START_SECONDS, self._hello.limit_seconds))
                return
        if self._queue:
            child.begin(self._queue.popleft(), self._hello.limit_seconds)

    def _on_done(self, child: Child, done: Done) -> None:
        task, now = child.finish(), time.monotonic()
        if isinstance(task, Check):
            if done.failure is not None:
                _log.error("%s gave no verdict on a %s: %s", task.pin.name, task.kind, done.failure)
                done.seconds = now - child.began_at
            done.entry = task.entry
            self._listener.send(self._route, encode(done))
        elif task and done.failure is None:
            if task.pin not in self._ready:
                _log.info("validating with %s, version %s", task.pin.name, task.pin.version)
            child.loaded.add(task.pin)
            self._ready.add(task.pin)
            self._faults.pop(task.pin, None)
        elif task and done.failure is not None:
            if task.pin not in self._faults:
                _log.error("cannot start %s: %s", task.pin.name, done.failure)
            pause_seconds = max(_RETRY_SECONDS, _RETRY_RATIO * (now - child.began_at))
            self._faults[task.pin] = done.failure, now + pause_seconds
            self._ready.discard(task.pin)
            self._fail_queued()

    def _fail_queued(self) -> None:
        """Leave only jobs whose validator is ready."""
        queue, self._queue = self._queue, deque()
        for check in queue:
            if check.pin in self._ready:
                self._queue.append(check)
            else:
                done = Done(check.entry, failure="the validator has not started")
                self._listener.send(self._route, encode(done))
