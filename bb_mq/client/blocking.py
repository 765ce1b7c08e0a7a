import asyncio
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future
from typing import Any, Self

import uvloop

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


class Client:
    """Posts items to a board. Threads may share one, and their posts are merged into batches."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._lock = threading.Lock()
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="bb-mq", daemon=True)
        self._thread.start()
        self._session: Session | None = asyncio.run_coroutine_threadsafe(
            self._start(), self._loop
        ).result()

    @classmethod
    def open(
        cls,
        folder: StrPath,
        *,
        key: StrPath | None = None,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        batch_items: int = DEFAULT_BATCH_ITEMS,
    ) -> Self:
        """`folder` holds the manifest, the addresses and, unless `key` names one, a poster's key.

        An item that has no outcome after `timeout` seconds is `Unknown`.
        """
        return cls(Options.load(folder, key, timeout, batch_items))

    @property
    def manifest(self) -> Manifest:
        return self._options.peers.manifest

    def post(self, item: Item) -> Receipt:
        """Return a verified receipt, or raise `Refused` or `Unknown`. Posting again is safe."""
        check_item(item)
        return receipt_or_raise(self._call(Session.post, item).result())

    def post_many(self, items: Iterable[Item]) -> Iterator[Outcome]:
        """Yield a `Receipt`, `Refused` or `Unknown` for each item, in order.

        Items are posted as the result is iterated. Of two that clash, the earlier wins. If `items`
        raises, the outcomes of the items before that are yielded first.
        """
        stream = Stream(self._submit, self._options.new_chunk, not isinstance(items, Sized))
        source, failure = iter(items), None
        try:
            while failure is None:
                try:
                    stream.fill(source)
                except Exception as error:
                    failure = error
                while stream.is_full or stream.has_outcomes or (stream and failure):
                    yield from stream.collect()
        finally:
            stream.abandon()
        if not isinstance(failure, StopIteration):
            raise failure

    def close(self) -> None:
        """Posts that are still under way end as `Unknown`."""
        with self._lock:
            session, self._session = self._session, None
        if session:
            self._loop.call_soon_threadsafe(session.close)
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def _start(self) -> Session:
        return Session(self._options)

    def _submit(self, items: Sequence[Item], patient: bool) -> Future[Any]:
        return self._call(Session.submit, items, patient)

    def _call(self, method: Callable[..., None], *arguments: object) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            if self._session is None:
                raise InputError("the client is closed")
            self._loop.call_soon_threadsafe(method, self._session, *arguments, future)
        return future
