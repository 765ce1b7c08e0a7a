"""Several sources of one board, so that a file which one spoils or delays comes from another."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

from bb_mq.board.reading.ranking import Clock, Ranking, TimedSource
from bb_mq.board.reading.sources import Missing, Source, Withheld, doubts_of
from bb_mq.errors import Error, Invalid, Unavailable
from bb_mq.limits import MAX_OPTIONAL_PACE_SECONDS, MAX_PACE_RATIO

Warn = Callable[[Error], None]
Progress = Callable[[int, int], None]  # entries done, and in all


def ignore(*_: object) -> None:
    """The `Warn` or `Progress` of a caller who cares only for the result."""


class Hosts:
    """`warn` is told once of each source that is passed over for a fault, and once for slowness.

    `cache` is tried first, with no warning if it fails: it may hold the file from an earlier run.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        warn: Warn = ignore,
        cache: Source | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.sources = list(sources)
        self._warn, self._cache, self._clock = warn, cache, clock or time.monotonic
        # A source may be quick to answer and yet slow over long files.
        self._short, self._long = (Ranking(len(sources), self._clock) for _ in range(2))
        self._reported: set[tuple[str, bool]] = set()
        self._tardy: set[str] = set()  # not asked for what a reader can do without
        self._optional_lags: dict[str, float] = {}

    def survey[Value](
        self, attempt: Callable[[Source], Value], seconds: float
    ) -> tuple[dict[Source, Value | Error], list[Source]]:
        """What `attempt` returns or raises on each source, and which of them ran out of `seconds`.

        This also takes the first measure of each source's speed.
        """
        results: dict[Source, Value | Error] = {}
        late = []
        for source in self.sources:
            timed = TimedSource(source, self._clock, lambda: 0.0, max_lag_seconds=seconds)
            try:
                results[source] = attempt(timed)
            except (Invalid, Missing, Unavailable) as error:
                results[source] = error
            if timed.was_cut_off:
                late.append(source)
                self._tardy.add(source.name)
            failed = isinstance(results[source], Error) and not timed.was_cut_off
            self._short.record(timed, failed)
            self._long.record(timed, failed)
        return results, late

    def optional[Value](self, attempt: Callable[[Source], Value]) -> Iterator[Value]:
        """The result on each source that passes, for a small file that a reader can do without.

        So that no source can hold the reader up, one that falls behind is not asked again.
        """
        for source in (each for each in self.sources if each.name not in self._tardy):
            rivals = [each for each in self.sources if each is not source]
            pace = min(self._short.best_pace(rivals), MAX_OPTIONAL_PACE_SECONDS)
            lag_seconds = self._optional_lags.get(source.name, 0.0)
            timed = TimedSource(source, self._clock, partial(float, pace), lag_seconds)
            try:
                found = [attempt(timed)]
            except Invalid, Missing, Unavailable:
                found = []
            lag_seconds += timed.seconds - MAX_PACE_RATIO * pace
            self._optional_lags[source.name] = max(0.0, lag_seconds)
            if timed.was_cut_off:
                self._tardy.add(source.name)
            yield from found

    def fetch[Value](self, attempt: Callable[[Source], Value], is_long: bool = False) -> Value:
        """The result of `attempt`, which reads and verifies, on the first source that passes."""
        ranking = self._long if is_long else self._short
        (value,) = self._get(ranking, lambda source: iter([attempt(source)]))
        return value

    def stream[Value](self, attempt: Callable[[Source], Iterator[Value]]) -> Iterator[Value]:
        """Like `fetch`, for a long file. If a source fails midway, the next goes on from there."""
        return self._get(self._long, attempt)

    def _get[Value](
        self, ranking: Ranking, attempt: Callable[[Source], Iterator[Value]]
    ) -> Iterator[Value]:
        done = 0

        def go_on(source: Source) -> Iterator[Value]:
            nonlocal done
            for value in islice(attempt(source), done, None):
                yield value
                done += 1

        if self._cache:
            with suppress(Invalid, Missing, Unavailable):
                yield from go_on(self._cache)
                return
        if len(self.sources) == 1:  # There is nothing to choose, and so nothing to time.
            yield from go_on(self.sources[0])
            return
        setbacks: list[tuple[Source, Error, bool]] = []
        candidates, last = list(self.sources), None
        while candidates:
            timed = ranking.choose(candidates, last)
            last = timed.source
            try:
                yield from go_on(timed)
            except (Invalid, Missing, Unavailable) as error:
                # A slow source stays a candidate, since the others may be slower still.
                only_slow = timed.was_cut_off and isinstance(error, Unavailable)
                ranking.record(timed, failed=not only_slow)
                setbacks.append((last, error, only_slow))
                if not only_slow:
                    candidates.remove(last)
            else:
                ranking.record(timed, failed=False)
                for source, setback, only_slow in setbacks:
                    if source is not last:
                        self._report(source, setback, only_slow)
                return
        raise combine_errors([error for _, error, only_slow in setbacks if not only_slow])

    def _report(self, source: Source, error: Error, only_slow: bool) -> None:
        if (source.name, only_slow) not in self._reported:
            self._reported.add((source.name, only_slow))
            self._warn(error)


def combine_errors(errors: Sequence[Error]) -> Error:
    """One error for them all. A failed verification outranks a host that is down."""
    worst = min(errors, key=lambda error: (error.exit_status, not isinstance(error, Invalid)))
    return type(worst)("; ".join(dict.fromkeys(map(str, errors))))


class errors_about:
    """A context that starts each error's text with the source and the file that it is about.

    A failed check proves nothing if what came may be a login page or a part of the file. So
    `Invalid` then becomes `Withheld`.
    """

    def __init__(self, source: Source, path: str) -> None:
        self._source, self._path = source, path

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(error, Invalid) and (doubt := doubts_of(self._source).get(self._path)):
            error = Withheld(f"cannot be fetched: {doubt}")
        for kind in (Invalid, Missing, Withheld, Unavailable):
            if isinstance(error, kind):
                raise kind(f"{self._source.name}/{self._path}: {error}") from None
