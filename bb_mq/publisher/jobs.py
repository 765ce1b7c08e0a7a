"""The jobs that the peer worker leaves in the store for the publisher.

Whether a job is done is read from the board's folder, so a crash at any point only repeats work.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import orjson

from bb_mq.board.reading.sources import Missing
from bb_mq.board.writing.body_files import WrongBody
from bb_mq.board.writing.writer import HandTo, staged
from bb_mq.deployment import LocalPeer
from bb_mq.errors import Error, InputError, Invalid, Unavailable
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.closing.publishing import JOB, RELEASED, Build, Copy, Install, Job, decode_job
from bb_mq.protocol.outbox import LASTING
from bb_mq.publisher.assembly import Assembly
from bb_mq.publisher.board import OwnBoard
from bb_mq.store.connection import StoreLost
from bb_mq.store.store import Store
from bb_mq.supervision.disks import is_out_of_room

_log = logging.getLogger(__name__)


class Needless(Exception):
    """Fetching from the other peers is given up, since there is something better to do."""


class Jobs:
    """`beat` is called often during long work."""

    def __init__(
        self,
        manifest: Manifest,
        local: LocalPeer,
        store: Store,
        board: OwnBoard,
        beat: Callable[[], None],
    ) -> None:
        self._manifest, self._local, self._store = manifest, local, store
        self._board, self._beat = board, beat

    def read(self) -> tuple[Job | None, int]:
        """The peer's job, and the last period whose bodies it no longer needs, or 0."""
        job, released = self._store.fields(LASTING, [JOB, RELEASED])
        return decode_job(job) if job else None, int.from_bytes(released or b"")

    def is_displaced(self, job: Job | None) -> bool:
        """Whether the peer now has another job, and one that the others may be waiting for."""
        return (current := self.read()[0]) != job and isinstance(current, Build | Install)

    def attempt(self, job: Job) -> Error | OSError | None:
        """Do the job from our own store, or else copy the board. Returns why neither worked."""
        failure: Error | OSError | None = None
        for way in (self._do, self._copy):
            try:
                if not self._is_done(job):
                    way(job)
                if self._is_done(job):
                    return None
            except StoreLost, InputError:
                raise
            except (Error, OSError) as error:
                if isinstance(error, Invalid | Missing) and not isinstance(error, WrongBody):
                    self._board.source.suspect_recent()
                self._board.close()
                if is_out_of_room(error):
                    return error
                failure = failure or error
        return failure or Unavailable("no other peer has that period yet")

    def _is_done(self, job: Job) -> bool:
        writer = self._board.writer
        match job:
            case Build():
                waiting = staged(self._local.board)
                return max(writer.period, waiting[0] if waiting else 0) >= job.period
            case Install():
                return writer.size >= Checkpoint.verify(self._manifest, job.note).head.size
            case Copy():
                return writer.size >= job.size

    def _do(self, job: Job) -> None:
        match job:
            case Build():
                self._build(job)
            case Install():
                self._board.writer.install(Checkpoint.verify(self._manifest, job.note))
                _log.info("published period %d", self._board.writer.period)

    def _build(self, job: Build) -> None:
        folder, writer = self._store.folder, self._board.writer
        if job.period in folder.damaged():
            raise Unavailable(
                f"some bodies of period {job.period} are damaged, and no peer has sent them yet"
            )
        assembly = Assembly(self._store, writer, job)
        hand_to = None
        if terms := job.handover:
            rules = self._manifest.rules
            successor = Manifest.from_fields(orjson.loads(terms.manifest))
            hand_to = HandTo(successor, rules.mask_of(terms.only or rules.kinds))
        try:
            bodies = self._beating(assembly.bodies())
            writer.stage(job.period, assembly.entries, bodies, job.final, hand_to)
        except WrongBody:
            folder.mark_damaged(job.period)
            raise
        _log.info("staged period %d with %d new items", job.period, len(assembly.entries))

    def _beating(self, chunks: Iterable[Iterator[bytes]]) -> Iterator[Iterator[bytes]]:
        for chunk in chunks:
            self._beat()
            yield chunk
            del chunk  # free it before the next is loaded

    def _copy(self, job: Job) -> None:
        writer, damaged = self._board.writer, self._store.folder.damaged
        mending = job.period if isinstance(job, Build) and job.period in damaged() else None

        def check_need() -> None:
            # A liar may be alone in having this period, and send it as slowly as it can. The others
            # then wait for our signature, so we must build the period as soon as we are able to.
            self._beat()
            if (mending is not None and mending not in damaged()) or self.is_displaced(job):
                raise Needless

        with self._board.other_peers(check_need) as sources:
            if sources:
                size = job.size if isinstance(job, Copy) else writer.size + 1
                before, warn = writer.period, partial(_log.warning, "%s")
                writer.copy(sources, warn, lambda *_: self._beat(), wanted_size=size)
                if writer.period > before:
                    _log.info("copied the board up to period %d", writer.period)
