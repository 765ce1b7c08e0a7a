"""urllib3's pools and proxies, with bounds that a socket's own timeout cannot give.

That timeout starts again with each byte, and with each address of a name. So a host could hold a
reader for ever by dripping bytes, or by sending bytes that are no part of the file.
"""

import io
import socket
import time
import weakref
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from http.client import HTTPResponse
from typing import Any
from urllib.parse import unquote

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from bb_mq.limits import MAX_SOURCE_OVERHEAD_RATIO, MIB, MIN_SOURCE_BYTES_PER_SECOND

_LEAST_TIMEOUT_SECONDS = 0.001  # A socket takes 0 to mean that it must not block.
_HEADERS = {"User-Agent": "bb-mq", "Accept-Encoding": "gzip"}
_IDLE_CONNECTIONS = 4  # to each host


class Pace:
    """What one request may still take. Its reader adds the file's own bytes to `file_bytes`."""

    def __init__(self, timeout_seconds: float, time_left: Callable[[], float]) -> None:
        self.file_bytes = self._all_bytes = 0
        self._timeout_seconds = self._seconds_left = timeout_seconds
        self._time_left = time_left

    def timeout(self) -> float:
        return max(min(self._timeout_seconds, self._time_left()), _LEAST_TIMEOUT_SECONDS)

    def charge(self, count: int, seconds: float) -> None:
        gain = count / MIN_SOURCE_BYTES_PER_SECOND - seconds
        self._seconds_left = min(self._seconds_left + gain, self._timeout_seconds)
        if self._seconds_left < 0 or self._time_left() < 0:
            raise TimeoutError("the host is too slow")
        if self._all_bytes > MIB + MAX_SOURCE_OVERHEAD_RATIO * self.file_bytes:
            raise TimeoutError("the host sends padding without end")
        self._all_bytes += count


# urllib3 has no way to hand a value from a request to the connection that serves it.
_pace: ContextVar[Pace] = ContextVar("pace")


class Connections:
    """Direct ones, or through `proxy`. The environment's proxy variables are not read."""

    def __init__(self, proxy: str | None) -> None:
        self._pools = urllib3.PoolManager(maxsize=_IDLE_CONNECTIONS)
        if proxy:
            login = urllib3.util.parse_url(proxy).auth
            headers = urllib3.make_headers(
                proxy_basic_auth=login and unquote(login), proxy_basic_auth_encoding="utf-8"
            )
            self._pools = urllib3.ProxyManager(
                proxy, proxy_headers=headers, maxsize=_IDLE_CONNECTIONS
            )
        self._pools.pool_classes_by_scheme = {"http": _HttpPool, "https": _HttpsPool}
        weakref.finalize(self, self._pools.clear)

    def get(self, url: str, pace: Pace) -> urllib3.BaseHTTPResponse:
        """One request, with its body neither read nor decoded."""
        token = _pace.set(pace)
        try:
            return self._pools.request(
                "GET",
                url,
                headers=_HEADERS,
                timeout=pace.timeout(),
                retries=False,
                redirect=False,
                preload_content=False,
                decode_content=False,
            )
        finally:
            _pace.reset(token)


class _PacedResponse(HTTPResponse):
    def __init__(self, sock: Any, **options: Any) -> None:
        super().__init__(sock, **options)
        self.fp = io.BufferedReader(_PacedReader(self.fp.detach(), sock, _pace.get()))


class _PacedReader(io.RawIOBase):
    def __init__(self, raw: Any, sock: Any, pace: Pace) -> None:
        self._raw, self._socket, self._pace = raw, sock, pace

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        start = time.monotonic()
        self._socket.settimeout(self._pace.timeout())
        count: int = self._raw.readinto(buffer)
        self._pace.charge(count, time.monotonic() - start)
        return count

    def close(self) -> None:
        self._raw.close()
        super().close()


class _Http(HTTPConnection):
    response_class = _PacedResponse

    def _new_conn(self) -> socket.socket:
        return _open_socket(self._dns_host, self.port, _pace.get())


class _Https(_Http, HTTPSConnection):
    pass


class _HttpPool(urllib3.HTTPConnectionPool):
    ConnectionCls = _Http


class _HttpsPool(urllib3.HTTPSConnectionPool):
    ConnectionCls = _Https


def _open_socket(host: str, port: int, pace: Pace) -> socket.socket:
    """Each of the name's addresses gets half of the time that is left, and the last all of it."""
    deadline = time.monotonic() + pace.timeout()

    def connect(found: tuple[Any, ...], share: float) -> socket.socket:
        family, kind, protocol, _, target = found
        with ExitStack() as on_failure:
            sock = on_failure.enter_context(socket.socket(family, kind, protocol))
            sock.settimeout(max(share * (deadline - time.monotonic()), _LEAST_TIMEOUT_SECONDS))
            sock.connect(target)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            on_failure.pop_all()
        sock.settimeout(pace.timeout())  # for the TLS handshake
        return sock

    *others, last = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    for found in others:
        with suppress(OSError):
            return connect(found, share=0.5)
    return connect(last, share=1.0)
