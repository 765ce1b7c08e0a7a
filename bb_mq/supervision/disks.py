"""Whether a folder's disk can be written to, in words that name it."""

import errno
import os
from pathlib import Path
from typing import NamedTuple

from bb_mq.limits import MIB

MIN_FREE_BYTES = MIB  # a disk with less counts as full
_MIN_FREE_FILES = 16
_WARNING_SHARE = 0.9
FREE_SPACE = "Free some space there; the peer then carries on by itself."


class Usage(NamedTuple):
    """`used_share` is that of the bytes or of the inodes, whichever is higher."""

    folder: Path
    device: int
    free_bytes: int
    used_share: float
    is_read_only: bool
    is_out_of_files: bool

    @classmethod
    def of(cls, folder: Path) -> Usage:
        """A folder that is missing will be made on the disk of the one above."""
        there = next(each for each in (folder, *folder.parents) if each.exists())
        found = os.statvfs(there)
        used = found.f_blocks - found.f_bfree
        share = used / max(1, used + found.f_bavail)
        if found.f_files:  # some file systems have no fixed number
            share = max(share, 1 - found.f_favail / found.f_files)
        return cls(
            folder,
            there.stat().st_dev,
            found.f_bavail * found.f_frsize,
            share,
            bool(found.f_flag & os.ST_RDONLY),
            bool(found.f_files) and found.f_favail < _MIN_FREE_FILES,
        )

    def trouble(self, needed_bytes: int = 0) -> str | None:
        """Why nothing can be written here, if that is so, and what to do."""
        disk = f"the disk of {self.folder}"
        if self.is_read_only:
            return f"{disk} is read-only. Check it for errors, and mount it for writing."
        if self.free_bytes < MIN_FREE_BYTES + needed_bytes:
            return f"{disk} is full. {FREE_SPACE}"
        if self.is_out_of_files:
            return f"{disk} is full: it has no inodes left. {FREE_SPACE}"
        return None

    def warning(self) -> str | None:
        if self.used_share < _WARNING_SHARE:
            return None
        return (
            f"the disk of {self.folder} is over {_WARNING_SHARE:.0%} full. Free some space there."
        )


def is_out_of_room(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def explain(error: OSError, folder: Path) -> str:
    """The cause of a failure to write in `folder`, and what to do."""
    if is_out_of_room(error):
        return f"the disk of {folder} is full. {FREE_SPACE}"
    return f"{error.strerror or error}. Check the permissions and the disk of {folder}."
