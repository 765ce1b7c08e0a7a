"""Writing thousands of files durably, for little more than the cost of writing them.

A file is written under a private name, synced, and only then given its public name, so no reader,
cache or crash ever meets half of one. Files are synced in groups. The disk is told to start on each
at once, so that a group's first sync commits the file system's journal for them all, and so that
unwritten data never piles up in front of a store that syncs to the same disk.
"""

import fcntl
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bb_mq.limits import KIB

GROUP_FILES = 96  # all are open at once, and macOS allows a process 256
_BUFFER_BYTES = 512 * KIB
_SCRATCH = ".scratch"


class Disk:
    """A context in which to write into `folder`, for the holder of its lock.

    On a clean exit all is durable. After an error or a crash each file is whole or as it was.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._group: list[tuple[int, str, str]] = []  # descriptor, private name, path
        self._uncached: list[int] = []
        self._folders = {""}  # all that lead to a new file, whoever made them

    def __enter__(self) -> "Disk":
        (self._folder / _SCRATCH).mkdir(exist_ok=True)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        try:
            if error is None:
                self.commit()
            elif not isinstance(error, OSError):
                with suppress(OSError):
                    self._place_group()  # an interrupted copy need not fetch these again
        finally:
            self._close_group()
            shutil.rmtree(self._folder / _SCRATCH, ignore_errors=True)

    def write(self, path: str, data: bytes) -> None:
        with self.create(path) as file:
            file.write(data)

    @contextmanager
    def create(self, path: str, cached: bool = True) -> Iterator[BinaryIO]:
        """Unless `cached`, the file is too seldom read to be worth the memory that it takes."""
        private = f"{self._folder}/{_SCRATCH}/{len(self._group)}"
        descriptor = os.open(private, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
        try:
            with open(descriptor, "wb", _BUFFER_BYTES, closefd=False) as file:
                yield file
            evict(descriptor)
        except BaseException:
            os.close(descriptor)
            raise
        self._group.append((descriptor, private, path))
        if not cached:
            self._uncached.append(descriptor)
        if len(self._group) == GROUP_FILES:
            self._place_group()

    def remove(self, path: str) -> None:
        """For a file at the top of the folder."""
        (self._folder / path).unlink(missing_ok=True)

    def commit(self) -> None:
        """Make all that came before durable, before anything that follows."""
        self._place_group()
        for folder in sorted(self._folders, reverse=True):
            sync_folder(self._folder / folder, drain=not folder)
        self._folders = {""}

    def _place_group(self) -> None:
        try:
            for descriptor, _, _ in self._group:
                os.fsync(descriptor)
            if self._group:
                _drain(self._group[-1][0])
            for descriptor in self._uncached:
                evict(descriptor)
            for _, private, path in self._group:
                self._make_folder(os.path.dirname(path))
                os.replace(private, f"{self._folder}/{path}")
        finally:
            self._close_group()

    def _close_group(self) -> None:
        self._uncached = []
        while self._group:
            os.close(self._group.pop()[0])

    def _make_folder(self, folder: str) -> None:
        if folder not in self._folders:
            self._make_folder(os.path.dirname(folder))
            (self._folder / folder).mkdir(exist_ok=True)
            self._folders.add(folder)


def sync_folder(folder: Path, *, drain: bool = True) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if drain:
            _drain(descriptor)
    finally:
        os.close(descriptor)


def evict(descriptor: int) -> None:
    """Start writing what is not on disk yet, and drop from memory what is."""
    if sys.platform == "linux":
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _drain(descriptor: int) -> None:
    """On macOS `fsync` stops at the drive's cache. One of these empties it of every file's data."""
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
