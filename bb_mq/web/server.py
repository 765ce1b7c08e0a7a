"""uvicorn, set up to be fast and to bound what a connection can hold before it is a request."""

import asyncio
import logging
import math
import socket
import time
from typing import cast

import uvicorn
from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from bb_mq.errors import InputError
from bb_mq.transport.descriptors import allow_more_descriptors, descriptor_limit
from bb_mq.transport.locator import address_to_bind, family_of
from bb_mq.web import limits
from bb_mq.web.problems import Problem

_BACKLOG_CONNECTIONS = 2048
_STOP_SECONDS = 5
_OWN_DESCRIPTORS = 256  # links to the peers, and the files that lookups read
_MIN_CONNECTIONS = 16
_LOG_EVERY_SECONDS = 60
_log = logging.getLogger(__name__)


class _HeadWithBody:
    """A transport that sends an answer's head and body in one packet, where uvicorn sends two."""

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport = transport
        self._loop = loop
        self._head = b""
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if not self._head and data[:13] == b"HTTP/1.1 200 ":
            self._head = data
            self._loop.call_soon(self._flush)  # the body may be slow, or there may be none
        else:
            self._transport.write(self._head + data)
            self._head = b""

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def __getattr__(self, name: str) -> object:
        return getattr(self._transport, name)

    def _flush(self) -> None:
        if self._head and not self.is_closing():
            self.write(b"")


class _BoundedHttp(HttpToolsProtocol):
    """uvicorn's httptools protocol, with limits on the time and the size of a request's head.

    It also ignores `Upgrade`, which Java's client and `curl --http2` send with ordinary requests.
    """

    _logged_at = -math.inf
    _in_head = True
    _head_bytes = 0
    _head_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, _HeadWithBody(transport, self.loop)))
        if len(self.connections) > (most := _most_connections()):
            self._refuse(503, f"busy: the limit is {most} connections")
            if time.monotonic() >= _BoundedHttp._logged_at + _LOG_EVERY_SECONDS:
                _BoundedHttp._logged_at = time.monotonic()
                _log.warning("turning connections away: the limit is %d", most)
        else:
            self._await_head()

    def data_received(self, data: bytes | memoryview) -> None:
        was_in_head, self._head_bytes = self._in_head, self._head_bytes + len(data)
        self._unset_keepalive_if_required()
        try:
            self._parse(data)
        except HttpParserError, HttpParserUpgrade:
            self.send_400_response("Invalid HTTP request received.")
            return
        if was_in_head and self._in_head and self._head_bytes > limits.MAX_HEAD_BYTES:
            self._refuse(431, f"the headers pass the limit of {limits.MAX_HEAD_BYTES} bytes")
        elif self.cycle is None or self.cycle.response_complete:
            self._await_head()  # this also bounds the unread body of a request that was refused

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            self._in_head = False
            self._stop_waiting()
            if not any(name == b"host" for name, _ in self.headers):
                self.headers.append((b"host", b""))  # the first release served such requests
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            self._in_head, self._head_bytes = True, 0
            super().on_message_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_waiting()
        super().connection_lost(exc)

    def _parse(self, data: bytes | memoryview) -> None:
        while True:
            try:
                self.parser.feed_data(data)
                return
            except HttpParserUpgrade as stop:
                data = memoryview(data)[stop.args[0] :]
            self._parse_head_again()

    def _parse_head_again(self) -> None:
        """Give a new parser the last head without its `Upgrade`.

        httptools stops after such a head, and would take the body for the next request. This way
        the body's length is judged by the same code as any other's. `CONNECT` raises once more.
        """
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        lines = [b"%b %b HTTP/%b" % (method, self.url, version)]
        lines += [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        self.parser = HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn does
        self.parser.feed_data(b"\r\n".join([*lines, b"", b""]))

    def _await_head(self) -> None:
        if not self._head_timer:
            self._head_timer = self.loop.call_later(limits.MAX_HEAD_SECONDS, self.transport.close)

    def _stop_waiting(self) -> None:
        if self._head_timer:
            self._head_timer.cancel()
            self._head_timer = None

    def _refuse(self, status: int, detail: str) -> None:
        response = Problem(status, detail).response({"connection": "close"})
        head = b"".join(b"%b: %b\r\n" % header for header in response.raw_headers)
        self.transport.write(STATUS_LINE[status] + head + b"\r\n" + response.body)
        self.transport.close()


def _most_connections() -> int:
    """Each may have one of the board's files open as well."""
    allowed = max((descriptor_limit() - _OWN_DESCRIPTORS) // 2, _MIN_CONNECTIONS)
    return min(allowed, limits.MAX_OPEN_CONNECTIONS)


def listen(host: str, port: int) -> socket.socket:
    """Raises `InputError` if the address is taken, or is not this machine's."""
    address = address_to_bind(host)
    try:
        return socket.create_server(
            (address, port), family=family_of(address), backlog=_BACKLOG_CONNECTIONS
        )
    except OSError as error:
        raise InputError(f"the web worker cannot listen on {host}:{port}: {error}") from None


def make_server(app: ASGIApp) -> uvicorn.Server:
    allow_more_descriptors()
    config = uvicorn.Config(
        app,
        http=_BoundedHttp,
        interface="asgi3",
        ws="none",
        lifespan="off",
        access_log=False,  # it would tie a ballot's key to a voter's address and time
        log_config=None,
        log_level="error",  # or any stranger could fill the log with warnings
        proxy_headers=False,
        server_header=False,
        backlog=_BACKLOG_CONNECTIONS,
        timeout_keep_alive=limits.MAX_IDLE_SECONDS,
        timeout_graceful_shutdown=_STOP_SECONDS,
    )
    return uvicorn.Server(config)
