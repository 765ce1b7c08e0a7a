"""The publisher's loop: first the peer worker's job, then mending, and in idle time the scrub.

It signs nothing. What it cannot do, it tells the worker through its pulse.
"""

import logging
import math
import time
from contextlib import suppress
from functools import partial
from typing import NoReturn

from bb_mq.board.writing.mending import UNREADABLE
from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.errors import Error
from bb_mq.limits import MIB
from bb_mq.protocol.closing.publishing import Build, Job
from bb_mq.publisher.board import OwnBoard
from bb_mq.publisher.follower import Follower
from bb_mq.publisher.jobs import Jobs, Needless
from bb_mq.publisher.scrub import Scrub
from bb_mq.store import log
from bb_mq.store.connection import Connection, StoreLost
from bb_mq.store.store import Store
from bb_mq.store.tables import StoreDamaged
from bb_mq.supervision.disks import explain
from bb_mq.supervision.lifecycle import open_store, release_memory
from bb_mq.supervision.pulse import Pulse

_POLL_SECONDS = 0.05
_IDLE_POLL_SECONDS = 0.25
_ALERT_SECONDS = 5.0  # how long to poll quickly after a job, since an install follows each build
_CHORES_SECONDS = _RETRY_SECONDS = 1.0
_PATIENCE_SECONDS = 3.0  # before reporting a failure of the store or a job that may pass by itself
_SCRUB_SHARE = 0.1  # of the idle time
_REWRITE_OPEN_FROM_BYTES = 256 * MIB  # of the store's log, without waiting for a publication
_log = logging.getLogger(__name__)


class Publisher:
    def __init__(self, deployment: Deployment, local: LocalPeer) -> None:
        manifest, self._local = deployment.manifest, local
        self._pulse = Pulse(local.pulse)
        self._store = Store(Connection(local.store), local.bodies, manifest.board_id, local.name)
        self._board = OwnBoard(deployment, local, self._pulse.beat)
        self._jobs = Jobs(manifest, local, self._store, self._board, self._pulse.beat)
        self._follower = Follower(deployment, local, self._board)
        others = partial(self._board.other_peers, self._give_way)
        self._scrub = Scrub(manifest, local.board, self._board.suspects, others)
        self._job: Job | None = None  # the last that was tried
        self._is_done = False
        self._failing_since: float | None = None
        self._store_failing_since: float | None = None
        self._mend_at = self._follow_at = self._looked_at = self._alert_until = -math.inf
        self._complaint = ""

    def run(self) -> NoReturn:
        self._pulse.beat()
        while True:
            try:
                open_store(self._store, self._local, self._await_store)
                self._serve()
            except StoreLost as error:
                self._complain(str(error))
                self._await_store(error, _POLL_SECONDS)
            except StoreDamaged as error:
                fault = f"cannot publish, since its store is damaged ({error})."
                self._pulse.say(store_fault=f"{fault} Run `bb-mq restart`, which checks all of it.")
                self._idle(_RETRY_SECONDS)

    def _await_store(self, reason: StoreLost, seconds: float) -> None:
        self._note_store_fault(f"cannot publish: for its publisher, {reason}. Check the store.")
        self._idle(seconds)

    def _note_store_fault(self, fault: str) -> None:
        """Report the fault only once it has lasted a while. An empty one clears it."""
        now = time.monotonic()
        self._store_failing_since = (self._store_failing_since or now) if fault else None
        if now >= (self._store_failing_since or -math.inf) + _PATIENCE_SECONDS:
            self._pulse.say(store_fault=fault)

    def _serve(self) -> NoReturn:
        swept, chores_at = 0, 0.0
        while True:
            job, released = self._jobs.read()
            if job != self._job:
                self._job, self._is_done, self._failing_since = job, False, None
                self._pulse.say(is_through=False)
            if job and not self._is_done:
                self._work(job)
            if not job or self._is_done:
                self._pulse.say(job_fault="", is_through=True)
            if released and released != swept:
                self._store.sweep(released)
                swept = released
            now = time.monotonic()
            if now >= chores_at:
                self._look_after_log()
                # A staged period may be damaged while it waits for the others' signatures.
                self._is_done &= not isinstance(job, Build)
                chores_at = now + _CHORES_SECONDS
            self._idle(_POLL_SECONDS if now < self._alert_until else _IDLE_POLL_SECONDS)

    def _work(self, job: Job) -> None:
        try:
            failure = self._jobs.attempt(job)
        except Needless:
            return
        if failure is None:
            self._is_done, self._failing_since, self._complaint = True, None, ""
            self._alert_until = time.monotonic() + _ALERT_SECONDS
            release_memory()
        else:
            self._report(job, failure)
            self._idle(_RETRY_SECONDS)

    def _report(self, job: Job, failure: Error | OSError) -> None:
        self._complain(f"cannot {type(job).__name__.lower()} yet: {failure}")
        self._failing_since = self._failing_since or time.monotonic()
        if isinstance(failure, OSError):
            self._pulse.say(job_fault=f"cannot publish: {explain(failure, self._local.board)}")
        elif time.monotonic() >= self._failing_since + _PATIENCE_SECONDS:
            advice = "It keeps trying. Check that the other peers are up."
            self._pulse.say(job_fault=f"cannot publish: {failure}. {advice}")

    def _idle(self, seconds: float) -> None:
        """Look after the board, which needs no store, and take at least about so long."""
        self._pulse.beat()
        if not self._board.suspects.paths():
            self._pulse.say(board_fault="")
        elif time.monotonic() >= self._mend_at:
            with suppress(Needless):
                self._pulse.say(board_fault=self._board.mend_suspects(self._give_way))
            self._mend_at = time.monotonic() + _RETRY_SECONDS
            self._is_done = False  # the board may have lost periods, which the job then copies
        self._follow()
        self._scrub.step(seconds * _SCRUB_SHARE)
        self._pulse.say(scrubbed_at=self._scrub.finished_at)
        time.sleep(seconds * (1 - _SCRUB_SHARE))

    def _follow(self) -> None:
        if time.monotonic() < self._follow_at:
            return
        try:
            self._follower.step(self._give_way)
        except Needless:
            pass
        except (*UNREADABLE, OSError) as error:
            self._complain(f"cannot copy the board yet: {error}")
            self._board.source.suspect_recent()
            self._board.close()
            self._follow_at = time.monotonic() + _RETRY_SECONDS

    def _give_way(self) -> None:
        """A close must not wait for the mending of an old file."""
        self._pulse.beat()
        if time.monotonic() >= self._looked_at + _IDLE_POLL_SECONDS:
            self._looked_at = time.monotonic()
            with suppress(StoreLost, StoreDamaged):
                if self._jobs.is_displaced(self._job):
                    raise Needless

    def _look_after_log(self) -> None:
        log.shrink(self._store.connection, _REWRITE_OPEN_FROM_BYTES)
        fault = ""
        if folder := self._local.store_folder:
            log.uncache(folder)
            if log.restore(self._store.connection, folder):
                self._complain(f"part of the store's log in {folder} is lost; writing it anew")
                fault = (
                    f"has lost its store's log in {folder}, and cannot write it anew. "
                    "Run `bb-mq restart`, and then `bb-mq recover`."
                )
        self._note_store_fault(fault)

    def _complain(self, text: str) -> None:
        if text != self._complaint:
            self._complaint = text
            _log.error("%s", text)
