"""A lean keep-alive client of `POST /v1/items`, so that the figure is the web worker's."""

import asyncio
from base64 import b64encode
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import cast
from urllib.parse import urlsplit

import httptools
import orjson

from bb_mq.errors import Refused, Unknown
from bb_mq.formats.item import Item


class Connection(asyncio.Protocol):
    """One request at a time. The `on_` methods are the parser's callbacks."""

    _transport: asyncio.Transport

    def __init__(self, host: str, token: str | None) -> None:
        credential = f"Authorization: Bearer {token}\r\n" if token else ""
        self._head = (
            f"POST /v1/items HTTP/1.1\r\nHost: {host}\r\n{credential}"
            "Content-Type: application/json\r\nContent-Length: "
        ).encode()
        self._parser = httptools.HttpResponseParser(self)
        self._body = b""
        self._answer: asyncio.Future[tuple[int, bytes]] | None = None

    async def post(self, item: Item) -> str:
        """The receipt's text."""
        if self._transport.is_closing():
            raise ConnectionResetError("the web worker closed a connection")
        body = b64encode(item.body).decode()
        request = orjson.dumps({"kind": item.kind, "key": item.key, "body": body})
        self._answer = asyncio.get_running_loop().create_future()
        self._transport.write(b"%b%d\r\n\r\n%b" % (self._head, len(request), request))
        status, answer = await self._answer
        if status != 200:
            failure = Refused if status < 500 else Unknown
            raise failure(f"HTTP {status}: {answer.decode(errors='replace')}")
        return str(orjson.loads(answer)["receipt"])

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._answer and not self._answer.done():
            self._answer.set_exception(Unknown("the web worker closed the connection"))

    def on_body(self, part: bytes) -> None:
        self._body += part

    def on_message_complete(self) -> None:
        if self._answer and not self._answer.done():
            self._answer.set_result((self._parser.get_status_code(), self._body))
        self._body = b""


@asynccontextmanager
async def connections(url: str, token: str | None, count: int) -> AsyncIterator[list[Connection]]:
    where, loop = urlsplit(url), asyncio.get_running_loop()
    opened = []
    try:
        for _ in range(count):
            opened.append(
                await loop.create_connection(
                    lambda: Connection(where.netloc, token), where.hostname or "", where.port or 80
                )
            )
        yield [connection for _, connection in opened]
    finally:
        for transport, _ in opened:
            transport.abort()
