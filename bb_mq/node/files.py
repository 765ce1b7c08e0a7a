"""Serving the board's files, a part at a time, to a peer that is catching up."""

import os
from collections.abc import Hashable
from pathlib import Path

from bb_mq.board import layout
from bb_mq.limits import KIB, MAX_FILE_PART_BYTES, MAX_SOURCE_SILENCE_SECONDS
from bb_mq.protocol.meter import BYTE_SECONDS, FILE_SECONDS, Meter, Purpose
from bb_mq.protocol.wire.messages import Busy, FilePart, WantFile

_FIRST_PART_BYTES = 64 * KIB
_MIN_PART_BYTES = 16 * KIB
_AIM_SECONDS = MAX_SOURCE_SILENCE_SECONDS / 2  # for a part to cross


class FileServer:
    """Fits each part to the asker's link, by how soon it came back for more after the last.

    The asker sees nothing of a part until all of it has arrived. If that took too long, it would
    give up, and start the file again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # For each peer: the request that would go on from its last part; that part's size and time.
        self._last: dict[Hashable, tuple[WantFile, int, float]] = {}

    def answer(self, peer: Hashable, want: WantFile, meter: Meter, now: float) -> FilePart | Busy:
        if not meter.begin(peer, Purpose.FILES, now):
            return Busy(bytes(32), "too many files are asked for")
        part = self.part_for(peer, want, now)
        meter.spend(FILE_SECONDS + len(part.data) * BYTE_SECONDS)
        return part

    def part_for(self, peer: Hashable, want: WantFile, now: float) -> FilePart:
        limit_bytes = _FIRST_PART_BYTES
        if (last := self._last.get(peer)) and last[0] == want:
            _, sent_bytes, sent_at = last
            fitting_bytes = int(sent_bytes * _AIM_SECONDS / max(now - sent_at, 0.001))
            limit_bytes = min(max(fitting_bytes, _MIN_PART_BYTES), MAX_FILE_PART_BYTES)
        part = file_part(self._folder, want, limit_bytes)
        self._last[peer] = WantFile(want.path, want.offset + len(part.data)), len(part.data), now
        return part


def file_part(folder: Path, want: WantFile, limit_bytes: int = MAX_FILE_PART_BYTES) -> FilePart:
    try:
        if layout.is_public_path(want.path):
            with (folder / want.path).open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                file.seek(min(want.offset, size))
                return FilePart(want.path, want.offset, size, file.read(limit_bytes))
    except OSError:
        pass
    return FilePart(want.path, want.offset, None, b"")
