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
        return self._options.peers.manifest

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
        news, room = asyncio.Event(), asyncio.Event()

        def submit(some: Sequence[Item], patient: bool) -> asyncio.Future[Any]:
            session = self._connected()
            future = session.loop.create_future()
            future.add_done_callback(lambda _: news.set())
            session.submit(some, patient, future)
            return future

        stream = Stream(submit, self._options.new_chunk, not isinstance(items, Sized))
        feeder = asyncio.create_task(_feed(stream, items, room))
        feeder.add_done_callback(lambda _: news.set())
        try:
            while stream or not feeder.done():
                await news.wait()
                news.clear()
                while stream.has_outcomes:
                    room.set()
                    for outcome in stream.collect():
                        yield outcome
            feeder.result()
        finally:
            feeder.cancel()
            stream.abandon()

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
        if self._session.loop is not asyncio.get_running_loop():
            raise InputError("the client belongs to another event loop: open one for each")
        return self._session


async def _feed(
    stream: Stream, items: Iterable[Item] | AsyncIterable[Item], room: asyncio.Event
) -> None:
    """Read `items` into the stream. As a separate task, it lets outcomes come during a pause."""
    try:
        async for item in items if isinstance(items, AsyncIterable) else _each(items):
            if stream.add(item):
                await asyncio.sleep(0)  # lets the batch go out
                while stream.is_full:
                    room.clear()
                    await room.wait()
    except Exception:
        stream.flush()
        raise
    stream.flush()


async def _each(items: Iterable[Item]) -> AsyncIterator[Item]:
    for item in items:
        yield item
