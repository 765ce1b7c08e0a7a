"""Finds records that share a key and a kind. It works on disk, since there may be millions."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from bb_mq.formats.item import Item
from bb_mq.inputs.files.scratch import database

_BATCH_ITEMS = 1024


class Repeat(NamedTuple):
    """`files` names the first and the last, in order of name, of those that hold the key."""

    key: str
    records: int
    bodies_differ: bool
    files: tuple[str, str]


class Repeats:
    def __init__(self, store: sqlite3.Connection) -> None:
        self._store = store
        self._batch: list[tuple[str, str, int, str]] = []
        store.execute("CREATE TABLE items (key, kind, body_hash, file)")

    def add(self, item: Item, file: str = "") -> None:
        self._batch.append((item.key, item.kind, hash(item.body), file))
        if len(self._batch) == _BATCH_ITEMS:
            self._write()

    def __iter__(self) -> Iterator[Repeat]:
        self._write()
        for key, records, bodies_differ, first, last in self._store.execute(
            "SELECT key, count(*), min(body_hash) < max(body_hash), min(file), max(file) "
            "FROM items GROUP BY key, kind HAVING count(*) > 1"
        ):
            yield Repeat(key, records, bool(bodies_differ), (first, last))

    def _write(self) -> None:
        self._store.executemany("INSERT INTO items VALUES (?, ?, ?, ?)", self._batch)
        self._batch.clear()


@contextmanager
def counting_repeats() -> Iterator[Repeats]:
    with database() as store:
        yield Repeats(store)
