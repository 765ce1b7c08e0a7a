"""Places that serve a board's files. None of them is trusted."""

import io
import os
import socket
import stat
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from math import inf
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import quote, urlsplit

from bb_mq.errors import Error, InputError, Invalid, Unavailable
from bb_mq.formats.files import O_BINARY, O_NONBLOCK
from bb_mq.limits import MAX_SOURCE_SILENCE_SECONDS, MIB, MIN_SOURCE_BYTES_PER_SECOND

CHUNK_BYTES = MIB
_LEAST_TIMEOUT_SECONDS = 0.001  # A socket takes 0 to mean that it must not block.
# Object stores answer 403 for a missing file unless they let anybody list the bucket.
_ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE, HTTPStatus.FORBIDDEN)
_CONNECTIONS: dict[str, type[HTTPConnection]] = {"http": HTTPConnection, "https": HTTPSConnection}


TimeLeft = Callable[[], float]  # how many more seconds the reader waits, as of each call


def no_deadline() -> float:
    """The `TimeLeft` of a reader with no other source. The source's own timeout still holds."""
    return inf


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

    def stream(self, path: str, time_left: TimeLeft = no_deadline) -> Iterator[bytes]:
        """Each chunk as soon as it comes. Raises `Unavailable` once `time_left` reaches zero."""


def open_source(folder_or_url: str | Path) -> Source:
    text = str(folder_or_url)
    if text.startswith("s3://"):
        from bb_mq.board.reading.bucket import Bucket

        return Bucket(text)
    if "://" in text:
        return HttpSource(text)
    if not Path(text).is_dir():
        raise InputError(f"{text} is neither a board's folder nor an http(s):// or s3:// URL")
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
        except (FileNotFoundError, NotADirectoryError):
            raise Missing("is missing") from None
        except OSError as error:
            raise Unavailable(f"cannot be read: {error.strerror}") from None


class HttpSource:
    """Any static web server: only plain GETs of whole files are used, and no redirect is taken."""

    def __init__(self, url: str, timeout_seconds: float = MAX_SOURCE_SILENCE_SECONDS) -> None:
        self.name = url.rstrip("/")
        try:
            parts = urlsplit(self.name)
            kind = _CONNECTIONS[parts.scheme]
            if not parts.hostname or parts.username or parts.query or parts.fragment:
                raise ValueError
            host, port = parts.hostname.encode("idna").decode(), parts.port or kind.default_port
            self._connect = partial(kind, host, port)
            self._idle = [self._connect()]
        except (KeyError, ValueError, HTTPException):
            raise InputError(
                f"{url!r} is not a board's URL: expected http(s)://host[:port][/folder]"
            ) from None
        self._timeout_seconds = timeout_seconds
        self._prefix = quote(parts.path, safe="/%:@!$&'()*+,;=")
        weakref.finalize(self, _close_all, self._idle)

    def read(self, path: str, limit_bytes: int) -> bytes:
        return read_limited(self.stream(path), limit_bytes)

    def stream(self, path: str, time_left: TimeLeft = no_deadline) -> Iterator[bytes]:
        connection = self._idle.pop() if self._idle else self._connect()
        try:
            with self._get(connection, path, time_left) as response:
                _check_status(response)
                while chunk := response.read1(CHUNK_BYTES):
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

    def _get(self, connection: HTTPConnection, path: str, time_left: TimeLeft) -> HTTPResponse:
        limits = self._timeout_seconds, time_left
        connection.response_class = partial(_PacedResponse, *limits)  # type: ignore[assignment]
        connection._create_connection = partial(_open_socket, *limits)  # type: ignore[attr-defined]
        if reused := connection.sock is not None:
            connection.sock.settimeout(_timeout(*limits))
        try:
            connection.request("GET", f"{self._prefix}/{path}", headers={"User-Agent": "bb-mq"})
            return connection.getresponse()
        except OSError as error:
            if not reused or isinstance(error, TimeoutError):
                raise
        connection.close()  # the server had dropped it while it was idle
        return self._get(connection, path, time_left)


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


def _timeout(timeout_seconds: float, time_left: TimeLeft) -> float:
    return max(min(timeout_seconds, time_left()), _LEAST_TIMEOUT_SECONDS)


def _open_socket(
    timeout_seconds: float, time_left: TimeLeft, address: tuple[str, int], *_: object
) -> socket.socket:
    """Like `socket.create_connection`, but a name with many dead addresses cannot add to the wait.

    Each address gets half of the time that is left, and the last one gets all of it.
    """
    deadline = time.monotonic() + _timeout(timeout_seconds, time_left)

    def connect(found: tuple[Any, ...], share: float) -> socket.socket:
        family, kind, protocol, _, target = found
        with ExitStack() as on_failure:
            sock = on_failure.enter_context(socket.socket(family, kind, protocol))
            sock.settimeout(max(share * (deadline - time.monotonic()), _LEAST_TIMEOUT_SECONDS))
            sock.connect(target)
            on_failure.pop_all()
        sock.settimeout(_timeout(timeout_seconds, time_left))  # for the TLS handshake
        return sock

    *others, last = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    for found in others:
        with suppress(OSError):
            return connect(found, share=0.5)
    return connect(last, share=1.0)


class _PacedResponse(HTTPResponse):
    def __init__(
        self, timeout_seconds: float, time_left: TimeLeft, sock: Any, **options: Any
    ) -> None:
        super().__init__(sock, **options)
        self.fp = io.BufferedReader(_Paced(self.fp.detach(), sock, timeout_seconds, time_left))


class _Paced(io.RawIOBase):
    """Gives up on a host that drips bytes, which a socket's own timeout never does."""

    def __init__(self, raw: Any, sock: Any, timeout_seconds: float, time_left: TimeLeft) -> None:
        self._raw, self._socket, self._time_left = raw, sock, time_left
        self._timeout_seconds = self._seconds_left = timeout_seconds

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        start = time.monotonic()
        self._socket.settimeout(_timeout(self._timeout_seconds, self._time_left))
        count: int = self._raw.readinto(buffer)
        gain = count / MIN_SOURCE_BYTES_PER_SECOND - (time.monotonic() - start)
        self._seconds_left = min(self._seconds_left + gain, self._timeout_seconds)
        if self._seconds_left < 0 or self._time_left() < 0:
            raise TimeoutError("the host is too slow")
        return count

    def close(self) -> None:
        self._raw.close()
        super().close()
