"""The peer worker's use of its own board's folder, which only the publisher writes."""

import math
import time
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from bb_mq.board import layout
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource, Missing
from bb_mq.board.writing.writer import staged
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.peer import Peer
from bb_mq.transport.descriptors import is_out_of_descriptors

_LOOK_SECONDS = 0.04
_IDLE_LOOK_SECONDS = 1.0
_SHORTAGE_PAUSE_SECONDS = 0.002
_BUNDLES_PER_STEP = 16


class BoardWatch:
    """Tells the protocol what the publisher has done. A restart replays the board the same way."""

    def __init__(self, manifest: Manifest, folder: Path, peer: Peer) -> None:
        self._manifest, self._folder, self._peer = manifest, folder, peer
        self._size = 0
        self._note = b""
        self._reading: tuple[Board, Iterator[list[bytes]]] | None = None
        self._looked_at = -math.inf

    def look(self) -> bool:
        """Take one short step, so that posts are not held up. True if more is left to read."""
        try:
            pause_seconds = _LOOK_SECONDS if self._peer.awaits_publisher else _IDLE_LOOK_SECONDS
            if self._reading is None and time.monotonic() >= self._looked_at + pause_seconds:
                self._looked_at = time.monotonic()
                self._look_for_news()
            if self._reading:
                self._read_on(*self._reading)
        except (Invalid, Missing) as error:
            raise InputError(
                f"this peer's board is damaged ({error}). Stop the peer and delete {self._folder}; "
                "it then copies the board from the others"
            ) from None
        except (OSError, Unavailable) as error:
            if not is_out_of_descriptors(error):
                raise
            # Connections have used up the descriptors for now. The next step resumes the reading.
            self._reading, self._note, self._looked_at = None, b"", -math.inf
            time.sleep(_SHORTAGE_PAUSE_SECONDS)
            return True
        return self._reading is not None

    def _look_for_news(self) -> None:
        if waiting := staged(self._folder):
            self._peer.on_staged(*waiting)
        try:
            note = (self._folder / layout.CHECKPOINT).read_bytes()
        except FileNotFoundError:
            return
        if note != self._note:
            board = Board.open(self._manifest, FolderSource(self._folder))
            self._note = board.checkpoint.note
            if board.size > self._size:
                self._peer.on_installed(board.period, board.checkpoint, board.final)
                self._reading = board, board.bundles(self._size)

    def _read_on(self, board: Board, bundles: Iterator[list[bytes]]) -> None:
        entries = list(chain.from_iterable(islice(bundles, _BUNDLES_PER_STEP)))
        self._peer.on_entries(entries)
        self._size += len(entries)
        if self._size == board.size:
            self._peer.on_published(board.period, board.checkpoint, board.final)
            self._reading = None
