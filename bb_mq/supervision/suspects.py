"""Files of a peer's board that may be damaged. Any reader names them, and the publisher looks.

Each is an empty file in one folder, so naming one takes no lock, and no room on a full disk.
"""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bb_mq.board.layout import is_public_path
from bb_mq.board.reading.sources import FolderSource, TimeLeft, no_deadline

_RECENT_FILES = 8  # a failed check reads no more than this after the file that is at fault


class Suspects:
    def __init__(self, folder: Path | None) -> None:
        """With no folder, nobody is told."""
        self._folder = folder

    def add(self, path: str) -> None:
        if self._folder:
            with suppress(OSError):  # the scrub will find it too
                self._folder.mkdir(exist_ok=True)
                (self._folder / path.replace("/", "+")).touch()

    def remove(self, path: str) -> None:
        if self._folder:
            with suppress(OSError):
                (self._folder / path.replace("/", "+")).unlink()

    def paths(self) -> list[str]:
        try:
            names = os.listdir(self._folder) if self._folder else []
        except OSError:
            names = []
        return sorted(filter(is_public_path, (name.replace("+", "/") for name in names)))


class WatchedFolder(FolderSource):
    """A peer's own board. A failed check does not always show which file is at fault."""

    def __init__(self, board: Path, suspects: Suspects) -> None:
        super().__init__(board)
        self.suspects = suspects
        self._recent: deque[str] = deque(maxlen=_RECENT_FILES)

    def stream(self, path: str, time_left: TimeLeft = no_deadline) -> Iterator[bytes]:
        self._recent.append(path)
        return super().stream(path, time_left)

    def suspect_recent(self) -> None:
        """After a failed check: name the files that were read last."""
        for path in set(self._recent.copy()):
            self.suspects.add(path)
