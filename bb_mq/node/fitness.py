"""The one judgement of a peer's health: what it has lately shown that it can do.

The protocol knows whether the peer may sign. Only its shell knows whether it can also store and
publish. A peer with any *fault* does not call itself "signing", and so counts as failed wherever
its status is read. Each text here follows the peer's name in a sentence.
"""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from bb_mq.admission.roll import Roll
from bb_mq.deployment import LocalPeer
from bb_mq.errors import InputError
from bb_mq.limits import MAX_FAULT_CHARACTERS, MAX_FAULTS
from bb_mq.protocol.peer import Peer
from bb_mq.protocol.wire.messages import HealthReport, Status
from bb_mq.supervision import states
from bb_mq.supervision.disks import Usage
from bb_mq.supervision.pulse import Beat, read_pulse
from bb_mq.transport.descriptors import is_out_of_descriptors

_KEY_CHECK_SECONDS = 5.0
_PUBLISHER_START_SECONDS = 30.0
_PUBLISHER_RESTART_SECONDS = 3.0  # supervisord brings back one that has died in less
_PUBLISHER_SILENCE_SECONDS = 60.0
_PUBLISHER_LIVES = 4  # so many publishers in a row that have not finished their job are a fault
_BUSY_SECONDS = 5.0  # answering "busy" for so long, with no pause as long, earns a warning


class Fault(NamedTuple):
    state: str
    text: str


class Fitness:
    def __init__(self, local: LocalPeer) -> None:
        self._local = local
        self.report = HealthReport((), ())
        self.starting: tuple[str, ...] = ()  # those of the report's faults that any start has
        self.disks: list[Usage] = []  # one for each device
        self.beat = Beat()  # the publisher's latest
        self._state: str | None = None
        self._started_at = time.monotonic()
        self._publisher_seen_at: float | None = None
        self._unfinished_lives: set[int] = set()  # of the publisher, by pid
        self._key_fault: Fault | None = None
        self._key_checked_at = self._started_at
        self._busy_since = self._busy_at = -math.inf
        self._busy_reason = ""

    def judge(self, status: Status) -> Status:
        """The protocol's status, in the light of the last `examine`."""
        is_well = status.state in (states.SIGNING, states.CATCHING_UP)
        if self._state and (is_well or self._state == states.HANDED_OVER):
            return replace(status, state=self._state)
        return status

    def note_busy(self, reason: str) -> None:
        """A post has been answered with "busy"."""
        now = time.monotonic()
        if now > self._busy_at + _BUSY_SECONDS:
            self._busy_since = now
        self._busy_at, self._busy_reason = now, reason

    def examine(self, known: Sequence[Fault], warnings: Sequence[str], is_loaded: bool) -> None:
        """Look at the disks, the publisher and the key. `known` is what the caller has found."""
        found = [
            *self._disk_faults(),
            *self._publisher_faults(is_loaded),
            *known,
            *self._key_faults(),
        ]
        if any(disk.trouble() for disk in self.disks):  # which is why it is busy, if it is
            found = [fault for fault in found if fault.state != states.BUSY]
        # The first fault gives the state, so those that will not pass by themselves go first.
        found.sort(key=lambda fault: fault.state != states.FAILING)
        self._state = found[0].state if found else None
        self.starting = _bounded([fault.text for fault in found if fault.state == states.STARTING])
        self.report = HealthReport(
            _bounded([fault.text for fault in found]), _bounded([*warnings, *self._warnings()])
        )

    def _disk_faults(self) -> Iterator[Fault]:
        local = self._local
        with suppress(OSError):
            folders = filter(
                None, (local.store_folder, local.board, local.index_folder, local.bodies)
            )
            by_device: dict[int, Usage] = {}
            for usage in map(Usage.of, folders):
                by_device.setdefault(usage.device, usage)
            self.disks = list(by_device.values())
        return (cannot_write(why) for disk in self.disks if (why := disk.trouble()))

    def _publisher_faults(self, is_loaded: bool) -> Iterator[Fault]:
        now, log = time.monotonic(), f"logs/{self._local.name}-publisher.log"
        try:
            beat = read_pulse(self._local.pulse)
        except OSError, ValueError:  # then the last beat stands, until it is too old
            beat = self.beat if self._publisher_seen_at else None
        if beat:
            self.beat, self._publisher_seen_at = beat, now
            self._unfinished_lives = (
                set() if beat.is_through else self._unfinished_lives | {beat.pid}
            )
        seen_at = self._publisher_seen_at
        if seen_at is None and now < self._started_at + _PUBLISHER_START_SECONDS:
            yield still_starting("it waits for its publisher.")
        elif seen_at is None or now > seen_at + _PUBLISHER_RESTART_SECONDS:
            text = f"cannot publish: its publisher is not running. See {log}, and run `bb-mq up`."
            yield Fault(states.FAILING, text)
        elif now > self.beat.at + _PUBLISHER_SILENCE_SECONDS:
            text = f"cannot publish: its publisher is stuck. See {log}, and run `bb-mq restart`."
            yield Fault(states.FAILING, text)
        elif len(self._unfinished_lives) >= _PUBLISHER_LIVES and is_loaded:
            text = f"cannot publish: its publisher keeps dying. See {log}, and check the memory."
            yield Fault(states.FAILING, text)
        else:
            # Without a store the publisher fails too, which is no news.
            for text in (self.beat.store_fault, self.beat.job_fault) if is_loaded else ():
                if text:
                    yield Fault(states.FAILING, text)
            if self.beat.board_fault:
                yield Fault(states.MENDING, self.beat.board_fault)

    def _key_faults(self) -> list[Fault]:
        if time.monotonic() >= self._key_checked_at + _KEY_CHECK_SECONDS:
            self._key_checked_at, self._key_fault = time.monotonic(), None
            try:
                self._local.keys()
            except InputError as error:
                if not is_out_of_descriptors(error):
                    text = f"could not start again: {error}. {states.LOST_KEY_ADVICE}"
                    self._key_fault = Fault(states.FAILING, text)
        return [self._key_fault] if self._key_fault else []

    def _warnings(self) -> Iterator[str]:
        for disk in self.disks:
            if (warning := disk.warning()) and not disk.trouble():
                yield f"will run out of room: {warning}"
        is_lasting = self._busy_at >= self._busy_since + _BUSY_SECONDS
        if is_lasting and not self._state and time.monotonic() < self._busy_at + _BUSY_SECONDS:
            yield f"keeps answering a poster with 'busy': {self._busy_reason}."


def still_starting(why: str) -> Fault:
    """A report carries only texts, so `bb-mq up` knows such a fault by its first words."""
    return Fault(states.STARTING, f"is {states.STARTING}: {why}")


def cannot_write(why: str) -> Fault:
    return Fault(states.FAILING, f"cannot write: {why}")


def roll_faults(rolls: Mapping[str, Roll]) -> Iterator[Fault]:
    """Also takes up a roll that has been mended."""
    for kind, roll in rolls.items():
        roll.open()
        if roll.fault:
            text = f"cannot read the roll for {kind} ({roll.fault}). It fetches it from the others."
            yield Fault(states.MENDING, text)


def protocol_faults(peer: Peer, local: LocalPeer, differing_period: int) -> Iterator[Fault]:
    """`differing_period` is one whose published checkpoint is not the one that we signed, or 0."""
    status = peer.status()
    if period := status.published + 1 if peer.is_outvoted else differing_period:
        yield Fault(
            states.FAILING,
            f"built period {period} differently from the other peers, and takes theirs. Keep its "
            "logs, and check its host's memory. It counts again once it builds one as they do.",
        )
    if status.busy and not status.final:
        yield Fault(states.BUSY, f"answers every post with 'busy': {_why_full(peer, local)}")


def _why_full(peer: Peer, local: LocalPeer) -> str:
    budget_bytes = peer.context.budget.body_bytes
    if peer.context.store_full:
        cause, cure = "its store's memory is at its budget", "raise store_memory_budget_mib"
    elif peer.open_body_bytes < budget_bytes:
        return "the period has as many batches as it may. Close it."
    elif budget_bytes == local.store.disk_budget_bytes:
        cause, cure = "its open bodies are at their budget", "raise store_disk_budget_mib"
    else:
        disk = min(map(Usage.of, (local.bodies, local.board)), key=lambda each: each.free_bytes)
        cause, cure = f"the disk of {disk.folder} is too full to publish more", "make room there"
    return f"{cause}. Close the period, and if that does not help, {cure}."


def _bounded(texts: Sequence[str]) -> tuple[str, ...]:
    """A path need not be valid Unicode, but a message's text must be."""
    valid = (text.encode(errors="replace").decode()[:MAX_FAULT_CHARACTERS] for text in texts)
    return tuple(dict.fromkeys(valid))[:MAX_FAULTS]
