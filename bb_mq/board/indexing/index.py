"""Finding published entries by their keys, a whole batch at a time, from disk.

The index is only a cache of the board's first so many entries. Its folder holds:

    head       the root of those entries, the hash's secret and the list of runs, with a checksum
    entries    the item entries, end to end
    run-*      for each entry: a hash, its place in `entries`, and its checksum (see `runs.py`)

An entry is filed under the hash of its key. But if its kind does not clash with itself, only the
first of that kind on a key is. The others are filed under the hash of the whole entry, so a key has
at most one row for each kind, however many items are piled on it.

Every answer is checked as it is read, "absent" included, and a failed check raises `Damaged`.
"""

import os
import weakref
from collections.abc import Iterable, Sequence
from hashlib import sha256
from itertools import repeat
from pathlib import Path
from zlib import crc32

import msgspec
import numpy as np

from bb_mq.board.indexing.runs import Damaged, Run, Words
from bb_mq.board.reading.reader import Board
from bb_mq.crypto.bulk import hash_rows
from bb_mq.crypto.merkle import HASH_BYTES
from bb_mq.formats.checkpoint import Head

VERSION = 1
HEAD, ENTRIES = "head", "entries"
LENGTH_BITS = 16  # a place is an offset in `entries`, followed by a length of this many bits
PILED = 2  # this bit is set in the hash of a key, and clear in that of a whole entry
_LOW_BITS = PILED | 1  # so that no hash is 0
_FEW_KEYS = 8  # for so few, calling on numpy costs more than it saves


class Contents(msgspec.Struct, frozen=True):
    """What `head` holds. `size` and `root` are those of the part of the log that is indexed."""

    version: int
    board_id: bytes  # of the election's first manifest
    secret: bytes
    size: int = 0
    root: bytes = b""
    entries_bytes: int = 0
    runs: tuple[tuple[int, int], ...] = ()  # the seed and the count of each, the oldest first

    def encode(self) -> bytes:
        data = msgspec.msgpack.encode(self)
        return sha256(data).digest() + data

    @classmethod
    def load(cls, folder: Path) -> Contents:
        data = (folder / HEAD).read_bytes()
        if sha256(data[HASH_BYTES:]).digest() != data[:HASH_BYTES]:
            raise Damaged(f"{folder / HEAD} fails its checksum")
        try:
            contents = msgspec.msgpack.decode(data[HASH_BYTES:], type=cls)
        except msgspec.DecodeError:
            contents = None
        if contents is None or contents.version != VERSION:
            raise Damaged(f"{folder} is not in format version {VERSION}")
        return contents

    def is_part_of(self, board: Board | None) -> bool:
        if board is None or not self.size:
            return not self.size
        is_ours = board.manifest.election_id == self.board_id
        return is_ours and board.tree.holds(Head(self.size, self.root))


class Index:
    """The index as of one `head`. It stays readable whatever its writer does afterwards."""

    def __init__(self, folder: Path, contents: Contents, mapped: Iterable[Run] = ()) -> None:
        """`mapped` are runs that are open already."""
        self.folder, self.contents = folder, contents
        known = {run.seed: run for run in mapped}
        self.runs = [known.get(seed) or Run(folder, seed, count) for seed, count in contents.runs]
        self._entries = os.open(folder / ENTRIES, os.O_RDONLY)
        weakref.finalize(self, os.close, self._entries)
        if os.fstat(self._entries).st_size < contents.entries_bytes:
            raise Damaged(f"{folder / ENTRIES} is cut short")

    @classmethod
    def open(cls, folder: Path, board: Board | None) -> Index:
        """Raises `Damaged` unless it is an index of `board`, or of an earlier state of it."""
        contents = Contents.load(folder)
        if not contents.is_part_of(board):
            raise Damaged(f"{folder} is ahead of the board, or belongs to another")
        return cls(folder, contents)

    def find(self, entries: Sequence[bytes]) -> tuple[set[bytes], set[bytes]]:
        """The first entry of each kind under these entries' keys; and which of them are here."""
        if not (firsts := self.under_keys(entries)):
            return firsts, set()
        labels = {label_of(each) for each in firsts}
        piled = [each for each in entries if each not in firsts and label_of(each) in labels]
        others = self._filed_under(piled, PILED)
        return firsts, (firsts | others).intersection(entries)

    def under_keys(self, entries: Sequence[bytes]) -> set[bytes]:
        keys = keys_of(entries) if self.runs else []
        if not keys or not (found := self._filed_under(keys)):
            return set()
        wanted = set(keys)  # another key may have the same hash
        return {each for each in found if each.partition(b"\0")[0] in wanted}

    def hashes(self, names: Sequence[bytes]) -> Words:
        words: Words = np.frombuffer(b"".join(self._digests(names)), "<u8")[::4] >> 1 | _LOW_BITS
        return words

    def _digests(self, names: Sequence[bytes]) -> list[bytes]:
        """Hashed with the index's secret, so a poster cannot aim for collisions."""
        return hash_rows([self.contents.secret] * len(names), names)

    def _filed_under(self, names: Sequence[bytes], flip: int = 0) -> set[bytes]:
        candidates: Iterable[list[int]]  # for each run
        if len(names) <= _FEW_KEYS:
            words = [int.from_bytes(digest[:8], "little") for digest in self._digests(names)]
            candidates = repeat([(word >> 1 | _LOW_BITS) ^ flip for word in words])
        else:
            wanted = np.sort(self.hashes(names) ^ np.uint64(flip))
            candidates = [run.among(wanted) for run in self.runs]
        return {
            self._read(each, place, checksum)
            for run, hashes in zip(self.runs, candidates, strict=False)
            for each in set(hashes)
            for place, checksum in run.rows_of(each)
        }

    def _read(self, filed_under: int, place: int, checksum: int) -> bytes:
        """The checksum includes the hash, so it also vouches for the place."""
        offset, length = divmod(place, 1 << LENGTH_BITS)
        try:
            entry = os.pread(self._entries, length, offset)
        except OSError as error:
            raise Damaged(f"cannot read {self.folder / ENTRIES}: {error.strerror}") from None
        if crc32(entry) ^ filed_under & 0xFFFFFFFF != checksum:
            raise Damaged(f"an entry in {self.folder} fails its checksum")
        return entry


def keys_of(entries: Sequence[bytes]) -> list[bytes]:
    return [entry.partition(b"\0")[0] for entry in entries]


def label_of(entry: bytes) -> bytes:
    """Its key and its kind."""
    return entry[:-HASH_BYTES]
