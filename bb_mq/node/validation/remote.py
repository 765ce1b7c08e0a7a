"""A peer's connection to one pool, on its own host or another, and the jobs that it has there."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import zmq

from bb_mq.deployment.pools import PoolAddress
from bb_mq.formats.admission import ValidatorPin
from bb_mq.formats.keys import Keys
from bb_mq.limits import MIB
from bb_mq.node.validation.wire import Check, Done, Hello, Load, Report, decode, encode
from bb_mq.transport.link import Context, Link

_SILENCE_SECONDS = 5.0
# A worker has jobs in hand for this long, to cover a round trip and one of the peer's turns. More
# would only take jobs out of the protocol's fair queue.
_AHEAD_SECONDS = 0.01
_MAX_AHEAD_JOBS = 16  # for each worker
_MAX_AHEAD_BYTES = 16 * MIB
_SMOOTHING = 0.2
_HELD_UP_SECONDS = 0.5


@dataclass
class Sent:
    check: Check
    at: float
    is_copied: bool = False  # to another pool


class Remote:
    """`report` is None while the pool does not answer."""

    def __init__(self, context: Context, address: PoolAddress, keys: Keys, hello: Hello) -> None:
        self.address, self._hello = address, encode(hello)
        self.link = Link(context, zmq.DEALER, address.endpoint, address.key, keys)
        self.report: Report | None = None
        self.is_denied = False
        self.sent: dict[bytes, Sent] = {}  # by entry, the oldest first
        self.lost: list[Check] = []  # jobs whose connection broke; the owner takes them away
        self._sent_bytes = 0
        self._job_seconds = _AHEAD_SECONDS
        self._asked_at: float | None = None  # the `Hello` that has no answer yet

    @property
    def workers(self) -> int:
        return self.report.workers if self.report and self.report.ready else 0

    @property
    def has_room(self) -> bool:
        ahead = min(_MAX_AHEAD_JOBS, math.ceil(_AHEAD_SECONDS / max(self._job_seconds, 1e-6)))
        may_queue = self._sent_bytes < _MAX_AHEAD_BYTES
        return len(self.sent) < self.workers * (1 + ahead * may_queue)

    def runs(self, pin: ValidatorPin) -> bool:
        return self.report is not None and pin in self.report.ready

    def send(self, check: Check) -> bool:
        if check.entry not in self.sent:  # or else one answer serves for both
            if not self.link.send(encode(check)):
                return False
            self.sent[check.entry] = Sent(check, time.monotonic())
            self._sent_bytes += len(check.payload)
        return True

    def held_up(self) -> list[Sent]:
        """Jobs that have long waited for a worker. One that hangs is not among them."""
        before = time.monotonic() - _HELD_UP_SECONDS
        queued = islice(self.sent.values(), self.workers, None)
        return [sent for sent in queued if sent.at < before and not sent.is_copied]

    def follow_link(self) -> None:
        changes = list(self.link.changes())
        if changes:
            self.is_denied = changes[-1] == "denied"
        if changes or not self.link.is_up:
            self._forget()
            self._ask()

    def answers(self, load: Callable[[ValidatorPin], Load | None]) -> Iterator[Done]:
        """`load` gives the parameters that the pool asks for."""
        for frame in self.link.frames():
            match decode(frame.buffer):
                case Report() as report if self._asked_at is not None:
                    self.report, self._asked_at = report, None
                    for each in filter(None, map(load, report.lacking)):
                        self.link.send(encode(each))
                case Done() as done if sent := self.sent.pop(done.entry, None):
                    self._sent_bytes -= len(sent.check.payload)
                    self._job_seconds += _SMOOTHING * (done.seconds - self._job_seconds)
                    yield done

    def maintain(self) -> None:
        """Call it after `answers`, so that a pause of our own is not taken for the pool's."""
        asked_at = self._asked_at
        if self.link.is_stuck or (asked_at and time.monotonic() > asked_at + _SILENCE_SECONDS):
            self.link.rebuild(self.address.endpoint)
            self._forget()
        self._ask()

    def _ask(self) -> None:
        """A `Hello` that cannot be sent goes unanswered, and so ends a connection that is full."""
        if self.link.is_up and self._asked_at is None:
            self._asked_at = time.monotonic()
            self.link.send(self._hello)

    def _forget(self) -> None:
        self.lost += (sent.check for sent in self.sent.values() if not sent.is_copied)
        self.report, self._asked_at, self.sent, self._sent_bytes = None, None, {}, 0
