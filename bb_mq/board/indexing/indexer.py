"""Keeping the index up with the board, in steps short enough to go between posts.

New entries become a new run, and runs of like size are merged, so there are only a few. Files are
synced before `head` names them, and are removed only after it has ceased to. So a kill at any point
leaves a sound index, and perhaps some files that the next start removes.
"""

import errno
import logging
import secrets
from collections.abc import Generator, Sequence
from pathlib import Path
from zlib import crc32

import numpy as np
from msgspec.structs import replace

from bb_mq.board.indexing import runs
from bb_mq.board.indexing.index import (
    ENTRIES,
    HEAD,
    LENGTH_BITS,
    PILED,
    VERSION,
    Contents,
    Index,
    keys_of,
    label_of,
)
from bb_mq.board.indexing.runs import Damaged, Rows, Run
from bb_mq.board.reading.reader import Board
from bb_mq.crypto.merkle import HASH_BYTES
from bb_mq.formats.files import sync_file, write_durably
from bb_mq.formats.manifest import Manifest

STEP_ENTRIES = 4096
RUN_ENTRIES = 32 * STEP_ENTRIES
_RUN_RATIO = 4
_SECRET_BYTES = 16
_SHORTAGES = errno.EMFILE, errno.ENFILE, errno.ENOMEM  # which say nothing about the files
_log = logging.getLogger(__name__)

Steps = Generator[None]  # may be dropped at any pause, and begun anew


class Indexer:
    """The only writer of `folder`. It starts afresh unless that holds an index of `board`."""

    def __init__(self, manifest: Manifest, folder: Path, board: Board | None) -> None:
        self._folder, rules = folder, manifest.rules
        self._exclusive = tuple(f"\0{k}\0".encode() for k in rules.kinds if rules.clash(k, k))
        folder.mkdir(mode=0o700, exist_ok=True)
        try:
            self.index = Index.open(folder, board)
            self._remove_all_but(HEAD, ENTRIES, *(run.path.name for run in self.index.runs))
        except (Damaged, OSError) as error:
            if isinstance(error, OSError) and error.errno in _SHORTAGES:
                raise
            if board or (folder / HEAD).exists():
                _log.warning("building the index from the board: %s", error)
            discard(folder)
            self._remove_all_but()
            (folder / ENTRIES).touch()
            self._save(
                Contents(VERSION, manifest.election_id, secrets.token_bytes(_SECRET_BYTES)), []
            )

    def follow(self, board: Board) -> Steps:
        """Add the entries of `board` that the index lacks."""
        if not self.index.contents.is_part_of(board):
            raise Damaged("the board has been replaced by one with another history")
        while (start := self.index.contents.size) < board.size:
            yield from self._add(board, start, min(start + RUN_ENTRIES, board.size))

    def tidy(self) -> Steps:
        """Merge runs until each is much larger than all later ones. May overlap with `follow`."""
        while crowd := _crowded(self.index.runs):
            merged = yield from runs.merge(self._folder, crowd)
            now = self.index.runs
            at = now.index(crowd[0])
            self._update(self.index.contents, [*now[:at], merged, *now[at + len(crowd) :]])
            for run in crowd:
                run.path.unlink(missing_ok=True)

    def _add(self, board: Board, start: int, stop: int) -> Steps:
        parts: list[Rows] = []
        labels: set[bytes] = set()
        with (self._folder / ENTRIES).open("r+b") as file:
            file.seek(self.index.contents.entries_bytes)
            for at in range(start, stop, STEP_ENTRIES):
                # A period's own entry starts with a NUL.
                items = [e for e in board.entries(at, min(at + STEP_ENTRIES, stop)) if e[0]]
                parts.append(self._rows(items, labels, file.tell()))
                file.write(b"".join(items))
                yield
            file.flush()
            sync_file(file.fileno())
            entries_bytes = file.tell()
        rows, new = Rows.in_order(parts), []
        if len(rows.hashes):
            new.append((yield from runs.write(self._folder, len(rows.hashes), [rows])))
        root = board.tree.node(0, stop)
        contents = replace(self.index.contents, size=stop, root=root, entries_bytes=entries_bytes)
        self._update(contents, self.index.runs + new)

    def _rows(self, items: list[bytes], labels: set[bytes], offset: int) -> Rows:
        """`labels` are keys with kinds that have their first entry already. This adds to them."""
        names, exclusive = keys_of(items), self._exclusive
        piling = [at for at, e in enumerate(items) if not e.endswith(exclusive, 0, -HASH_BYTES)]
        labels.update(map(label_of, self.index.under_keys([items[at] for at in piling])))
        piled = []
        for at in piling:
            if (label := label_of(items[at])) in labels:
                names[at] = items[at]
                piled.append(at)
            labels.add(label)
        hashes = self.index.hashes(names)
        hashes[piled] ^= PILED
        lengths = np.fromiter(map(len, items), np.uint64, len(items))
        places = (lengths.cumsum() - lengths + offset) << LENGTH_BITS | lengths
        checksums = np.fromiter(map(crc32, items), np.uint32, len(items))
        return Rows(hashes, places, checksums ^ hashes.astype(np.uint32))

    def _update(self, contents: Contents, kept: Sequence[Run]) -> None:
        if Contents.load(self._folder).secret != contents.secret:
            raise Damaged(f"{self._folder} has been replaced")
        self._save(contents, kept)

    def _save(self, contents: Contents, kept: Sequence[Run]) -> None:
        contents = replace(contents, runs=tuple((run.seed, run.count) for run in kept))
        index = Index(self._folder, contents, kept)
        write_durably(self._folder / HEAD, contents.encode(), 0o600)
        self.index = index

    def _remove_all_but(self, *names: str) -> None:
        for path in self._folder.iterdir():
            if path.name not in names and not path.is_dir():
                path.unlink()


def discard(folder: Path) -> None:
    """Have the index built again. A running `Indexer` finds out when it next writes."""
    (folder / HEAD).unlink(missing_ok=True)


def _crowded(some: list[Run]) -> list[Run]:
    """The oldest run that is not much larger than all the later ones together, and those."""
    later = sum(run.count for run in some)
    for at, run in enumerate(some):
        later -= run.count
        if run.count <= _RUN_RATIO * later:
            return some[at:]
    return []
