"""The local peers' copies of the board, and which of them to serve."""

import logging
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from bb_mq.board.layout import CHECKPOINT
from bb_mq.board.proving.finding import find
from bb_mq.board.reading.files import BoardFiles
from bb_mq.board.reading.pinned import own_pins, pinned_files
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.times import Dates, dates_of
from bb_mq.errors import Error
from bb_mq.formats.admission import Pin
from bb_mq.formats.chain import later_of
from bb_mq.formats.item import Entry
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_NOTE_BYTES
from bb_mq.supervision.suspects import Suspects, WatchedFolder
from bb_mq.web.bodies import Place
from bb_mq.web.problems import Problem

log = logging.getLogger(__name__)


class Copy:
    """A folder whose checkpoint has been verified. Only one thread may read through `board`."""

    def __init__(self, manifest: Manifest, folder: Path, source: WatchedFolder) -> None:
        self.folder, self._source = folder, source
        self.board = Board.open(manifest, source)
        self._files = BoardFiles(
            Board(self.board.manifest, self.board.checkpoint, self.board.hosts)
        )
        self._lock = threading.Lock()  # for `_files`

    def dates(self) -> Dates:
        return dates_of(self.board)

    def has_times(self, path: str) -> bool:
        with self._lock:
            return self._files.check_times(path, self._source)

    def find(self, key: str, body_sha256: bytes) -> Place | None:
        """Where the body with this hash is, if an item under the key has it."""
        with self._lock:
            board = self._files.board
            found = find(board, board.periods(), key, board.manifest.rules.kinds, body_sha256)
        return Place.of(*found) if found else None

    def has(self, entry: Entry, owners: Collection[Manifest]) -> bool:
        """Whether this very entry was published in a period of one of these manifests."""
        with self._lock:
            board = self._files.board
            periods = (p for p in board.periods() if board.manifest.of_period(p.number) in owners)
            return bool(find(board, periods, entry.key, [entry.kind], entry.body_sha256))

    def check(self, path: str) -> Iterator[object] | None:
        """As `BoardFiles.check`, or None if the board has no such file."""
        with self._lock:
            # Only the partial tiles at the periods' ends are ever written.
            is_optional = ".p/" in path and not (self.folder / path).exists()
            if is_optional or not self._files.covers(path):
                return None
            return self._files.check(path, self._source)


class Copies:
    """Looks at the folders on every call, so that a period is served as soon as it is published.

    `own` is this host's manifest, and `manifest` the latest that any copy has shown since.
    Safe to share between threads: a race only verifies one checkpoint twice.
    """

    def __init__(
        self,
        manifest: Manifest,
        folders: Sequence[Path],
        suspects: Mapping[Path, Path] | None = None,
    ) -> None:
        """`suspects` says where each folder's publisher looks for the names of damaged files."""
        self.own = self.manifest = manifest
        self.folders = folders
        self._sources = {
            folder: WatchedFolder(folder, Suspects((suspects or {}).get(folder)))
            for folder in folders
        }
        self._verified: dict[Path, Copy] = {}
        self._faults: dict[Path, str] = {}

    def newest_first(self) -> list[Copy]:
        """The valid copies; none before the first close. A 503 if there are only damaged ones."""
        copies, damaged, manifest = [], False, self.manifest
        for folder in self._sources:
            try:
                if copy := self._open(folder):
                    copies.append(copy)
            except (Error, OSError) as error:
                self.note_fault(folder, error)
                damaged = True
        if self.manifest is not manifest:  # the copies that came first must obey that handover too
            return self.newest_first()
        if damaged and not copies:
            raise Problem(503, "this host has no valid copy of the board; ask another host")
        return sorted(copies, key=lambda copy: -copy.board.size)

    def pinned(self, path: str) -> dict[Path, Pin]:
        """The folders that must have this file. Other manifests' files come with their periods."""
        if pin := own_pins(self.own).get(path):
            return dict.fromkeys(self.folders, pin)
        held = {c.folder: pinned_files(c.board.checkpoint.signer) for c in self.newest_first()}
        return {folder: pins[path] for folder, pins in held.items() if path in pins}

    def is_in_doubt(self, copy: Copy) -> bool:
        return bool(self._sources[copy.folder].suspects.paths())

    def note_fault(self, folder: Path, error: Exception, path: str = CHECKPOINT) -> None:
        """Have it mended. Log it once, however many requests run into it."""
        self._sources[folder].suspects.add(path)
        self._sources[folder].suspect_recent()
        if self._faults.get(folder) != str(error):
            self._faults[folder] = str(error)
            log.error("a copy of the board is damaged: %s", error, extra={"board": str(folder)})

    def _open(self, folder: Path) -> Copy | None:
        known = self._verified.get(folder)
        try:
            with (folder / CHECKPOINT).open("rb") as file:
                note = file.read(MAX_NOTE_BYTES + 1)
        except FileNotFoundError:
            if known:
                raise
            return None
        is_same = known and known.board.checkpoint.note == note
        if not (known and is_same and len(known.board.manifest.chain) == len(self.manifest.chain)):
            known = Copy(self.manifest, folder, self._sources[folder])
            self.manifest = later_of(self.manifest, known.board.manifest)
            self._verified[folder] = known
        return known
