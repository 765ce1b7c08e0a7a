"""The publisher: it does the job that the peer worker leaves in the store, and signs nothing.

Whether a job is done is read from the board's folder, so a crash at any point only repeats work.
"""

import logging
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from bb_mq.board.writing.body_files import WrongBody
from bb_mq.board.writing.disk import evict
from bb_mq.board.writing.writer import Writer, staged
from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.errors import Error, InputError, Unavailable
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.limits import MIB
from bb_mq.protocol.closing.publishing import JOB, RELEASED, Build, Copy, Install, Job, decode_job
from bb_mq.protocol.outbox import LASTING
from bb_mq.publisher.assembly import Assembly
from bb_mq.store.connection import Connection, StoreLost
from bb_mq.store.store import Store
from bb_mq.supervision.lifecycle import open_store, release_memory
from bb_mq.transport.peer_source import PeerSource
from bb_mq.transport.switchboard import Switchboard

_POLL_SECONDS = 0.05
_IDLE_POLL_SECONDS = 0.25
_ALERT_SECONDS = 5.0  # how long to poll quickly after a job, since an install follows each build
_EVICTION_SECONDS = 1.0
_RETRY_SECONDS = 1.0
_REWRITE_OPEN_FROM_BYTES = 256 * MIB  # of the store's log, without waiting for a publication
_log = logging.getLogger(__name__)


class _Needless(Exception):
    """A copy is given up, since the peer can now do without it."""


class Publisher:
    def __init__(self, deployment: Deployment, local: LocalPeer) -> None:
        self._deployment, self._local, self._manifest = deployment, local, deployment.manifest
        board_id = self._manifest.board_id
        self._store = Store(Connection(local.store), local.bodies, board_id, local.name)
        self._writer = Writer(self._manifest, local.board, local.index_folder)

    def run(self) -> NoReturn:
        while True:
            try:
                open_store(self._store, lambda: False)
                self._serve()
            except StoreLost as error:
                _log.error("%s", error)
                time.sleep(_POLL_SECONDS)

    def _serve(self) -> NoReturn:
        done = swept = None
        alert_until = evict_at = 0.0
        while True:
            job, released = self._store.fields(LASTING, [JOB, RELEASED])
            if job and job != done and self._attempt(decode_job(job)):
                done, alert_until = job, time.monotonic() + _ALERT_SECONDS
                release_memory()
            if released and released != swept:
                self._store.sweep(int.from_bytes(released))
                swept = released
            now = time.monotonic()
            if now >= evict_at:
                self._store.shrink_log(_REWRITE_OPEN_FROM_BYTES)
                if self._local.store_folder:
                    _uncache_logs(self._local.store_folder)
                evict_at = now + _EVICTION_SECONDS
            time.sleep(_POLL_SECONDS if now < alert_until else _IDLE_POLL_SECONDS)

    def _attempt(self, job: Job) -> bool:
        """Do the job from our own store, or else copy the board from other peers. True if done."""
        for way in (self._do, self._copy):
            try:
                if not self._is_done(job):
                    way(job)
            except (StoreLost, InputError):
                raise
            except _Needless:
                return False
            except (Error, OSError) as error:
                _log.error("cannot %s yet: %s", type(job).__name__.lower(), error)
        if not (done := self._is_done(job)):
            time.sleep(_RETRY_SECONDS)
        return done

    def _is_done(self, job: Job) -> bool:
        match job:
            case Build():
                waiting = staged(self._local.board)
                return max(self._writer.period, waiting[0] if waiting else 0) >= job.period
            case Install():
                return self._writer.size >= Checkpoint.verify(self._manifest, job.note).head.size
            case Copy():
                return self._writer.size >= job.size

    def _do(self, job: Job) -> None:
        match job:
            case Build():
                self._build(job)
            case Install():
                self._writer.install(Checkpoint.verify(self._manifest, job.note))
                _log.info("published period %d", self._writer.period)

    def _build(self, job: Build) -> None:
        folder = self._store.folder
        if job.period in folder.damaged():
            raise Unavailable(f"the peer is mending the bodies of period {job.period}")
        assembly = Assembly(self._store, self._writer, job)
        try:
            self._writer.stage(job.period, assembly.entries, assembly.bodies(), job.final)
        except WrongBody:
            folder.mark_damaged(job.period)
            raise
        _log.info("staged period %d with %d new items", job.period, len(assembly.entries))

    def _copy(self, job: Job) -> None:
        manifest, local, damaged = self._manifest, self._local, self._store.folder.damaged
        mending = job.period if isinstance(job, Build) and job.period in damaged() else None

        def check_need() -> None:
            # A liar may be alone in having this period, and send it as slowly as it can. The others
            # then wait for our signature, so we must build the period as soon as we are able to.
            stored = self._store.fields(LASTING, [JOB])[0]
            current = decode_job(stored) if stored else job
            is_mended = mending is not None and mending not in damaged()
            if is_mended or (current != job and not isinstance(current, Copy)):
                raise _Needless

        with Switchboard(manifest, self._deployment.read_addresses(), local.keys()) as switchboard:
            sources = [
                PeerSource(switchboard, index, peer.name, check_need)
                for index, peer in enumerate(manifest.peers)
                if index != local.index
            ]
            if sources:
                size = job.size if isinstance(job, Copy) else self._writer.size + 1
                self._writer.copy(sources, partial(_log.warning, "%s"), wanted_size=size)
                _log.info("copied the board up to period %d", self._writer.period)


def _uncache_logs(store_folder: Path) -> None:
    """Drop the store's append-only log from the page cache.

    The store reads that log only when it starts. Cached, it would take memory for every body
    that has passed through it.
    """
    with suppress(OSError):  # the store may be replacing the files
        for path in store_folder.glob("*/*.aof"):
            with path.open("rb", buffering=0) as log:
                evict(log.fileno())
