"""The peer worker: the one loop that feeds the protocol, stores what it says, and then sends."""

import logging
import secrets
import time
from collections.abc import Callable
from contextlib import closing, suppress

from bb_mq.board.indexing.indexer import discard
from bb_mq.board.indexing.runs import Damaged
from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.errors import Invalid
from bb_mq.formats.files import sync_folder
from bb_mq.node.board import BoardWatch, Unusable
from bb_mq.node.bodies import Bodies
from bb_mq.node.fitness import Fault, cannot_write, protocol_faults, roll_faults
from bb_mq.node.shell import Shell
from bb_mq.node.standby import Standby
from bb_mq.node.times import TimeFiles
from bb_mq.node.timing import timing_for
from bb_mq.protocol.outbox import Output
from bb_mq.protocol.peer import Peer
from bb_mq.protocol.wire.messages import Batches
from bb_mq.store.connection import Connection, StoreLost
from bb_mq.store.store import Store
from bb_mq.store.tables import RolledBack, StoreDamaged
from bb_mq.supervision import states
from bb_mq.supervision.lifecycle import DiskFull, open_store, release_memory
from bb_mq.supervision.logs import cannot_load
from bb_mq.supervision.programs import Program
from bb_mq.supervision.rolls import open_rolls

_CHORES_SECONDS = 0.5
_RELOAD_PAUSE_SECONDS = 0.2
_STANDBY_CHORES_SECONDS, _STANDBY_PAUSE_SECONDS = 0.25, 0.05
_BRIEF_OUTAGE_SECONDS = 1.0  # for so long, messages are left in their queues
_log = logging.getLogger(__name__)


class _Stopping(Exception):
    """Raised to leave a wait, since the worker must stop serving."""


class Worker:
    def __init__(
        self, deployment: Deployment, local: LocalPeer, stopping: Callable[[], bool]
    ) -> None:
        self._deployment, self._local, self._keys = deployment, local, local.keys()
        self._manifest, self._stopping = deployment.manifest, stopping
        board_id = self._manifest.board_id
        self._store = Store(Connection(local.store), local.bodies, board_id, local.name)
        self._store_log = Program("store", local).log(deployment)
        # Bind the ports before acquiring the store. A second worker that is started by mistake
        # then fails here, and does not lock the first one out.
        self._shell = Shell(deployment, local, self._keys)
        self._rolls = open_rolls(self._manifest, [local])
        self._succession = self._shell.succession
        self._away_since: float | None = None  # since when we have failed to serve

    def run(self) -> None:
        try:
            with suppress(_Stopping):
                while not self._has_to_stop():
                    self._serve_or_wait()
            while not self._stopping():
                self._stay_retired()
        finally:
            self._shell.close()

    def _has_to_stop(self) -> bool:
        return self._stopping() or self._succession.is_retired

    def _serve_or_wait(self) -> None:
        try:
            open_store(self._store, self._local, self._await_store)
            if not self._succession.manifest.has_taken_over:
                self._await_handover()
            try:
                self._serve()
            except StoreDamaged as error:
                self._await_recovery(error)
        except StoreLost as error:
            # The last write may or may not be stored, so forget all and ask the store.
            if self._away_since is None:
                _log.error("reloading, and signing nothing until then: %s", error)
            self._await_store(error, _RELOAD_PAUSE_SECONDS)
        except Damaged as error:
            # It may have struck in the middle of a turn, of which nothing has been sent.
            _log.error("signing nothing until the index is built again: %s", error)
            discard(self._local.index_folder)
        except Unusable as error:
            self._wait(error.fault, _CHORES_SECONDS)

    # Serving

    def _serve(self) -> None:
        self._manifest = self._succession.manifest
        self._times = TimeFiles(self._local.board, self._manifest.first_period)
        shell, board = self._shell, BoardWatch(self._manifest, self._local)
        shell.peer = peer = self._load(board)
        self._bodies = Bodies(self._store, peer)
        while board.look(peer) and board.is_reading and not self._stopping():
            pass
        chores_at, steady_at = 0.0, time.monotonic() + _BRIEF_OUTAGE_SECONDS
        validation = shell.validation
        while not self._has_to_stop():
            if (now := time.monotonic()) >= chores_at:
                self._do_chores(peer, board)
                chores_at = time.monotonic() + _CHORES_SECONDS
                if now >= steady_at:
                    self._away_since = None
            has_work = board.look(peer) | self._bodies.step()
            self._times.is_handed_over = board.is_handed_over
            if validation:
                has_work |= validation.step(peer)  # for the jobs that the last turn parked
            wait_seconds = 0 if has_work else peer.deadline() - time.monotonic()
            wake_on = validation.to_poll() if validation else ()
            for sender, message in shell.network.receive(wait_seconds, wake_on):
                shell.deliver(sender, message, peer)
            if validation:
                validation.step(peer)  # for the results that woke us
            self._carry_out(peer.turn(time.monotonic(), time.time()))

    def _load(self, board: BoardWatch) -> Peer:
        local, self._shell.peer = self._local, None
        stored, has_permit = self._store.acquire(), local.new_store_permit.exists()
        was_used = self._store.is_replacement or local.recover_request.exists()
        try:
            peer = Peer(
                self._manifest,
                local.index,
                self._keys,
                stored,
                published=board,
                now=time.monotonic(),
                nonce=secrets.token_bytes(16),
                rolls=self._rolls,
                new_store=has_permit and not was_used,
                schedule=self._deployment.schedule,
                operators_to_end=self._deployment.operators_to_end,
                close_when_full=self._deployment.close_when_full,
            )
        except Invalid as error:  # a store of the first release had no checksums
            raise StoreDamaged(str(error)) from None
        if has_permit:
            # A crash here leaves the permit to start with an empty store, which is safe: nothing
            # has been signed yet.
            if writes := peer.context.outbox.take().writes:
                self._store.commit(writes)
            local.new_store_permit.unlink()
            sync_folder(local.folder)
        return peer

    def _carry_out(self, output: Output) -> None:
        shell, network = self._shell, self._shell.network
        if output.writes:
            started = time.monotonic()
            self._store.commit(output.writes)
            shell.monitor.commits_seconds.append(time.monotonic() - started)
        # A crash here loses only messages, and each is repeated or asked for again.
        for broadcast in output.broadcasts:
            network.broadcast(broadcast)
        for caller, reply in output.replies:
            shell.reply(caller, reply)
        for other, message in output.sends:
            network.send(other, message)
        for transfer in output.transfers:
            batches = self._bodies.for_transfer(transfer)
            network.send(transfer.peer, Batches(transfer.period, batches))
        shell.monitor.record(output)
        self._times.take(output.times)
        if output.writes and output.writes.drops:
            release_memory()

    def _do_chores(self, peer: Peer, board: BoardWatch) -> None:
        shell, local = self._shell, self._local
        shell.maintain()
        self._times.flush()
        round_trips_seconds = shell.network.round_trips_seconds()
        peer.context.timing = timing_for(round_trips_seconds, self._manifest.threshold)
        if local.recover_request.exists():
            self._store.forget_lost_store()
            peer.recover()
            self._carry_out(peer.turn(time.monotonic(), time.time()))
            local.recover_request.unlink(missing_ok=True)
        self._store.probe()
        used_bytes, budget_bytes = self._store.memory()
        peer.set_store_full(used_bytes >= budget_bytes)
        self._bodies.look_after(local, len(self._deployment.peers), used_bytes, budget_bytes)
        shell.monitor.keep_evidence(peer.context.notary.offences.values())
        faults = [
            *filter(None, [board.fault]),
            *roll_faults(self._rolls),
            *protocol_faults(peer, local, board.differing_period),
        ]
        figures = {
            "store_memory_bytes": used_bytes,
            "store_memory_budget_bytes": budget_bytes,
            "open_body_bytes": peer.open_body_bytes,
            "open_body_budget_bytes": peer.context.budget.body_bytes,
        }
        shell.examine(peer.status(), faults, figures)

    # Waiting

    def _await_handover(self) -> None:
        """The store stays untouched, since nothing is signed before the board is ours."""
        shell, succession = self._shell, self._succession
        board, chores_at = BoardWatch(self._manifest, self._local), 0.0
        with closing(Standby(self._manifest, self._keys)) as standby:
            while not succession.manifest.has_taken_over:
                if self._stopping():
                    raise _Stopping
                has_work = board.look(standby)
                if time.monotonic() >= chores_at:
                    chores_at = time.monotonic() + _STANDBY_CHORES_SECONDS
                    self._store.connection.run(["PING"])
                    shell.maintain()
                    faults = [
                        *standby.faults(shell.access, succession.predecessor),
                        *filter(None, [board.fault]),
                        *roll_faults(self._rolls),
                    ]
                    shell.examine(standby.status(), faults, {})
                    if shell.is_fit and succession.predecessor:
                        standby.say_ready(succession.predecessor)
                shell.answer(standby.status(), 0 if has_work else _STANDBY_PAUSE_SECONDS)

    def _stay_retired(self) -> None:
        """Only serve the board's files, and tell clients where it has gone."""
        self._shell.peer = None
        self._shell.wait_unloaded(Fault(states.HANDED_OVER, "has retired."), _CHORES_SECONDS)

    def _await_store(self, reason: StoreLost, seconds: float) -> None:
        if isinstance(reason, DiskFull):
            fault = cannot_write(str(reason))
        elif (
            self._local.store_folder
            and "loading" not in str(reason)
            and cannot_load(self._store_log)
        ):
            advice = states.recover_advice(self._local.name)
            fault = Fault(states.DAMAGED_STORE, f"has a store whose files are damaged. {advice}")
        else:
            fault = Fault(states.NO_STORE, f"signs nothing, since {reason}. Check the store.")
        self._wait(fault, seconds)

    def _await_recovery(self, damage: StoreDamaged) -> None:
        """Leave the store as it is, until the operator replaces it or runs `recover`."""
        state, what = states.DAMAGED_STORE, "is damaged"
        if isinstance(damage, RolledBack):
            state, what = states.ROLLED_BACK, "was rolled back"
        advice = states.recover_advice(self._local.name)
        fault = Fault(state, f"has a store that {what} ({damage}), and does not sign. {advice}")
        while not self._local.recover_request.exists():
            self._wait(fault, _CHORES_SECONDS)
            self._store.connection.run(["PING"])
        self._store.wipe()

    def _wait(self, fault: Fault, seconds: float) -> None:
        if self._has_to_stop():
            raise _Stopping
        now, self._shell.peer = time.monotonic(), None
        self._away_since = self._away_since or now
        if now < self._away_since + _BRIEF_OUTAGE_SECONDS:
            time.sleep(seconds)
        else:
            self._shell.wait_unloaded(fault, seconds)
