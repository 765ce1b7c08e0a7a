"""A peer's board folder, and the process that fills it from the jobs in the peer's store."""

from math import inf

import orjson

from bb_mq.board.layout import successor_path
from bb_mq.crypto import merkle
from bb_mq.formats.chain import take_over
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.item import Handover, PeriodEnd
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.closing.publishing import JOB, Build, Copy, Install, decode_job
from bb_mq.protocol.closing.records import PAGE, decode_page, rows_of
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.period.batches import LISTING
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import decode_listing
from tests.simulator.catchup import Catchup
from tests.simulator.oracle import ONE_HISTORY, Staged, Violation

_EMPTY = Staged(0, Head(0, merkle.EMPTY_ROOT), (), False, {})
_COPY_RETRY_SECONDS = 0.5


def last_path(log):
    return merkle.Tree(merkle.leaf_hashes(log)).path(len(log) - 1)


class Publisher:
    name = "its own board"

    def __init__(self, world, host):
        self._world, self._host = world, host
        self.wake_at, self.loses_staged = inf, False
        self.erase()

    def erase(self):
        self.board, self.checkpoint, self.staged = _EMPTY, None, None
        self.successors = {}  # their files, by path
        self._copy, self._copied_at = None, 0.0

    @property
    def is_copying(self):
        return self._copy is not None

    def read(self, path, _limit_bytes):
        return self.successors[path]

    def follow(self, sources):
        """Copy from another set of peers. `sources` gives those that can be reached."""
        self._start_copy(self.board.head.size + 1, sources)
        self._host.wake_at = min(self._host.wake_at, self.wake_at)

    def run(self):
        self.wake_at = inf
        if self._copy and not self._finish_copy():
            return
        job = self._host.store.tables.get(LASTING, {}).get(JOB)
        if self.staged and self.loses_staged:
            self._world.reached["staged period lost"] += 1
            self.staged, self.loses_staged = None, False
        match job and decode_job(job):
            case Build() as build if build.period == self.board.period + 1 and not self.staged:
                self._build(build)
            case Install(note=note):
                checkpoint = Checkpoint.verify(self._world.manifest, note)
                if checkpoint.head.size > self.board.head.size and self.staged:
                    self._install(checkpoint)
                elif checkpoint.head.size > self.board.head.size:
                    self._start_copy(self.board.head.size + 1)
            case Copy(size=size) if size > self.board.head.size:
                self._start_copy(size)

    def _build(self, job):
        world, store = self._world, self._host.store
        if job.period not in store.tables:
            return  # the job is older than a recovery, or than the loss of the folder
        fields = store.tables[job.period]
        pages = rows_of(job.digest, lambda digest: decode_page(fields[PAGE + digest]))
        rows = {name: masks.unpack(mask) for name, mask in pages}
        entries = set()
        for name, mask in rows.items():
            listing = decode_listing(fields[LISTING + name])
            if not listing.describes(store.bodies(job.period, name)):
                if not store.was_spoilt:
                    raise Violation("bodies", f"period {job.period} is to be built without a batch")
                store.damaged.add(job.period)
                self._start_copy(self.board.head.size + 1)
                return
            listed = listing.entries()
            entries.update(listed[position] for position in masks.positions(mask))
        old = self.board.log
        terms, rules = job.handover, world.manifest.rules
        handover = terms and Handover(terms.successor, rules.mask_of(terms.only or rules.kinds))
        end = PeriodEnd(job.period, len(old), world.manifest.board_id, job.final, handover)
        log = (*old, *sorted(entries.difference(old)), end.encode())
        head = Head(len(log), merkle.root(merkle.leaf_hashes(log)))
        self.staged = Staged(job.period, head, log, job.final, rows, terms)
        if decided := world.grounds.decided.get(job.period):
            world.consent.note_page(self._host, job.period, decided)
        world.oracle.on_staged(self.staged)
        world.reached["item in the records of two periods"] += not entries.isdisjoint(old)
        world.log(f"{self._host.index} stages period {job.period}, with {len(log)} entries in all")

    def _install(self, checkpoint):
        if checkpoint.head != self.staged.head:
            raise Violation(ONE_HISTORY, f"peer {self._host.index} staged another board")
        self._world.oracle.on_installed(self.staged)
        if terms := self.staged.handover:
            own, log = self._host.succession.manifest, self.staged.log
            heir = Manifest.from_fields(orjson.loads(terms.manifest)).after(own)
            heir = take_over(heir, checkpoint.note, log[-1], last_path(log))
            self.successors = self.successors | {successor_path(own.board_id): heir.encode()}
            self._world.hand_over(heir, log)
        self._take(self.staged, checkpoint)

    def _start_copy(self, size, sources=None):
        world, index = self._world, self._host.index
        self._copy = Catchup(world, self._host, size, sources or (lambda: world.reachable(index)))
        self._copied_at = world.now + self._copy.now
        self._await_copy()
        world.log(f"{self._host.index} copies for {self._copy.now:.2f} s")

    def _await_copy(self):
        look_seconds = _COPY_RETRY_SECONDS if self._copy.depends_on_liars else inf
        self.wake_at = min(self._copied_at, self._world.now + look_seconds)

    def _finish_copy(self):
        """Whether the next job may start. The real publisher does nothing else during a copy."""
        world = self._world
        if world.now < self._copied_at:
            if self._copy.depends_on_liars and self._copy.has_honest_source():
                world.reached["an honest source came back"] += 1
                self._copy = None
                return True
            self._await_copy()
            return False
        source, self._copy = self._copy.best, None
        if not source:
            self.wake_at = world.now + _COPY_RETRY_SECONDS
            return False
        world.reached["board copied"] += 1
        world.reached["several periods copied"] += source.board.period > self.board.period + 1
        self.successors = source.successors | self.successors
        self._take(source.board, source.checkpoint)
        return True

    def _take(self, board, checkpoint):
        if board.log[: len(self.board.log)] != self.board.log:
            raise Violation(ONE_HISTORY, f"peer {self._host.index} must rewrite its board")
        self.board, self.checkpoint, self.staged = board, checkpoint, None
        self._world.log(f"{self._host.index} publishes period {board.period}")
