"""The peer worker's use of its own board's folder, which only the publisher writes."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bb_mq.board import layout
from bb_mq.board.indexing.indexer import Indexer, Steps
from bb_mq.board.indexing.runs import Damaged
from bb_mq.board.reading.reader import Board, NotPublished
from bb_mq.board.reading.sources import FolderSource, Missing
from bb_mq.board.writing.writer import staged
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.peer import Peer
from bb_mq.transport.descriptors import is_out_of_descriptors

_LOOK_SECONDS = 0.04
_IDLE_LOOK_SECONDS = 1.0
_SHORTAGE_PAUSE_SECONDS = 0.002
_log = logging.getLogger(__name__)


class BoardWatch:
    """Indexes what the publisher has done, and then tells the protocol of it.

    After `Damaged` from any method, discard the index, and make a new watch and a new `Peer`.
    """

    def __init__(self, manifest: Manifest, folder: Path, index_folder: Path) -> None:
        self._manifest, self._folder = manifest, folder
        self._size = 0  # of the board that the protocol knows of
        self._note = b""
        self._reading: tuple[Board, Steps] | None = None
        self._looked_at = -math.inf
        self._tidying: Steps | None = None
        try:
            with self._naming_damage():
                board = None
                with suppress(NotPublished):
                    board = Board.open(manifest, FolderSource(folder))
                self._indexer = Indexer(manifest, index_folder, board)
        except OSError as error:
            raise Unavailable(f"cannot use {index_folder}: {error.strerror}") from None

    @property
    def is_reading(self) -> bool:
        return self._reading is not None

    def find(self, entries: Sequence[bytes]) -> tuple[set[bytes], set[bytes]]:
        return self._indexer.index.find(entries)

    def look(self, peer: Peer) -> bool:
        """Take one short step, so that posts are not held up. True if more is left to do."""
        pause_seconds = _LOOK_SECONDS if peer.awaits_publisher else _IDLE_LOOK_SECONDS
        is_due = self._reading is None and time.monotonic() >= self._looked_at + pause_seconds
        if not (is_due or self._reading or self._tidying):
            return False
        try:
            with self._naming_damage():
                self._step(peer, is_due)
        except (OSError, Unavailable) as error:
            self._reading, self._tidying, self._note = None, None, b""  # all of it is begun anew
            if is_out_of_descriptors(error):  # connections have used them up, for now
                self._looked_at = -math.inf
                time.sleep(_SHORTAGE_PAUSE_SECONDS)
                return True
            if isinstance(error, FileNotFoundError):
                raise Damaged(f"{error.filename} is missing") from None
            # The disk may be full. Until the period is indexed, the peer keeps its locks.
            _log.error("cannot index the board yet: %s", error)
            self._looked_at = time.monotonic() + _IDLE_LOOK_SECONDS
        return bool(self._reading or self._tidying)

    def _step(self, peer: Peer, is_due: bool) -> None:
        if is_due:
            self._looked_at = time.monotonic()
            self._look_for_news(peer)
        if self._reading:
            board, steps = self._reading
            if _is_finished(steps):
                peer.on_published(board.period, board.checkpoint, board.final)
                self._size, self._reading = board.size, None
            self._tidying = self._tidying or self._indexer.tidy()
        if self._tidying and _is_finished(self._tidying):
            self._tidying = None

    def _look_for_news(self, peer: Peer) -> None:
        if waiting := staged(self._folder):
            peer.on_staged(*waiting)
        try:
            note = (self._folder / layout.CHECKPOINT).read_bytes()
        except FileNotFoundError:
            return
        if note != self._note:
            board = Board.open(self._manifest, FolderSource(self._folder))
            self._note = board.checkpoint.note
            # A board that was deleted under us is behind the index until it has been copied again.
            if board.size > self._size and board.size >= self._indexer.index.contents.size:
                peer.on_installed(board.period, board.checkpoint, board.final)
                self._reading = board, self._indexer.follow(board)

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (Invalid, Missing) as error:
            raise InputError(
                f"this peer's board is damaged ({error}). Stop the peer and delete {self._folder}; "
                "it then copies the board from the others"
            ) from None


def _is_finished(steps: Steps) -> bool:
    """Take one of them."""
    return next(steps, True) is True
