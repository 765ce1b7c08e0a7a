"""How the publisher tells its peer worker that it runs, and what it cannot do.

It holds a lock on a small file, and overwrites that file in place, which a full disk allows.
"""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path

import msgspec

_FILE_BYTES = 4096
_BEAT_SECONDS = 1.0


class Beat(msgspec.Struct, frozen=True):
    """Each text is the rest of a sentence that begins with the peer's name, or is empty."""

    at: float = 0.0  # by the monotonic clock, which a host's processes share
    pid: int = 0
    is_through: bool = False  # the publisher has done all the work that it has found
    store_fault: str = ""
    job_fault: str = ""
    board_fault: str = ""
    scrubbed_at: float = 0.0  # the Unix time at which a scrub last ended


class Pulse:
    def __init__(self, path: Path) -> None:
        self._path, self._last = path, Beat(pid=os.getpid())
        self._descriptor: int | None = None

    def beat(self) -> None:
        """Show progress. This is cheap enough to call for each piece of a job."""
        if time.monotonic() >= self._last.at + _BEAT_SECONDS:
            self._write(self._last)

    def say(self, **changes: str | float) -> None:
        if (new := msgspec.structs.replace(self._last, **changes)) != self._last:
            self._write(new)

    def _write(self, beat: Beat) -> None:
        self._last = msgspec.structs.replace(beat, at=time.monotonic())
        with suppress(OSError):  # then the worker reports our silence
            if self._descriptor is not None and not os.fstat(self._descriptor).st_nlink:
                os.close(self._descriptor)
                self._descriptor = None
            if self._descriptor is None:
                self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
                fcntl.flock(self._descriptor, fcntl.LOCK_EX)
            data = msgspec.json.encode(self._last).ljust(_FILE_BYTES)
            os.ftruncate(self._descriptor, os.pwrite(self._descriptor, data, 0))


def read_pulse(path: Path) -> Beat | None:
    """None if no publisher runs. Raises `ValueError` if the file was being written."""
    try:
        with path.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return msgspec.json.decode(file.read(), type=Beat)
    except FileNotFoundError:
        pass
    except msgspec.DecodeError as error:
        raise ValueError(error) from None
    return None
