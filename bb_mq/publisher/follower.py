"""Copying the board from another set of peers: before this one takes over, and after it retires.

No heartbeats pass between the two sets, so the publisher asks for their checkpoints itself.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from bb_mq.board import layout
from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.deployment.peer_sets import read_peer_set
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.wire.messages import FilePart, Message, WantFile
from bb_mq.publisher.board import OwnBoard
from bb_mq.transport.peer_source import PeerSource
from bb_mq.transport.switchboard import Switchboard

_LOOK_SECONDS = 0.2
_ASK_SECONDS = 0.05  # a later answer is read in the next round
_LONE_OFFER_SECONDS = 2.0  # before trying a period that only faulty peers may have
_TIMES_AFTER_SECONDS = 0.5  # from copying a period to asking for its times, which come later
_TIMES_SECONDS = 30.0  # between further requests for times
_log = logging.getLogger(__name__)


class Follower:
    def __init__(self, deployment: Deployment, local: LocalPeer, board: OwnBoard) -> None:
        self._deployment, self._local, self._board = deployment, local, board
        self._keys = local.keys()
        self._awaits_takeover = deployment.manifest.succeeds is not None
        self._sets: list[PeerSet] = []
        self._switchboards: list[Switchboard] = []
        self._open = ExitStack()
        self._sizes: dict[bytes, int] = {}  # of the notes that were last offered; 0 if invalid
        self._look_at = self._times_at = -math.inf
        self._offered_since = math.inf

    def step(self, on_step: Callable[[], None]) -> None:
        """Copy whatever is new. `on_step` is called often, and may raise to end that."""
        if (now := time.monotonic()) < self._look_at:
            return
        self._look_at = now + _LOOK_SECONDS
        self._connect(self._wanted())
        if not self._sets:
            return
        writer = self._board.writer
        offers = self._offers(on_step)
        ahead = [source for source, size in offers if size > writer.size]
        self._offered_since = min(self._offered_since, now) if ahead else math.inf
        is_common = len(ahead) > self._sets[0].manifest.tolerated
        if is_common or now >= self._offered_since + _LONE_OFFER_SECONDS:
            self._copy(ahead, writer.size + 1, on_step)
            self._offered_since = math.inf
            self._times_at = time.monotonic() + _TIMES_AFTER_SECONDS
            _log.info("copied the board up to period %d", writer.period)
        elif now >= self._times_at:
            level = [source for source, size in offers if size == writer.size > 0]
            self._times_at = now + (_TIMES_SECONDS if level else _TIMES_AFTER_SECONDS)
            if level:  # This also brings a successor's rolls, for which a relay may be waiting.
                self._copy(level, writer.size, on_step)
            self._awaits_takeover &= not self._has_taken_over()

    def _has_taken_over(self) -> bool:
        writer, ours = self._board.writer, self._deployment.manifest
        return len(writer.manifest.of_period(writer.period + 1).chain) > ours.handovers

    def _wanted(self) -> list[PeerSet]:
        """The sets to copy from. A new peer also asks its own, since the old may have gone."""
        deployment = self._deployment
        try:
            if successor := read_peer_set(self._local.successor_file):
                return [successor]
            if not self._awaits_takeover:
                return []
            ours = PeerSet(deployment.manifest, deployment.latest_addresses())
            return [*filter(None, [read_peer_set(deployment.predecessor_file)]), ours]
        except InputError:  # which the worker reports
            return self._sets

    def _connect(self, sets: list[PeerSet]) -> None:
        if sets != self._sets:
            self._open.close()
            self._sets = sets
            self._switchboards = [
                self._open.enter_context(Switchboard(*each, self._keys)) for each in sets
            ]

    def _offers(self, on_step: Callable[[], None]) -> list[tuple[PeerSource, int]]:
        """The peers that answer, each with the size of its valid checkpoint, or 0."""
        offers, sizes, want = [], {}, WantFile(layout.CHECKPOINT, 0)
        for (manifest, _), switchboard in zip(self._sets, self._switchboards, strict=True):
            others = [i for i, p in enumerate(manifest.peers) if p.link_key != self._keys.link_key]
            for peer, answer in switchboard.ask(others, want, _is_note, _ASK_SECONDS).items():
                assert isinstance(answer, FilePart)
                if (note := answer.data) not in self._sizes:
                    self._sizes[note] = _size_in(self._sets[-1].manifest, note)
                sizes[note] = self._sizes[note]
                name = manifest.peers[peer].name
                offers.append((PeerSource(switchboard, peer, name, on_step), sizes[note]))
        self._sizes = sizes
        return offers

    def _copy(self, sources: list[PeerSource], size: int, on_step: Callable[[], None]) -> None:
        warn = partial(_log.warning, "%s")
        self._board.writer.copy(sources, warn, lambda *_: on_step(), wanted_size=size)


def _is_note(message: Message) -> bool:
    return isinstance(message, FilePart) and message.path == layout.CHECKPOINT


def _size_in(manifest: Manifest, note: bytes) -> int:
    with suppress(Invalid):
        return Checkpoint.verify(manifest, note).head.size
    return 0
