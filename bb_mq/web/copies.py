"""The local peers' copies of the board, and which of them to serve."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.errors import Error
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_NOTE_BYTES
from bb_mq.web.problems import Problem

log = logging.getLogger(__name__)


class Copy(NamedTuple):
    """A folder whose checkpoint has been verified."""

    folder: Path
    board: Board


class Copies:
    """Looks at the folders on every call, so that a period is served as soon as it is published.

    Safe to share between threads: a race only verifies one checkpoint twice.
    """

    def __init__(self, manifest: Manifest, folders: Sequence[Path]) -> None:
        self.manifest = manifest
        self._folders = folders
        self._verified: dict[Path, Copy] = {}
        self._faults: dict[Path, str] = {}

    def newest_first(self) -> list[Copy]:
        """The valid copies; none before the first close. A 503 if there are only damaged ones."""
        copies, damaged = [], False
        for folder in self._folders:
            try:
                if copy := self._open(folder):
                    copies.append(copy)
            except (Error, OSError) as error:
                self.note_fault(folder, error)
                damaged = True
        if damaged and not copies:
            raise Problem(503, "this host has no valid copy of the board; ask another host")
        return sorted(copies, key=lambda copy: -copy.board.size)

    def note_fault(self, folder: Path, error: Exception) -> None:
        """Log a fault once, however many requests run into it."""
        if self._faults.get(folder) != str(error):
            self._faults[folder] = str(error)
            log.error("a copy of the board is damaged: %s", error, extra={"board": str(folder)})

    def _open(self, folder: Path) -> Copy | None:
        known = self._verified.get(folder)
        try:
            with (folder / "checkpoint").open("rb") as file:
                note = file.read(MAX_NOTE_BYTES + 1)
        except FileNotFoundError:
            if known:
                raise
            return None
        if not known or known.board.checkpoint.note != note:
            known = Copy(folder, Board.open(self.manifest, FolderSource(folder)))
            self._verified[folder] = known
        return known
