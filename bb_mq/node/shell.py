"""The parts of a peer worker that outlive each load of its store: its sockets and its reports.

So a peer that cannot load still says why, and still serves its board to the other peers.
"""

import time
from collections.abc import Mapping, Sequence

from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.errors import InputError
from bb_mq.formats.keys import Keys
from bb_mq.node.files import FileServer
from bb_mq.node.fitness import Fault, Fitness
from bb_mq.node.monitor import Monitor
from bb_mq.node.succession import Succession
from bb_mq.node.validation.dispatch import Dispatch
from bb_mq.node.validation.faults import ValidationFaults
from bb_mq.protocol.meter import BYTE_SECONDS, MESSAGE_SECONDS, Meter, Purpose
from bb_mq.protocol.outbox import Caller
from bb_mq.protocol.peer import Peer
from bb_mq.protocol.wire import messages as m
from bb_mq.supervision import states
from bb_mq.transport.network import Network

_SIGNPOST_SECONDS = 1.0


class Shell:
    """`peer` is None while the protocol is not running."""

    def __init__(self, deployment: Deployment, local: LocalPeer, keys: Keys) -> None:
        self._deployment, self._me, manifest = deployment, local.index, deployment.manifest
        self.access, self._addresses = deployment.access(), deployment.addresses
        self._complaint = ""  # why a file of settings could not be read again
        self._files, self._unloaded_meter = FileServer(local.board), Meter()
        self._fitness = Fitness(local)
        self.peer: Peer | None = None
        self.succession = Succession(deployment, local, keys)
        self._guests: dict[bytes, bytes] = {}
        self._broadcast_at = 0.0
        self.monitor = Monitor(manifest, local)
        self.network = Network(manifest, local.index, keys, local.bind, self._addresses)
        self.network.on_stranger = self._follow_settings
        self.validation = Dispatch(manifest, local, keys) if local.pools else None
        self._validation_faults = self.validation and ValidationFaults(self.validation, local)

    def close(self) -> None:
        self.network.close()
        if self.validation:
            self.validation.close()

    def maintain(self) -> None:
        self._follow_settings()
        self.network.maintain(self._addresses)
        if self.succession.signpost and time.monotonic() >= self._broadcast_at:
            self._broadcast_at = time.monotonic() + _SIGNPOST_SECONDS
            self.network.broadcast(self.succession.signpost)
        if self.validation:
            self.validation.maintain()

    def examine(
        self, status: m.Status, faults: Sequence[Fault], figures: Mapping[str, float]
    ) -> None:
        """Judge the peer's health anew, and report it. `figures` are metrics, by name."""
        fitness, complaint = self._fitness, self._complaint
        warnings = [f"is carrying on with the earlier settings: {complaint}"] if complaint else []
        if self.validation and self._validation_faults:
            more_faults, more_warnings = self._validation_faults.examine()
            faults, warnings = [*faults, *more_faults], warnings + more_warnings
            self.monitor.record_validation(self.validation)
        if handed_over := self.succession.fault():
            faults = [handed_over]
        fitness.examine(faults, warnings, is_loaded=self.peer is not None)
        self.monitor.report(fitness.judge(status), fitness, self.network.occupancy(), figures)

    def deliver(self, sender: int | Caller, message: m.Message, peer: Peer) -> None:
        now = time.monotonic()
        if self._take(sender, message, peer.context.meter):
            return
        if isinstance(sender, int):
            if isinstance(message, m.Broadcast):
                peer.on_peer(sender, message, now)
        elif isinstance(message, m.Request):
            peer.on_request(sender, message, now)
        elif isinstance(message, m.PeerMessage) and (other := self._other(sender)) is not None:
            peer.on_peer(other, message, now)

    @property
    def is_fit(self) -> bool:
        return not self._fitness.report.faults

    def reply(self, caller: Caller, reply: m.Reply) -> None:
        if type(reply) is m.Status:
            self.network.reply(caller, self._fitness.report)
            reply = self._fitness.judge(reply)
        elif type(reply) is m.Busy:
            self._fitness.note_busy(reply.reason)
        self.network.reply(caller, reply)

    def wait_unloaded(self, fault: Fault, seconds: float) -> None:
        """For so long, only serve the board's files and say why the protocol is not running."""
        status = states.unloaded_status(fault.state)
        until = time.monotonic() + seconds
        self.maintain()
        self.examine(status, [fault], {})
        while (left_seconds := until - time.monotonic()) > 0:
            self.answer(status, left_seconds)

    def answer(self, status: m.Status, wait_seconds: float) -> None:
        """Sign nothing, and drop what needs the protocol. Its senders will repeat it."""
        for sender, message in self.network.receive(wait_seconds):
            is_taken = self._take(sender, message, self._unloaded_meter)
            if not is_taken and isinstance(sender, Caller) and isinstance(message, m.WantStatus):
                self.reply(sender, status)

    def _take(self, sender: int | Caller, message: m.Message, meter: Meter) -> bool:
        """Do the shell's own part. True if the protocol has none."""
        if isinstance(sender, int):
            if isinstance(message, m.HandedOver):
                self.succession.on_signpost(sender, message)
            return False
        if isinstance(message, m.WantFile):
            self._serve_file(sender, message, meter)
            return True
        if sender.link_key in self._guests:
            return not isinstance(message, m.Ready | m.WantStatus)
        signpost = self.succession.signpost
        is_asking = signpost and isinstance(message, m.Hello | m.WantStatus)
        if signpost and is_asking and meter.begin(sender.link_key, Purpose.FILES, time.monotonic()):
            meter.spend(MESSAGE_SECONDS + len(signpost.manifest) * BYTE_SECONDS)
            self.network.reply(sender, signpost)
        return False

    def _other(self, caller: Caller) -> int | None:
        """The index of the other peer that this is, if any."""
        index = self.network.peer_by_key.get(caller.link_key)
        return None if index == self._me else index

    def _serve_file(self, caller: Caller, want: m.WantFile, meter: Meter) -> None:
        if (account := self._guests.get(caller.link_key, self._other(caller))) is not None:
            self.network.reply(caller, self._files.answer(account, want, meter, time.monotonic()))

    def _follow_settings(self) -> None:
        self._complaint = ""
        for read in (self._read_lists, self.succession.look):
            try:
                read()
            except (InputError, OSError) as error:
                self._complaint = str(error)
        self._guests = self.succession.guests()
        if self.peer:
            self.peer.admit(self.access)
            self.peer.approve(self.succession.approval)
        self.network.admit(self.access, self._guests.keys())

    def _read_lists(self) -> None:
        if (access := self._deployment.access()) is not self.access:
            self.monitor.note_access(self.access, access)
            self.access = access
        self._addresses = self._deployment.read_addresses()
