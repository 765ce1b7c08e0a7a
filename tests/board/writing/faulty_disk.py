"""Stands between the writer and the file system, to fail any one write or to cut the power."""

import errno
import itertools
import os
from pathlib import Path

from tests.board.build import files_of


class FaultyDisk:
    """Step number `fail_at` raises, having happened if `stored`. `after_step` sees every other.

    What is in `folder` at the start counts as durable. After that, only `fsync` makes it so.
    """

    def __init__(self, folder, patch, fail_at=None, stored=False, after_step=lambda _: None):
        self.steps = 0
        self._folder = folder
        self._fail_at, self._stored, self._after_step = fail_at, stored, after_step
        self._ids, self._counter = {}, itertools.count()  # since inode numbers are used again
        self._synced = {}  # by id: a file's bytes, or a folder's names and their ids
        for path in [folder, *folder.rglob("*")]:
            self._synced[self._id(path)] = self._content(path)
        for name in ("replace", "unlink"):
            patch.setattr(os, name, self._as_step(getattr(os, name)))
        patch.setattr(os, "mkdir", self._as_step(self._mkdir(os.mkdir)))
        patch.setattr(os, "fsync", self._as_step(self._fsync))
        self._opened = {}  # paths, by descriptor
        patch.setattr(os, "open", self._recording(os.open))
        patch.setattr(os, "pwrite", self._pwrite(os.pwrite))

    def images(self):
        """What a crash could leave: all; only what was synced; all names, but only synced data."""
        killed = files_of(self._folder)
        names_only = {
            path: self._synced.get(self._id(f"{self._folder}/{path}"), b"") for path in killed
        }
        return [killed, dict(self._durable("", self._id(self._folder))), names_only]

    def _durable(self, prefix, folder_id):
        for name, (each, is_folder) in self._synced.get(folder_id, {}).items():
            if is_folder:
                yield from self._durable(f"{prefix}{name}/", each)
            else:
                yield prefix + name, self._synced.get(each, b"")

    def _as_step(self, call):
        def step(*args, **options):
            self.steps += 1
            failing = self.steps - 1 == self._fail_at
            if self._stored or not failing:
                call(*args, **options)
            if failing:
                raise OSError(errno.EIO, "injected")
            self._after_step(self)

        return step

    def _mkdir(self, real):
        def mkdir(path, *args):
            real(path, *args)
            self._ids.pop(os.stat(path).st_ino, None)

        return mkdir

    def _pwrite(self, real):
        def pwrite(descriptor, data, offset):
            torn = self.steps == self._fail_at and not self._stored
            count = real(descriptor, data[: len(data) // 2] if torn else data, offset)
            self._as_step(lambda: None)()
            return count

        return pwrite

    def _fsync(self, descriptor):
        path = Path(self._opened[descriptor])
        self._synced[self._id(path)] = self._content(path)

    def _recording(self, real):
        def open_path(path, flags, *args, **options):
            descriptor = real(path, flags, *args, **options)
            if flags & os.O_CREAT:
                self._ids.pop(os.fstat(descriptor).st_ino, None)
            self._opened[descriptor] = path
            return descriptor

        return open_path

    def _id(self, path):
        return self._ids.setdefault(os.stat(path).st_ino, next(self._counter))

    def _content(self, path):
        if path.is_dir():
            return {each.name: (self._id(each), each.is_dir()) for each in path.iterdir()}
        return path.read_bytes()
