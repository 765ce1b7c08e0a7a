"""Places that serve a board's files. None of them is trusted."""

import os
import re
import stat
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from math import inf
from pathlib import Path
from typing import Protocol

from bb_mq.errors import Error, InputError, Invalid, Unavailable
from bb_mq.formats.files import O_BINARY, O_NONBLOCK
from bb_mq.limits import (
    MAX_BROKEN_RETRIES,
    MAX_BUSY_RETRIES,
    MAX_RETRY_WAIT_SECONDS,
    MAX_SOURCE_SILENCE_SECONDS,
    MIB,
)

CHUNK_BYTES = MIB
FIRST_BACKOFF_SECONDS = 0.25  # it doubles with each retry
_PROXY = re.compile(r"http://([!-.0-~]+@)?([\w.-]+|\[[0-9a-fA-F:]+\])(:\d{1,5})?/?", re.ASCII)

TimeLeft = Callable[[], float]  # how many more seconds the reader waits, as of each call


def no_deadline() -> float:
    """The `TimeLeft` of a reader with no other source. The source's own timeout still holds."""
    return inf


class Missing(Error):
    """A source has no such file."""


class Broken(Unavailable):
    """The connection ended before the answer did."""


class Withheld(Unavailable):
    """A host answers, but not with the file. Some do that for a file that they lack."""


class Busy(Withheld):
    """The answer may be another one soon. `seconds` is the wait that the host asks for."""

    def __init__(self, reason: str, seconds: float = 0.0) -> None:
        super().__init__(reason)
        self.seconds = seconds


class Source(Protocol):
    """Both methods raise `Missing` if there is no such file, `Unavailable` if the host is down.

    An error's text says what is wrong, such as "is missing". Readers add the source and the path.
    """

    @property
    def name(self) -> str: ...

    def read(self, path: str, limit_bytes: int) -> bytes:
        """The whole file. Raises `Invalid` if it is longer than the limit."""

    def stream(self, path: str, time_left: TimeLeft = no_deadline) -> Iterator[bytes]:
        """Each chunk as soon as it comes. Raises `Unavailable` once `time_left` reaches zero."""


def open_source(
    folder_or_url: str | Path, *, proxy: str | None = None, follow_redirects: bool = False
) -> Source:
    """`proxy` is for hosts and buckets, and `follow_redirects` for hosts."""
    text, proxy = str(folder_or_url), checked_proxy(proxy)
    if text.startswith("s3://"):
        from bb_mq.board.reading.bucket import Bucket

        return Bucket(text, proxy=proxy)
    if "://" in text:
        return HttpSource(text, proxy=proxy, follow_redirects=follow_redirects)
    if not Path(text).is_dir():
        raise InputError(f"{text} is neither a board's folder nor an http(s):// or s3:// URL")
    return FolderSource(Path(text))


def checked_proxy(proxy: str | None) -> str | None:
    """The error does not repeat the address, which may hold a password."""
    if proxy is not None and not _PROXY.fullmatch(proxy):
        raise InputError("a proxy is named as http://[user:password@]host[:port]")
    return proxy


def doubts_of(source: Source) -> dict[str, str]:
    """By path, why what a web host has just sent may not be its file. Other sources have none."""
    return getattr(source, "doubts", {})


def read_limited(chunks: Iterable[bytes], limit_bytes: int) -> bytes:
    """`Source.read`, made from `Source.stream`."""
    pieces, total = [], 0
    for chunk in chunks:
        pieces.append(chunk)
        if (total := total + len(chunk)) > limit_bytes:
            raise Invalid(f"is longer than the limit of {limit_bytes} bytes")
    return b"".join(pieces)


class FolderSource:
    def __init__(self, path: Path) -> None:
        self.name = str(path)

    def read(self, path: str, limit_bytes: int) -> bytes:
        return read_limited(self.stream(path), limit_bytes)

    def stream(self, path: str, time_left: TimeLeft = no_deadline) -> Iterator[bytes]:
        try:
            # Without O_NONBLOCK, a named pipe in somebody's copy of a board would hang the reader.
            descriptor = os.open(f"{self.name}/{path}", os.O_RDONLY | O_NONBLOCK | O_BINARY)
            try:
                status = os.fstat(descriptor)
                if not stat.S_ISREG(status.st_mode):
                    raise Missing("is not a file")
                while chunk := os.read(descriptor, min(status.st_size + 1, CHUNK_BYTES)):
                    yield chunk
            finally:
                os.close(descriptor)
        except FileNotFoundError, NotADirectoryError:
            raise Missing("is missing") from None
        except OSError as error:
            raise Unavailable(f"cannot be read: {error.strerror}") from None


class HttpSource:
    """Any static web server. One that is busy or breaks off is asked again, a few times."""

    def __init__(
        self,
        url: str,
        timeout_seconds: float = MAX_SOURCE_SILENCE_SECONDS,
        *,
        proxy: str | None = None,
        follow_redirects: bool = False,
    ) -> None:
        from bb_mq.board.reading.web_host import WebHost  # a peer has no need of urllib3

        self.name = url.rstrip("/")
        self._host = WebHost(self.name, timeout_seconds, proxy, follow_redirects)
        self.doubts = self._host.doubts
        self._retry_at, self._retry_reason = 0.0, ""  # Retry-After holds for all files

    def read(self, path: str, limit_bytes: int) -> bytes:
        return read_limited(self.stream(path), limit_bytes)

    def stream(self, path: str, time_left: TimeLeft = no_deadline) -> Iterator[bytes]:
        given, breaks, refusals, waited = _Given(), 0, 0, 0.0
        backoff, reason = 0.0, self._retry_reason
        while True:
            if (wait := max(backoff, self._retry_at - time.monotonic())) > 0:
                if (waited := waited + wait) > MAX_RETRY_WAIT_SECONDS:
                    raise Withheld(reason)
                time.sleep(max(0.0, min(wait, left := time_left())))
                if left <= wait:
                    raise Withheld(reason)
            try:
                yield from given.rest_of(self._host.fetch(path, time_left))
                return
            except Broken as error:
                if breaks == MAX_BROKEN_RETRIES:
                    raise
                # No wait at first: most likely the host had dropped an idle connection.
                backoff, reason = FIRST_BACKOFF_SECONDS * breaks, str(error)
                breaks += 1
            except Busy as error:
                self._retry_at, self._retry_reason = time.monotonic() + error.seconds, str(error)
                if refusals == MAX_BUSY_RETRIES:
                    raise Withheld(f"{error} (asked {refusals + 1} times)") from None
                backoff, reason = FIRST_BACKOFF_SECONDS * 2**refusals, str(error)
                refusals += 1


class _Given:
    """What the reader already has of a file, so that a new request can go on from there."""

    def __init__(self) -> None:
        self._size = self._checksum = 0

    def rest_of(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        to_skip, checksum = self._size, 0
        for chunk in chunks:
            if to_skip:
                old, chunk = chunk[:to_skip], chunk[to_skip:]
                to_skip, checksum = to_skip - len(old), zlib.crc32(old, checksum)
                if not to_skip and checksum != self._checksum:
                    break
            if chunk:
                self._size += len(chunk)
                checksum = self._checksum = zlib.crc32(chunk, checksum)
                yield chunk
        if to_skip or checksum != self._checksum:
            raise Unavailable("cannot be fetched: the connection broke, and then the file changed")
