"""Writing the times that the protocol has gathered into the peer's board."""

import logging
from collections.abc import Iterable
from pathlib import Path

from bb_mq.board.writing.times import keep_first_times, keep_newest_times
from bb_mq.formats.times import Times

_log = logging.getLogger(__name__)


class TimeFiles:
    """A write that fails loses only times. `fitness.py` reports a disk that is full or failing."""

    def __init__(self, folder: Path, first_period: int) -> None:
        """Periods before `first_period` keep the times that our predecessors gave them.

        Once `is_handed_over` is set, the file `time` is left to our successors' times.
        """
        self._folder, self._first_period = folder, first_period
        self.is_handed_over = False
        self._period = 0  # of the last times that we were given
        self._unwritten: Times | None = None
        self._complaint = ""

    def take(self, gathered: Iterable[tuple[int, Times]]) -> None:
        """Write a period's first times at once. Later ones await `flush`: a liar may send many."""
        for period, times in gathered:
            self._unwritten = times
            if period != self._period:
                self._period = period
                self.flush()

    def flush(self) -> None:
        if (times := self._unwritten) is None:
            return
        try:
            if self._period >= self._first_period:
                keep_first_times(self._folder, self._period, times)
            if not self.is_handed_over:
                keep_newest_times(self._folder, times)
            self._unwritten, self._complaint = None, ""
        except OSError as error:
            if self._complaint != (cause := error.strerror or ""):
                self._complaint = cause
                _log.warning("cannot write the times of period %d: %s", self._period, cause)
