"""The peer worker's use of its own board's folder, which only the publisher writes."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from bb_mq.board import layout
from bb_mq.board.indexing.indexer import Indexer, Steps
from bb_mq.board.indexing.runs import Damaged
from bb_mq.board.reading.reader import Board, NotPublished
from bb_mq.board.writing.mending import UNREADABLE
from bb_mq.board.writing.writer import staged
from bb_mq.deployment import LocalPeer
from bb_mq.errors import Error
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.manifest import Manifest
from bb_mq.node.fitness import Fault
from bb_mq.protocol.wire.messages import Cosignature
from bb_mq.supervision import states
from bb_mq.supervision.disks import explain
from bb_mq.supervision.suspects import Suspects, WatchedFolder
from bb_mq.transport.descriptors import is_out_of_descriptors

_LOOK_SECONDS = 0.04
_IDLE_LOOK_SECONDS = 1.0
_SHORTAGE_PAUSE_SECONDS = 0.002
_FETCHING = "It fetches what it lacks from the other peers."


class Unusable(Exception):
    """The board or its index cannot be opened yet."""

    def __init__(self, fault: Fault) -> None:
        self.fault = fault


class Watcher(Protocol):
    """The protocol's `Peer`, or what stands in for it before a handover."""

    @property
    def awaits_publisher(self) -> bool: ...

    @property
    def last_signed(self) -> Cosignature | None: ...

    def on_staged(self, period: int, head: Head) -> None: ...

    def on_installed(self, period: int, checkpoint: Checkpoint, final: bool) -> None: ...

    def on_published(
        self, period: int, checkpoint: Checkpoint, final: bool, handed_over: bool = False
    ) -> None: ...


class BoardWatch:
    """Indexes what the publisher has done, and then tells the protocol of it.

    After `Damaged` from any method, discard the index, and make a new watch and a new `Peer`.
    Damage to the board itself is left to the publisher to mend.
    """

    def __init__(self, manifest: Manifest, local: LocalPeer) -> None:
        self._manifest, self._local = manifest, local
        self._source = WatchedFolder(local.board, Suspects(local.suspects))
        self.fault: Fault | None = None
        self.differing_period = 0  # the last period that we signed, if it was published differently
        self.is_handed_over = False  # the board's last period handed it to our successor
        self._size = 0  # of the board that the protocol knows of
        self._note = b""
        self._reading: tuple[Board, Steps] | None = None
        self._looked_at = -math.inf
        self._tidying: Steps | None = None
        try:
            board = None
            with suppress(NotPublished):
                board = Board.open(manifest, self._source)
            self._indexer = Indexer(manifest, local.index_folder, board)
        except (OSError, *UNREADABLE) as error:
            raise Unusable(self._report(error)) from None

    @property
    def is_reading(self) -> bool:
        return self._reading is not None

    def find(self, entries: Sequence[bytes]) -> tuple[set[bytes], set[bytes]]:
        return self._indexer.index.find(entries)

    def look(self, peer: Watcher) -> bool:
        """Take one short step, so that posts are not held up. True if more is left to do."""
        pause_seconds = _LOOK_SECONDS if peer.awaits_publisher else _IDLE_LOOK_SECONDS
        is_due = self._reading is None and time.monotonic() >= self._looked_at + pause_seconds
        if not (is_due or self._reading or self._tidying):
            return False
        try:
            self._step(peer, is_due)
        except (OSError, *UNREADABLE) as error:
            self._reading, self._tidying, self._note = None, None, b""  # all of it is begun anew
            if is_out_of_descriptors(error):  # connections have used them up, for now
                self._looked_at = -math.inf
                time.sleep(_SHORTAGE_PAUSE_SECONDS)
                return True
            if isinstance(error, FileNotFoundError):
                raise Damaged(f"{error.filename} is missing") from None
            # Until the period is indexed, the peer keeps its locks.
            self.fault = self._report(error)
            self._looked_at = time.monotonic() + _IDLE_LOOK_SECONDS
        return bool(self._reading or self._tidying)

    def _step(self, peer: Watcher, is_due: bool) -> None:
        if is_due:
            self._looked_at = time.monotonic()
            self._look_for_news(peer)
        if self._reading:
            board, steps = self._reading
            if _is_finished(steps):
                if (own := peer.last_signed) and own.period <= board.period:
                    is_same = board.tree.holds(Head(own.size, own.root))
                    self.differing_period = 0 if is_same else own.period
                peer.on_published(board.period, board.checkpoint, board.final, self.is_handed_over)
                self._size, self._reading, self.fault = board.size, None, None
            self._tidying = self._tidying or self._indexer.tidy()
        if self._tidying and _is_finished(self._tidying):
            self._tidying = None

    def _look_for_news(self, peer: Watcher) -> None:
        if waiting := staged(self._local.board):
            peer.on_staged(*waiting)
        try:
            note = (self._local.board / layout.CHECKPOINT).read_bytes()
        except FileNotFoundError:
            if not self._size:
                self.fault = None
                return
            note = None
        if note != self._note or not note:
            board = Board.open(self._manifest, self._source)
            self._note = board.checkpoint.note
            # A board that was deleted under us is behind the index until it has been copied again.
            if board.size < self._indexer.index.contents.size:
                self._source.suspects.add(layout.CHECKPOINT)
                self.fault = Fault(states.MENDING, f"has lost periods of its board. {_FETCHING}")
            elif board.checkpoint.signer.handovers > self._manifest.handovers:
                self.fault = None  # the protocol has nothing to do with the successor's periods
            elif board.size > self._size:
                next_signer = board.manifest.of_period(board.period + 1)
                self.is_handed_over = next_signer.handovers > self._manifest.handovers
                peer.on_installed(board.period, board.checkpoint, board.final)
                self._reading = board, self._indexer.follow(board)
            else:
                self.fault = None

    def _report(self, error: Error | OSError) -> Fault:
        if isinstance(error, OSError):
            why = explain(error, self._local.index_folder)
            return Fault(states.FAILING, f"cannot index its board: {why}")
        self._source.suspect_recent()
        return Fault(states.MENDING, f"has a damaged board ({error}). {_FETCHING}")


def _is_finished(steps: Steps) -> bool:
    """Take one step. True if none was left."""
    return next(steps, True) is True
