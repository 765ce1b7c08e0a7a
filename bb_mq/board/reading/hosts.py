"""Several sources of one board, so that a file which one of them spoils comes from the next."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

from bb_mq.board.reading.sources import Missing, Source
from bb_mq.errors import Error, Invalid, Unavailable

_Value = TypeVar("_Value")
Warn = Callable[[Error], None]
Progress = Callable[[int, int], None]  # entries done, and in all


def ignore(*_: object) -> None:
    """The `Warn` or `Progress` of a caller who cares only for the result."""


class Hosts:
    """`warn` hears once of each source that is passed over. It then goes to the end of the line.

    `spare` is tried before them all, and in silence: it may hold the file from an earlier attempt.
    """

    def __init__(
        self, sources: Sequence[Source], warn: Warn = ignore, spare: Source | None = None
    ) -> None:
        self.sources = list(sources)
        self._warn = warn
        self._spare = spare
        self._reported: set[str] = set()

    def fetch(self, attempt: Callable[[Source], _Value]) -> _Value:
        """The result of `attempt`, which reads and verifies, on the first source that passes."""
        (value,) = self.stream(lambda source: iter([attempt(source)]))
        return value

    def stream(self, attempt: Callable[[Source], Iterator[_Value]]) -> Iterator[_Value]:
        """Like `fetch`. If a source fails midway, the next one goes on from there."""
        failures: list[tuple[Source, Error]] = []
        done = 0
        for source in [self._spare, *self.sources] if self._spare else list(self.sources):
            try:
                for value in islice(attempt(source), done, None):
                    yield value
                    done += 1
            except (Invalid, Missing, Unavailable) as error:
                if source is not self._spare:
                    failures.append((source, error))
            else:
                for failure in failures:
                    self._pass_over(*failure)
                return
        raise gravest([error for _, error in failures])

    def _pass_over(self, source: Source, error: Error) -> None:
        self.sources.remove(source)
        self.sources.append(source)
        if source.name not in self._reported:
            self._reported.add(source.name)
            self._warn(error)


def gravest(errors: Sequence[Error]) -> Error:
    """One error for them all. A failed verification outranks a host that is down."""
    worst = min(errors, key=lambda error: (error.exit_status, not isinstance(error, Invalid)))
    return type(worst)("; ".join(dict.fromkeys(map(str, errors))))


class naming:
    """Within this context, errors are put down to one file of one source."""

    def __init__(self, source: Source, path: str) -> None:
        self._source, self._path = source, path

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        for kind in (Invalid, Missing, Unavailable):
            if isinstance(error, kind):
                raise kind(f"{self._source.name}/{self._path}: {error}") from None
