"""`POST /v1/items`: from a bearer token or a signature, and some JSON, to verified receipts."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Protocol

import orjson
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from bb_mq.errors import Refused, Unknown
from bb_mq.formats.item import Entry, Item
from bb_mq.formats.outcome import Outcome, report
from bb_mq.formats.receipt import Receipt
from bb_mq.formats.rules import Rules
from bb_mq.web import limits
from bb_mq.web.items import parse_items
from bb_mq.web.problems import Problem
from bb_mq.web.relay import Relay

TokenKinds = Callable[[str], frozenset[str] | None]
CROSS_SITE = {
    "access-control-allow-origin": "*",
    "access-control-expose-headers": "retry-after",
}
_JSON = (b"content-type", b"application/json")


class Poster(Protocol):
    """What is needed of `AsyncClient`, which merges concurrent posts and verifies receipts."""

    async def post(self, item: Item, /) -> Receipt: ...

    def post_many(self, items: Iterable[Item], /) -> AsyncIterator[Outcome]: ...


class Allowance:
    """How much of something all the requests in flight may hold together."""

    def __init__(self, limit: int, unit: str) -> None:
        self.held = 0
        self._limit = limit
        self._unit = unit

    def take(self, amount: int) -> int:
        if self.held + amount > self._limit:
            raise Problem(
                503, f"busy: the limit is {self._limit} {self._unit} in flight; nothing was posted"
            )
        self.held += amount
        return amount


class Posting:
    """A bare ASGI application, since this route runs once for every ballot."""

    def __init__(
        self, poster: Poster, rules: Rules, token_kinds: TokenKinds, relay: Relay | None = None
    ) -> None:
        """With a `relay`, signed items need no token. `rules` may be any of the chain's."""
        self._relay = relay
        # A voting page on any site may use a relay, which has no cookies to protect.
        self._shared = CROSS_SITE if relay else {}
        self._headers = [_JSON, *((n.encode(), v.encode()) for n, v in self._shared.items())]
        self._poster = poster
        self._rules = rules
        self._token_kinds = token_kinds
        self._just_authorised: dict[bytes, frozenset[str]] = {}
        self._bytes = Allowance(limits.MAX_IN_FLIGHT_BYTES, "bytes")
        self.items = Allowance(limits.MAX_IN_FLIGHT_ITEMS, "items")
        self._relayed_bytes = Allowance(limits.MAX_IN_FLIGHT_BYTES, "bytes")
        self.relayed_items = Allowance(limits.MAX_IN_FLIGHT_ITEMS, "items")
        self.outcomes = Counter[object]()

    @property
    def is_open(self) -> bool:
        """Whether this is a relay, which takes signed items with no token."""
        return self._relay is not None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            answer = await self._answer(dict(scope["headers"]), receive)
        except ClientDisconnect:
            return
        except Problem as problem:
            await problem.response(self._shared)(scope, receive, send)
            return
        except asyncio.CancelledError:  # only uvicorn cancels, when it will wait no longer to stop
            stopping = Problem(503, "this host is stopping; post again", {"outcome": "unknown"})
            await stopping.response(self._shared)(scope, receive, send)
            return
        headers = [*self._headers, (b"content-length", b"%d" % len(answer))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": answer})

    async def _answer(self, headers: dict[bytes, bytes], receive: Receive) -> bytes:
        relay = None if b"authorization" in headers else self._relay
        if relay:
            limit_bytes = relay.max_request_bytes()
            room, items = self._relayed_bytes, self.relayed_items
        else:
            permitted = self._authorise(headers.get(b"authorization", b""))
            limit_bytes, room, items = limits.MAX_REQUEST_BYTES, self._bytes, self.items
        held_bytes = held_items = 0
        try:
            # A declared size is judged before any of the body is read; chunks, as they come.
            # With no token it reserves no room, or anybody could fill that without sending a byte.
            declared_bytes = _within(limit_bytes, int(headers.get(b"content-length", 0)))
            held_bytes = room.take(0 if relay else declared_bytes)
            data, more = bytearray(), True
            async with asyncio.timeout(limits.MAX_UPLOAD_SECONDS):
                while more:
                    message = await receive()
                    if message["type"] == "http.disconnect":
                        raise ClientDisconnect
                    data += message.get("body", b"")
                    more = message.get("more_body", False)
                    if len(data) > held_bytes:
                        held_bytes += room.take(_within(limit_bytes, len(data)) - held_bytes)
            if relay:
                posted = parse_items(data, self._rules, self._rules.kinds, limits.MAX_RELAYED_ITEMS)
                await relay.admit(posted)
            else:
                posted = parse_items(data, self._rules, permitted)
            del data, message
            if isinstance(posted, list):
                held_items = items.take(len(posted))
                return await self._post_list(posted)
            held_items = items.take(1)
            return await self._post_one(posted)
        except TimeoutError:
            detail = f"the body took longer than the limit of {limits.MAX_UPLOAD_SECONDS} seconds"
            raise Problem(408, detail) from None
        finally:
            room.held -= held_bytes
            items.held -= held_items

    def _authorise(self, header: bytes) -> frozenset[str]:
        if kinds := self._just_authorised.get(header):
            return kinds
        scheme, _, token = header.decode("latin-1").partition(" ")
        if scheme.lower() != "bearer":
            raise Problem(401, "posting needs the header 'Authorization: Bearer TOKEN'")
        kinds = self._token_kinds(token.strip())
        if kinds is None:
            raise Problem(401, "the token is unknown or has been revoked")
        # Cache the answer for this pass of the event loop only, so that a revocation acts at once.
        self._just_authorised[header] = kinds
        asyncio.get_running_loop().call_soon(self._just_authorised.clear)
        return kinds

    async def _post_one(self, item: Item) -> bytes:
        try:
            return orjson.dumps(self._report(item, await self._poster.post(item)))
        except (Refused, Unknown) as failure:
            status = 503
            if isinstance(failure, Refused):  # for a clash, a rule, or else a lack of permission
                status = 409 if failure.clash else 422 if failure.rule else 403
            raise Problem.of_post(status, failure.reason, self._report(item, failure)) from None

    async def _post_list(self, items: list[Item]) -> bytes:
        outcomes = [outcome async for outcome in self._poster.post_many(items)]
        return orjson.dumps([self._report(*pair) for pair in zip(items, outcomes, strict=True)])

    def _report(self, item: Item, outcome: Outcome) -> dict[str, str | int]:
        line = report(Entry.of(item), outcome)
        self.outcomes[line["status"]] += 1
        return line


def _within(limit_bytes: int, size: int) -> int:
    if size > limit_bytes:
        raise Problem(413, f"the request is larger than the limit of {limit_bytes} bytes")
    return size
