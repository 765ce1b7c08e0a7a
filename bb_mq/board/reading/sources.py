"""Places that serve a board's files. None of them is trusted."""

import io
import os
import stat
import time
import weakref
from collections.abc import Iterable, Iterator
from functools import partial
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import quote, urlsplit

from bb_mq.errors import Error, InputError, Invalid, Unavailable
from bb_mq.limits import KIB, MIB

CHUNK_BYTES = MIB
HTTP_TIMEOUT_SECONDS = 15.0
MIN_HTTP_BYTES_PER_SECOND = 4 * KIB
# Object stores answer 403 for a missing file unless they let anybody list the bucket.
_ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE, HTTPStatus.FORBIDDEN)
_CONNECTIONS: dict[str, type[HTTPConnection]] = {"http": HTTPConnection, "https": HTTPSConnection}


class Missing(Error):
    """A source has no such file."""


class Source(Protocol):
    """Both methods raise `Missing` if there is no such file, `Unavailable` if the host is down.

    An error's text says what is wrong, such as "is missing". Readers add the source and the path.
    """

    @property
    def name(self) -> str: ...

    def read(self, path: str, limit_bytes: int) -> bytes:
        """The whole file. Raises `Invalid` if it is longer than the limit."""

    def stream(self, path: str) -> Iterator[bytes]: ...


def open_source(folder_or_url: str | Path) -> Source:
    text = str(folder_or_url)
    if "://" in text:
        return HttpSource(text)
    if not Path(text).is_dir():
        raise InputError(f"{text} is neither a board's folder nor an http:// or https:// URL")
    return FolderSource(Path(text))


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

    def stream(self, path: str) -> Iterator[bytes]:
        try:
            # Without O_NONBLOCK, a named pipe in somebody's copy of a board would hang the reader.
            descriptor = os.open(f"{self.name}/{path}", os.O_RDONLY | os.O_NONBLOCK)
            try:
                status = os.fstat(descriptor)
                if not stat.S_ISREG(status.st_mode):
                    raise Missing("is not a file")
                while chunk := os.read(descriptor, min(status.st_size + 1, CHUNK_BYTES)):
                    yield chunk
            finally:
                os.close(descriptor)
        except (FileNotFoundError, NotADirectoryError):
            raise Missing("is missing") from None
        except OSError as error:
            raise Unavailable(f"cannot be read: {error.strerror}") from None


class HttpSource:
    """Any static web server: only plain GETs of whole files are used, and no redirect is taken."""

    def __init__(self, url: str, timeout_seconds: float = HTTP_TIMEOUT_SECONDS) -> None:
        self.name = url.rstrip("/")
        try:
            parts = urlsplit(self.name)
            kind = _CONNECTIONS[parts.scheme]
            if not parts.hostname or parts.username or parts.query or parts.fragment:
                raise ValueError
            host, port = parts.hostname.encode("idna").decode(), parts.port or kind.default_port
            self._connect = partial(kind, host, port, timeout=timeout_seconds)
            self._idle = [self._connect()]
        except (KeyError, ValueError, HTTPException):
            raise InputError(
                f"{url!r} is not a board's URL: expected http(s)://host[:port][/folder]"
            ) from None
        self._prefix = quote(parts.path, safe="/%:@!$&'()*+,;=")
        weakref.finalize(self, _close_all, self._idle)

    def read(self, path: str, limit_bytes: int) -> bytes:
        return read_limited(self.stream(path), limit_bytes)

    def stream(self, path: str) -> Iterator[bytes]:
        connection = self._idle.pop() if self._idle else self._connect()
        try:
            with self._get(connection, path) as response:
                _check_status(response)
                while chunk := response.read(CHUNK_BYTES):
                    yield chunk
                if response.length:
                    raise Unavailable("cannot be fetched: the connection broke")
        except BaseException as error:
            connection.close()
            if isinstance(error, OSError):
                raise Unavailable(f"cannot be fetched: {error.strerror or error}") from None
            if isinstance(error, HTTPException | ValueError):
                raise Unavailable("cannot be fetched: the answer is not sound HTTP") from None
            raise
        self._idle.append(connection)

    def _get(self, connection: HTTPConnection, path: str) -> HTTPResponse:
        connection.response_class = _PacedResponse
        reused = connection.sock is not None
        try:
            connection.request("GET", f"{self._prefix}/{path}", headers={"User-Agent": "bb-mq"})
            return connection.getresponse()
        except OSError as error:
            if not reused or isinstance(error, TimeoutError):
                raise
        connection.close()  # the server had dropped it while it was idle
        return self._get(connection, path)


def _check_status(response: HTTPResponse) -> None:
    if response.status in _ABSENT:
        raise Missing(f"is missing (HTTP {response.status})")
    if response.status != HTTPStatus.OK:
        target = response.getheader("Location")
        hint = f", a redirect to {target[:200]!a}" if target else ""
        raise Unavailable(f"cannot be fetched: HTTP {response.status}{hint}")


def _close_all(connections: list[HTTPConnection]) -> None:
    for connection in connections:
        connection.close()


class _PacedResponse(HTTPResponse):
    def __init__(self, sock: Any, *args: Any, **options: Any) -> None:
        super().__init__(sock, *args, **options)
        self.fp = io.BufferedReader(_Paced(self.fp.detach(), sock.gettimeout()))


class _Paced(io.RawIOBase):
    """Gives up on a host that drips bytes, which a socket's own timeout never does."""

    def __init__(self, raw: Any, timeout_seconds: float) -> None:
        self._raw = raw
        self._timeout_seconds = self._seconds_left = timeout_seconds

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        start = time.monotonic()
        count: int = self._raw.readinto(buffer)
        gain = count / MIN_HTTP_BYTES_PER_SECOND - (time.monotonic() - start)
        self._seconds_left = min(self._seconds_left + gain, self._timeout_seconds)
        if self._seconds_left < 0:
            raise TimeoutError("the host is too slow")
        return count

    def close(self) -> None:
        self._raw.close()
        super().close()
