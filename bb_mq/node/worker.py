"""The peer worker: the one loop that feeds the protocol, stores what it says, and then sends."""

import logging
import secrets
import time
from collections.abc import Callable

from bb_mq.board.indexing.indexer import discard
from bb_mq.board.indexing.runs import Damaged
from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.errors import InputError
from bb_mq.formats.files import sync_folder
from bb_mq.node.board import BoardWatch
from bb_mq.node.bodies import Bodies
from bb_mq.node.files import FileServer
from bb_mq.node.monitor import Monitor
from bb_mq.node.timing import timing_for
from bb_mq.protocol.meter import BYTE_SECONDS, FILE_SECONDS, Purpose
from bb_mq.protocol.outbox import Caller, Output
from bb_mq.protocol.peer import Peer
from bb_mq.protocol.wire import messages as m
from bb_mq.store.connection import Connection, StoreLost
from bb_mq.store.store import Store
from bb_mq.supervision.lifecycle import open_store, release_memory
from bb_mq.transport.network import Network

_CHORES_SECONDS = 0.5
_RELOAD_PAUSE_SECONDS = 0.2
_log = logging.getLogger(__name__)


class Worker:
    def __init__(self, deployment: Deployment, local: LocalPeer) -> None:
        self._deployment, self._local, self._keys = deployment, local, local.keys()
        self._manifest = manifest = deployment.manifest
        self._access, self._addresses = deployment.access(), deployment.addresses
        self._store = Store(Connection(local.store), local.bodies, manifest.board_id, local.name)
        self._monitor = Monitor(manifest, local)
        self._files = FileServer(local.board)
        # Bind the ports before taking over the store. A second worker that is started by mistake
        # then fails here, and does not lock the first one out.
        self._network = Network(manifest, local.index, self._keys, local.bind, self._addresses)
        self._complaint = ""

    def run(self, stopping: Callable[[], bool]) -> None:
        try:
            while not stopping():
                try:
                    open_store(self._store, stopping)
                    self._serve(stopping)
                except StoreLost as error:
                    # The last write may or may not be stored, so forget all and ask the store.
                    _log.error("reloading, and signing nothing until then: %s", error)
                    time.sleep(_RELOAD_PAUSE_SECONDS)
                except Damaged as error:
                    # It may have struck in the middle of a turn, of which nothing has been sent.
                    _log.error("signing nothing until the index is built again: %s", error)
                    discard(self._local.index_folder)
        finally:
            self._network.close()

    def _serve(self, stopping: Callable[[], bool]) -> None:
        board = BoardWatch(self._manifest, self._local.board, self._local.index_folder)
        peer = self._load(board)
        self._bodies = Bodies(self._store, peer)
        self._network.on_stranger = lambda: self._follow_settings(peer)
        while board.look(peer) and board.is_reading and not stopping():
            pass
        chores_at = 0.0
        while not stopping():
            if time.monotonic() >= chores_at:
                self._do_chores(peer)
                chores_at = time.monotonic() + _CHORES_SECONDS
            has_work = board.look(peer) | self._bodies.step()
            wait_seconds = 0 if has_work else peer.deadline() - time.monotonic()
            for sender, message in self._network.receive(wait_seconds):
                self._deliver(peer, sender, message)
            self._carry_out(peer.turn(time.monotonic(), time.time()))

    def _load(self, board: BoardWatch) -> Peer:
        local = self._local
        new_store = local.new_store_permit.exists()
        peer = Peer(
            self._manifest,
            local.index,
            self._keys,
            self._store.take_over(),
            published=board,
            now=time.monotonic(),
            nonce=secrets.token_bytes(16),
            new_store=new_store,
            schedule=self._deployment.schedule,
            operators_to_end=self._deployment.operators_to_end,
            close_when_full=self._deployment.close_when_full,
        )
        if new_store:
            # A crash here leaves the permit to start with an empty store, which is safe: nothing
            # has been signed yet.
            if writes := peer.context.outbox.take().writes:
                self._store.commit(writes)
            local.new_store_permit.unlink()
            sync_folder(local.folder)
        return peer

    def _deliver(self, peer: Peer, sender: int | Caller, message: m.Message) -> None:
        now = time.monotonic()
        if isinstance(sender, int):
            if isinstance(message, m.Broadcast):
                peer.on_peer(sender, message, now)
        elif isinstance(message, m.Request):
            peer.on_request(sender, message, now)
        elif (other := self._network.peer_by_key.get(sender.link_key)) in peer.context.others:
            if isinstance(message, m.PeerMessage):
                peer.on_peer(other, message, now)
            elif isinstance(message, m.WantFile):
                self._serve_file(peer, sender, other, message)

    def _serve_file(self, peer: Peer, caller: Caller, other: int, want: m.WantFile) -> None:
        meter = peer.context.meter
        if meter.begin(other, Purpose.FILES, time.monotonic()):
            part = self._files.part_for(other, want, time.monotonic())
            meter.spend(FILE_SECONDS + len(part.data) * BYTE_SECONDS)
            self._network.reply(caller, part)
        else:
            self._network.reply(caller, m.Busy(bytes(32), "too many files are asked for"))

    def _carry_out(self, output: Output) -> None:
        if output.writes:
            started = time.monotonic()
            self._store.commit(output.writes)
            self._monitor.commits_seconds.append(time.monotonic() - started)
        # A crash here loses only messages, and each is repeated or asked for again.
        for broadcast in output.broadcasts:
            self._network.broadcast(broadcast)
        for caller, reply in output.replies:
            self._network.reply(caller, reply)
        for other, message in output.sends:
            self._network.send(other, message)
        for transfer in output.transfers:
            batches = self._bodies.for_transfer(transfer)
            self._network.send(transfer.peer, m.Batches(transfer.period, batches))
        self._monitor.record(output)
        if output.writes and output.writes.drops:
            release_memory()

    def _follow_settings(self, peer: Peer) -> None:
        try:
            if (access := self._deployment.access()) is not self._access:
                self._monitor.note_access(self._access, access)
                self._access = access
            self._addresses = self._deployment.read_addresses()
            self._complaint = ""
        except InputError as error:
            if self._complaint != str(error):
                _log.error("carrying on with the earlier settings: %s", error)
            self._complaint = str(error)
        peer.admit(self._access)
        self._network.admit(self._access)

    def _do_chores(self, peer: Peer) -> None:
        self._follow_settings(peer)
        self._network.maintain(self._addresses)
        round_trips_seconds = self._network.round_trips_seconds()
        peer.context.timing = timing_for(round_trips_seconds, self._manifest.threshold)
        if self._local.recover_request.exists():
            peer.recover()
            self._carry_out(peer.turn(time.monotonic(), time.time()))
            self._local.recover_request.unlink(missing_ok=True)
        used_bytes, budget_bytes = self._store.memory()
        peer.set_store_full(used_bytes >= budget_bytes)
        self._bodies.look_after(self._local, len(self._deployment.peers), used_bytes, budget_bytes)
        bodies = peer.open_body_bytes, peer.context.budget.body_bytes
        self._monitor.report(
            peer.status(), (used_bytes, budget_bytes), bodies, self._network.occupancy()
        )
