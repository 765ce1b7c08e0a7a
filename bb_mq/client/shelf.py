"""Where a client keeps the receipts that its later items may come after."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from bb_mq.formats.receipt import Receipt

_log = logging.getLogger("bb_mq")


class DiskShelf:
    """A temporary database, which has no name and is deleted when it is closed."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute("CREATE TABLE receipts (label PRIMARY KEY, period, receipt)")
        self._has_warned = False

    def put(self, receipts: Iterable[tuple[bytes, Receipt]]) -> None:
        rows = ((label, receipt.period, str(receipt)) for label, receipt in receipts)
        with self._trying():
            self._database.executemany("INSERT OR IGNORE INTO receipts VALUES (?, ?, ?)", rows)

    def get(self, label: bytes) -> str:
        with self._trying():
            query = "SELECT receipt FROM receipts WHERE label = ?"
            for (receipt,) in self._database.execute(query, [label]):
                return str(receipt)
        return ""

    def forget(self, up_to_period: int) -> None:
        with self._trying():
            self._database.execute("DELETE FROM receipts WHERE period <= ?", [up_to_period])

    def close(self) -> None:
        self._database.close()

    @contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            with self._database:
                yield
        except sqlite3.Error as error:
            if not self._has_warned:
                _log.warning("cannot keep receipts for `after` (%s); set TMPDIR", error)
            self._has_warned = True
