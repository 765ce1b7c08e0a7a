"""The files that hold a peer's open bodies: one for each period, only ever appended to.

A file has no structure of its own. The store says where each batch's bodies are, and says so only
once they are synced. So whatever a crash leaves at a file's end belongs to no batch.
"""

import errno
import os
import shutil
import struct
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bb_mq.board.writing.disk import evict
from bb_mq.formats.files import sync_file, sync_folder
from bb_mq.limits import MIB

_PLACE = struct.Struct(">qI")
_SPARE_BYTES = 64 * MIB  # left to the store's log, which may be on the same disk
_PREFETCH_BYTES = MIB // 2  # Linux heeds only so much of one request
_BODIES, _DAMAGED = ".bodies", ".damaged"


class Place(NamedTuple):
    """Where one batch's bodies are: in their period's file, or with an offset of -1 in Redis."""

    offset: int
    size_bytes: int

    @classmethod
    def in_redis(cls, size_bytes: int) -> Place:
        return cls(-1, size_bytes)

    @classmethod
    def decode(cls, data: bytes) -> Place:
        return cls(*_PLACE.unpack(data))

    def encode(self) -> bytes:
        return _PLACE.pack(*self)

    @property
    def is_in_file(self) -> bool:
        return self.offset >= 0


class BodyFolder:
    """No file is kept open, so nothing is ever written to one that somebody has deleted."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._named: set[int] = set()  # the periods whose files' names we know to be durable

    def append(self, period: int, parts: Sequence[bytes]) -> list[Place]:
        """Write and sync. After an OSError any of it may be in the file, and none has a place."""
        self.path.mkdir(mode=0o700, exist_ok=True)
        if self.free_bytes() < sum(map(len, parts)) + _SPARE_BYTES:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        # With O_APPEND, not even a worker that has been fenced off can overwrite anything.
        descriptor = os.open(self._file(period), os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        try:
            places = [_write(descriptor, part) for part in parts]
            if period not in self._named or places[0].offset == 0:
                self._named.discard(period)
                sync_folder(self.path.parent)
                sync_folder(self.path)
                self._named.add(period)
            sync_file(descriptor)
            evict(descriptor)
        finally:
            os.close(descriptor)
        return places

    def read(self, period: int, spans: Iterable[tuple[int, int]]) -> list[bytes]:
        """Each span is an offset and a length. What is lost or unreadable comes back short."""
        try:
            descriptor = os.open(self._file(period), os.O_RDONLY)
        except FileNotFoundError:
            return [b"" for _ in spans]
        try:
            return [_read(descriptor, *span) for span in spans]
        finally:
            os.close(descriptor)

    def prefetch(self, period: int, spans: Iterable[tuple[int, int]]) -> None:
        """Have the kernel start reading these, so that the disk works while we do."""
        if sys.platform == "linux":
            with suppress(OSError), self._file(period).open("rb", buffering=0) as file:
                for offset, size_bytes in spans:
                    for at in range(offset, offset + size_bytes, _PREFETCH_BYTES):
                        step_bytes = min(_PREFETCH_BYTES, offset + size_bytes - at)
                        os.posix_fadvise(file.fileno(), at, step_bytes, os.POSIX_FADV_WILLNEED)

    def size_bytes(self, period: int) -> int:
        try:
            return self._file(period).stat().st_size
        except FileNotFoundError:
            return 0

    def used_bytes(self) -> int:
        return sum(map(self.size_bytes, self._periods(_BODIES)))

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.path if self.path.exists() else self.path.parent).free

    def sweep(self, published: int) -> None:
        for suffix in (_BODIES, _DAMAGED):
            for period in self._periods(suffix):
                if period <= published:
                    self._file(period, suffix).unlink(missing_ok=True)

    # Whoever finds damage marks the period, and the worker clears the mark once it has mended it.

    def mark_damaged(self, period: int) -> None:
        self.path.mkdir(mode=0o700, exist_ok=True)
        self._file(period, _DAMAGED).touch()

    def clear_damaged(self, period: int) -> None:
        self._file(period, _DAMAGED).unlink(missing_ok=True)

    def damaged(self) -> list[int]:
        return self._periods(_DAMAGED)

    def _file(self, period: int, suffix: str = _BODIES) -> Path:
        return self.path / f"{period}{suffix}"

    def _periods(self, suffix: str) -> list[int]:
        names: list[str] = []
        with suppress(FileNotFoundError):
            names = os.listdir(self.path)
        stems = (name.removesuffix(suffix) for name in names if name.endswith(suffix))
        return sorted(int(stem) for stem in stems if stem.isdecimal())


def _write(descriptor: int, data: bytes) -> Place:
    if os.write(descriptor, data) != len(data):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    return Place(os.lseek(descriptor, 0, os.SEEK_CUR) - len(data), len(data))


def _read(descriptor: int, offset: int, size_bytes: int) -> bytes:
    try:
        return os.pread(descriptor, size_bytes, offset)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return b""
