import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Sequence, Sized
from typing import Any, Self

from bb_mq.client.session import (
    DEFAULT_BATCH_ITEMS,
    DEFAULT_TIMEOUT_SECONDS,
    Options,
    Session,
    StrPath,
    receipt_or_raise,
)
from bb_mq.client.stream import Stream, check_item
from bb_mq.errors import InputError
from bb_mq.formats.item import Item
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.outcome import Outcome
from bb_mq.formats.receipt import Receipt


class AsyncClient:
    """`Client` for asyncio, on one event loop. Concurrent posts are merged into batches."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._session: Session | None = None
        self._closed = False

    @classmethod
    def open(
        cls,
        folder: StrPath,
        *,
        key: StrPath | None = None,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        batch_items: int = DEFAULT_BATCH_ITEMS,
    ) -> Self:
        """As `Client.open`. Use the result in `async with`."""
        return cls(Options.load(folder, key, timeout, batch_items))

    @property
    def manifest(self) -> Manifest:
        return self._options.deployment.manifest

    async def post(self, item: Item) -> Receipt:
        """As `Client.post`. The item of a call that is cancelled may still reach the board."""
        check_item(item)
        session = self._connected()
        future = session.loop.create_future()
        session.post(item, future)
        return receipt_or_raise(await future)

    async def post_many(
        self, items: Iterable[Item] | AsyncIterable[Item]
    ) -> AsyncIterator[Outcome]:
        """As `Client.post_many`, and `items` may be asynchronous too."""
        stream = Stream(self._submit, self._options.batch_items, not isinstance(items, Sized))
        source = aiter(items) if isinstance(items, AsyncIterable) else _each(items)
        draining, failure = False, None
        while not draining:
            try:
                if not stream.add(await anext(source)):
                    continue
            except Exception as error:
                draining, failure = True, None if isinstance(error, StopAsyncIteration) else error
                stream.flush()
            await asyncio.sleep(0)  # lets the batch go out
            while oldest := stream.due(draining):
                await oldest
                for outcome in stream.collect():
                    yield outcome
        if failure:
            raise failure

    async def close(self) -> None:
        """Posts that are still under way end as `Unknown`."""
        session, self._session, self._closed = self._session, None, True
        if session:
            session.close()

    async def __aenter__(self) -> Self:
        self._connected()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _connected(self) -> Session:
        if self._closed:
            raise InputError("the client is closed")
        self._session = self._session or Session(self._options)
        return self._session

    def _submit(self, items: Sequence[Item], patient: bool) -> asyncio.Future[Any]:
        session = self._connected()
        future = session.loop.create_future()
        session.submit(items, patient, future)
        return future


async def _each(items: Iterable[Item]) -> AsyncIterator[Item]:
    for item in items:
        yield item
