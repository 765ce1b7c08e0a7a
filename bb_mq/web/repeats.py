"""Finding out whether an item that the present rules refuse was published under earlier ones.

Strangers can ask for such a search, so all searches together get a fixed share of the time.
"""

import asyncio
import time
from collections.abc import Sequence

from bb_mq.errors import Error
from bb_mq.formats.item import Entry
from bb_mq.formats.manifest import Manifest
from bb_mq.web import limits
from bb_mq.web.copies import Copies
from bb_mq.web.problems import Problem


class Repeats:
    def __init__(self, copies: Copies) -> None:
        self._copies = copies
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._rest_until = 0.0

    async def is_published(self, entry: Entry, owners: Sequence[Manifest]) -> bool:
        """In a period of one of these manifests, the latest last. A 503 if it cannot tell."""
        if self._waiting >= limits.MAX_WAITING_REPEATS:
            raise Problem(503, "busy: too many items are being looked for on the board")
        self._waiting += 1
        try:
            async with self._turn:
                await asyncio.sleep(self._rest_until - time.monotonic())
                return await asyncio.to_thread(self._timed_search, entry, owners)
        finally:
            self._waiting -= 1

    def _timed_search(self, entry: Entry, owners: Sequence[Manifest]) -> bool:
        began, used = time.monotonic(), time.thread_time()
        try:
            return self._search(entry, owners)
        finally:
            self._rest_until = began + (time.thread_time() - used) / limits.MAX_REPEAT_TIME_SHARE

    def _search(self, entry: Entry, owners: Sequence[Manifest]) -> bool:
        for copy in self._copies.newest_first():
            board = copy.board
            try:
                if copy.has(entry, owners):
                    return True
            except (Error, OSError) as error:
                self._copies.note_fault(copy.folder, error)
                continue
            if board.manifest.of_period(board.period + 1).handovers > owners[-1].handovers:
                return False  # the copy has all their periods
        raise Problem(503, "this host lacks the board from before its handover; ask another host")
