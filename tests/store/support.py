"""Two commits, and a store to make them in."""

from pathlib import Path

from bb_mq.protocol.outbox import Writes
from bb_mq.store.connection import Connection
from bb_mq.store.store import Store

FIRST = Writes(puts={0: {b"a": b"1"}})
SECOND = Writes(puts={0: {b"a": b"second"}, 1: {b"b": b"2"}}, bodies=[(1, b"batch", b"bodies")])


def new_store(settings):
    folder = Path(settings.url.removeprefix("unix://")).with_name("bodies")
    return Store(Connection(settings), folder, bytes(32), "peer1")


def load(store):
    store.connection.open(lambda _: None)
    return store.acquire()


def holding_first(settings):
    store = new_store(settings)
    assert load(store) == {}
    store.commit(FIRST)
    return store
