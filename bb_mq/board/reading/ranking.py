"""Which source to ask for a file, and how long to wait for it. The caller supplies the clock.

No fixed timeout can tell a slow link from a liar that answers just in time, so each source is
compared with the others. A source's *pace* is the seconds that it last took for a unit of work.
Each file counts as one unit, and so does each MiB in it.

1. One source is *preferred*, to begin with the first, and is asked for every file. It may take
   twice the pace of the fastest other source. Time beyond that adds up as its *lag*, which never
   falls below zero, so a fast start cannot pay for being slow later.
2. When the lag passes a second, the source is cut off, even within a file, and that fastest other
   source becomes the preferred one. The pace of a source that is cut off is recorded as at least
   twice the other's. So if all are slow, the time allowed grows until one gets through.
3. Paces go out of date, so each other source is *probed* with one file now and then. The longer its
   last attempt took, the later that is, and so probes take only a small share of the time.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import inf

from bb_mq.board.reading.sources import (
    Source,
    TimeLeft,
    Withheld,
    doubts_of,
    no_deadline,
    read_limited,
)
from bb_mq.errors import Unavailable
from bb_mq.limits import MAX_PACE_RATIO, MAX_SOURCE_LAG_SECONDS, MIB

Clock = Callable[[], float]
_PROBE_SPACING = 8  # seconds between probes, for each second that a probe takes
_TIMER_ERROR_SECONDS = 0.001  # by how much a socket's timeout may fire early


class TimedSource:
    """A source during one attempt. Time that the caller spends between chunks is not counted.

    `rival_pace` gives the pace of the fastest other source. When time runs out, reading raises
    `Unavailable` and sets `was_cut_off`.
    """

    def __init__(
        self,
        source: Source,
        clock: Clock,
        rival_pace: Callable[[], float],
        lag_seconds: float = 0.0,
        max_lag_seconds: float = MAX_SOURCE_LAG_SECONDS,
    ) -> None:
        self.source, self.name, self.rival_pace = source, source.name, rival_pace
        self.lag_seconds, self.seconds, self.was_cut_off = lag_seconds, 0.0, False
        self.doubts = doubts_of(source)
        self._clock, self._max_lag_seconds = clock, max_lag_seconds
        self._files, self._mib, self._timed_until = 0, 0.0, clock()

    @property
    def pace(self) -> float:
        return self.seconds / (max(1, self._files) + self._mib)

    def read(self, path: str, limit_bytes: int) -> bytes:
        return read_limited(self.stream(path), limit_bytes)

    def stream(self, path: str, time_left: TimeLeft = no_deadline) -> Iterator[bytes]:
        chunks = self.source.stream(path, lambda: min(time_left(), self._seconds_left()))
        self._files += 1
        while (chunk := self._next(chunks)) is not None:
            self._mib += len(chunk) / MIB
            self._credit(len(chunk) / MIB)
            yield chunk
        self._credit(1)

    def _next(self, chunks: Iterator[bytes]) -> bytes | None:
        self._timed_until, reason = self._clock(), "is too slow"
        try:
            if self._seconds_left() > 0:
                return next(chunks, None)
        except Unavailable as error:
            if self._seconds_left() > _TIMER_ERROR_SECONDS:
                raise
            if isinstance(error, Withheld):  # the time went in waiting to ask again
                reason = str(error)
        finally:
            self._charge()
        self.was_cut_off = True
        raise Unavailable(reason)

    def _seconds_left(self) -> float:
        self._charge()
        # The unit under way is not credited yet. And the rival would have to fetch the file from
        # its start, so a switch pays only once the lag exceeds the time for that.
        allowance = self.rival_pace() * (MAX_PACE_RATIO + self._mib)
        return self._max_lag_seconds + allowance - self.lag_seconds

    def _charge(self) -> None:
        now = self._clock()
        self.seconds += now - self._timed_until
        self.lag_seconds += now - self._timed_until
        self._timed_until = now

    def _credit(self, units: float) -> None:
        if units:  # The rival's pace may be infinite, and zero times that is not a number.
            earned = MAX_PACE_RATIO * self.rival_pace() * units
            self.lag_seconds = max(0.0, self.lag_seconds - earned)


@dataclass
class _History:
    pace: float = 0.0
    failed: bool = False  # in its last attempt
    probe_at: float = inf


class Ranking:
    """What is known of `count` sources, for files of one kind."""

    def __init__(self, count: int, clock: Clock) -> None:
        self._count, self._clock = count, clock
        self._histories: dict[Source, _History] = defaultdict(_History)
        self._preferred: Source | None = None
        self._lag_seconds = 0.0

    def choose(self, candidates: Sequence[Source], last: Source | None) -> TimedSource:
        """Whom to ask for a file. `last` is the source that was just asked for it in vain."""
        if self._preferred is None or self._preferred not in candidates:
            # After a cut-off this must be the very source whose pace caused it. Otherwise one that
            # is never asked could keep a fast pace on record, and have all the others cut off.
            others = [each for each in candidates if each is not last] or candidates
            self._preferred = min(others, key=self._pace) if last else candidates[0]
            self._lag_seconds = 0.0
        due = (s for s in candidates if s is not self._preferred and self._is_due_a_probe(s))
        source = self._preferred if last else next(due, self._preferred)
        rivals = [each for each in candidates if each is not source]
        lag_seconds = self._lag_seconds if source is self._preferred else 0.0
        return TimedSource(source, self._clock, lambda: self.best_pace(rivals), lag_seconds)

    def best_pace(self, sources: Sequence[Source]) -> float:
        return min(map(self._pace, sources), default=inf)

    def record(self, timed: TimedSource, failed: bool) -> None:
        """`failed`: the source lied, lacked the file or broke off. Being cut off is not that."""
        history = self._histories[timed.source]
        history.failed = failed
        if timed.was_cut_off:
            history.pace = max(history.pace, timed.pace, MAX_PACE_RATIO * timed.rival_pace())
        elif not failed:
            history.pace = timed.pace
        cost_seconds = max(timed.seconds, MAX_SOURCE_LAG_SECONDS)
        history.probe_at = self._clock() + _PROBE_SPACING * (self._count - 1) * cost_seconds
        if timed.source is self._preferred:
            self._lag_seconds = timed.lag_seconds
            if failed or timed.was_cut_off:
                self._preferred = None

    def _pace(self, source: Source) -> float:
        """A source that failed sets no pace for the others, until it is due another chance."""
        history = self._histories[source]
        return inf if history.failed and not self._is_due_a_probe(source) else history.pace

    def _is_due_a_probe(self, source: Source) -> bool:
        return self._histories[source].probe_at <= self._clock()
