"""The peer's side of validation: it hands the protocol's jobs to pools, and never waits for one.

Every job comes back, as failed if no pool can run it. A result is a fact about an entry, whoever
asked for it, so a `Peer` that was loaded again can be given the results of jobs from before that.
"""

import time
from collections import Counter
from itertools import permutations

import zmq

from bb_mq.admission.checks import INVALID, Objection
from bb_mq.board.layout import pinned_path
from bb_mq.board.reading.pinned import read_pinned
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.writing.mending import UNREADABLE
from bb_mq.deployment import LocalPeer
from bb_mq.formats.admission import ValidatorPin
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_READ_MESSAGES, MAX_REASON_BYTES
from bb_mq.node.validation.remote import Remote
from bb_mq.node.validation.wire import Check, Done, Hello, Load
from bb_mq.protocol.accepting.validating import Result
from bb_mq.protocol.peer import Peer
from bb_mq.supervision.suspects import Suspects
from bb_mq.transport.link import READABLE, Context, Socket

# A job waits here if the pools that can run it are full. It was taken since another pool had room.
_MAX_WAITING_JOBS = 16


class Dispatch:
    def __init__(self, manifest: Manifest, local: LocalPeer, keys: Keys) -> None:
        self.pins, self._local = manifest.rules.validators, local
        # With an I/O thread of its own, so that encrypting jobs holds up no endorsement.
        self._context: Context = zmq.Context()
        hello = Hello(list(dict.fromkeys(self.pins.values())), local.validator_seconds)
        self.pools = [Remote(self._context, address, keys, hello) for address in local.pools]
        self.damaged: set[ValidatorPin] = set()  # whose parameters could not be read
        self.outcomes: Counter[str] = Counter()  # the owner takes them away
        self._waiting: list[Check] = []
        self._results: list[tuple[bytes, Result]] = []

    def to_poll(self) -> list[tuple[Socket, int]]:
        links = [pool.link for pool in self.pools]
        return [(socket, READABLE) for link in links for socket in (link.socket, link.monitor)]

    def step(self, peer: Peer) -> bool:
        """Bring results, and take jobs. True if the peer has news for its next turn."""
        self._read()
        has_news = self._deliver(peer)
        self._waiting = [check for check in self._waiting if not self._place(check)]
        for _ in range(MAX_READ_MESSAGES):
            if not (self._wants_jobs() and (job := peer.next_validation(time.monotonic()))):
                break
            item = job.item
            check = Check(self.pins[item.kind], job.entry, item.kind, item.key, item.body)
            if not self._place(check):
                self._waiting.append(check)
        if len(self.pools) > 1:
            self._help_out()
        return self._deliver(peer) or has_news

    def maintain(self) -> None:
        self._read()
        for pool in self.pools:
            pool.maintain()

    def close(self) -> None:
        for pool in self.pools:
            pool.link.close()
        self._context.destroy(linger=0)

    def _read(self) -> None:
        ready = dict(zmq.zmq_poll(self.to_poll(), 0))
        for pool in self.pools:
            if pool.link.socket in ready:
                for done in pool.answers(self._load):
                    self._results.append((done.entry, _result_of(done)))
            if pool.link.monitor in ready:
                pool.follow_link()
            while pool.lost:
                self._waiting.append(pool.lost.pop(0))

    def _deliver(self, peer: Peer) -> bool:
        results, self._results = self._results, []
        for entry, result in results:
            peer.on_validated(entry, result, time.monotonic())
            outcome = "failed" if result.failed else "invalid" if result.objection else "valid"
            self.outcomes[outcome] += 1
        return bool(results)

    def _wants_jobs(self) -> bool:
        """With no pool at work, jobs are taken only to fail them."""
        working = [pool for pool in self.pools if pool.workers]
        has_room = not working or any(pool.has_room for pool in working)
        return has_room and len(self._waiting) < _MAX_WAITING_JOBS

    def _place(self, check: Check) -> bool:
        """False if the job must wait."""
        if not (able := [pool for pool in self.pools if pool.runs(check.pin)]):
            self._results.append((check.entry, Result(failed=True)))
            return True
        able.sort(key=lambda pool: len(pool.sent) / pool.workers)
        return any(pool.has_room and pool.send(check) for pool in able)

    def _help_out(self) -> None:
        """Copy jobs that are held up in one pool to another that is idle."""
        for idle, busy in permutations(self.pools, 2):
            if len(idle.sent) < idle.workers:
                for sent in busy.held_up():
                    if len(idle.sent) < idle.workers and idle.runs(sent.check.pin):
                        sent.is_copied = idle.send(sent.check)

    def _load(self, pin: ValidatorPin) -> Load | None:
        if pin not in self.pins.values():
            return None
        try:
            parameters = b"".join(read_pinned(pin.parameters, FolderSource(self._local.board)))
        except (OSError, *UNREADABLE):
            Suspects(self._local.suspects).add(pinned_path(pin.parameters.sha256))
            self.damaged.add(pin)
            return None
        self.damaged.discard(pin)
        return Load(pin, parameters)


def _result_of(done: Done) -> Result:
    if done.failure is not None:
        return Result(failed=True)
    if done.reason is None:
        return Result()
    reason = done.reason.encode()[:MAX_REASON_BYTES].decode(errors="ignore")
    return Result(Objection(INVALID, reason))
