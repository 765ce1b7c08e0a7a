"""Writing thousands of files durably, for little more than the cost of writing them.

A file is written under a private name, synced, and only then given its public name, so no reader,
cache or crash ever meets half of one.

Files are synced in groups. The kernel is told to start writing one group, and we wait for it only
after the next group has been filled. So one commit of the file system's journal serves a whole
group. And little data is ever waiting for the disk, where it would delay a store's own syncs.
"""

import os
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

from bb_mq.errors import Unavailable
from bb_mq.formats.files import O_BINARY, sync_file, sync_folder, write_at
from bb_mq.limits import MIB

GROUP_FILES = 32  # two groups are open at once, and macOS allows a process 256 files
_GROUP_BYTES = 4 * MIB  # Larger groups are no quicker, and delay the store's commits for longer.
_SCRATCH = ".scratch"
_LOCK = ".lock"  # on Windows, which cannot lock a folder


class _File(NamedTuple):
    descriptor: int
    private: str
    path: str


class Disk:
    """A context in which to write into `folder`, for the holder of its lock.

    On a clean exit all is durable. After an error or a crash each file is whole or as it was.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._prefix = folder, f"{folder}/"
        self._names = cycle(range(2 * GROUP_FILES))
        self._group: list[_File] = []
        self._group_bytes = 0
        self._started: list[_File] = []  # the previous group, on its way to the disk
        self._folders = {""}  # to sync: every folder on the path of a new file

    def __enter__(self) -> Disk:
        (self._folder / _SCRATCH).mkdir(exist_ok=True)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        try:
            if error is None:
                self.commit()
            elif not isinstance(error, OSError):
                with suppress(OSError):
                    self._place_all()  # an interrupted copy need not fetch these again
        finally:
            _close(self._started)
            _close(self._group)
            shutil.rmtree(self._folder / _SCRATCH, ignore_errors=True)

    def write(self, path: str, data: bytes) -> None:
        self.write_parts(path, [(0, data)])

    def write_parts(self, path: str, parts: Iterable[tuple[int, bytes]]) -> None:
        """Each part comes with its offset."""
        private = f"{self._prefix}{_SCRATCH}/{next(self._names)}"
        descriptor = os.open(private, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | O_BINARY, 0o666)
        try:
            for offset, data in parts:
                done = 0
                while done < len(data):
                    done += write_at(descriptor, data[done:], offset + done)
                self._group_bytes += done
        except BaseException:
            os.close(descriptor)
            raise
        self._group.append(_File(descriptor, private, path))
        if len(self._group) == GROUP_FILES or self._group_bytes >= _GROUP_BYTES:
            self._advance()

    def remove(self, path: str) -> None:
        """For a file at the top of the folder."""
        (self._folder / path).unlink(missing_ok=True)

    def commit(self) -> None:
        """Make all that came before durable, before anything that follows."""
        self._place_all()
        for folder in sorted(self._folders, reverse=True):
            sync_folder(self._folder / folder, drain=not folder)
        self._folders = {""}

    def _place_all(self) -> None:
        self._advance()
        self._advance()

    def _advance(self) -> None:
        """Sync and rename the previous group, and start the current one on its way to the disk."""
        synced = list(self._started)
        try:
            for file in synced:
                sync_file(file.descriptor, drain=file is synced[-1])
                evict(file.descriptor)
        finally:
            _close(self._started)  # Windows renames no open file.
        for _, private, path in synced:
            self._make_folder(path.rpartition("/")[0])
            os.replace(private, self._prefix + path)
        self._started, self._group, self._group_bytes = self._group, [], 0
        for file in self._started:
            evict(file.descriptor)

    def _make_folder(self, folder: str) -> None:
        if folder not in self._folders:
            self._make_folder(os.path.dirname(folder))
            (self._folder / folder).mkdir(exist_ok=True)
            self._folders.add(folder)


def lock_folder(folder: Path) -> int:
    """Become the folder's only writer, until the descriptor that is returned is closed."""
    folder.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":
        import msvcrt

        lock = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT)
        take = partial(msvcrt.locking, lock, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        lock = os.open(folder, os.O_RDONLY)
        take = partial(fcntl.flock, lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    try:
        take()
    except BlockingIOError, PermissionError:
        os.close(lock)
        raise Unavailable(f"another process is writing to {folder}") from None
    return lock


def evict(descriptor: int) -> None:
    """Start writing what is not on disk yet, and drop from memory what is."""
    if sys.platform == "linux":
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def evict_file(path: Path) -> None:
    """It is only advice, so a file that is gone is no error."""
    with suppress(OSError), path.open("rb", buffering=0) as file:
        evict(file.fileno())


def _close(files: list[_File]) -> None:
    while files:
        os.close(files.pop().descriptor)
