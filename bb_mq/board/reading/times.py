"""When a board's periods were published, and until when its checkpoint is known to be the newest.

A period may lack times, and a host may lack or spoil them. Either way the answer is None.
"""

from collections.abc import Iterator
from typing import NamedTuple

from bb_mq.board import layout
from bb_mq.board.reading.hosts import errors_about
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import Missing, Source
from bb_mq.errors import Invalid, Unavailable
from bb_mq.formats.checkpoint import Head
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.times import Times, in_utc, rfc_3339
from bb_mq.limits import MAX_NOTE_BYTES


class Dates(NamedTuple):
    """Of a checkpoint, in Unix time."""

    published_by: int | None = None
    newest_at: int | None = None

    def check_age(
        self, period: int, final: bool, max_age_seconds: float | None, now: float, option: str
    ) -> None:
        """Raise `Unavailable` unless the peers said so recently that `period` is the newest.

        A board whose election has ended passes, since it cannot change.
        """
        if max_age_seconds is None or final:
            return
        limit = f"{option} is {max_age_seconds:g} s"
        if self.newest_at is None:
            raise Unavailable(
                f"no host has the peers' word that period {period} is still the newest, "
                f"and {limit}: ask another host, or try again"
            )
        if (age_seconds := now - self.newest_at) > max_age_seconds:
            raise Unavailable(
                f"period {period} was last known to be the newest at {date(self.newest_at)}, "
                f"{age_seconds:,.0f} s ago, and {limit}: ask another host, "
                "or check this machine's clock"
            )

    def report(self) -> dict[str, str | None]:
        return {name: rfc_3339(time) for name, time in self._asdict().items()}


def date(unix_time: int) -> str:
    return f"{in_utc(unix_time):%Y-%m-%d %H:%M:%S} UTC"


def dates_of(board: Board) -> Dates:
    """Ask soon after opening the board, since hosts keep fresh times only for their newest."""
    first = times_of(board, board.period, board.checkpoint.head)
    found = [each for each in (first, newest_times(board)) if each]
    # Once peers have handed over, their word that nothing is newer counts no more.
    is_handover = board.manifest.first_period == board.period + 1
    fresh = [t for t in found if not (board.is_superseded or (is_handover and t is first))]
    return Dates(
        min((each.published_by for each in found), default=None),
        max((each.newest_at for each in fresh), default=None),
    )


def times_of(board: Board, period: int, head: Head) -> Times | None:
    """Those from when the period was published, from the first host that has them."""
    return next(_from_each_host(board, layout.times_path(period), head), None)


def newest_times(board: Board) -> Times | None:
    """The freshest that any host has for the board's checkpoint."""
    found = _from_each_host(board, layout.TIME, board.checkpoint.head)
    return max(found, key=lambda times: times.newest_at, default=None)


def fresher_times(board: Board, copy: Source) -> Times | None:
    """`newest_times`, unless the file `time` in `copy` is sound and at least as fresh."""
    if not (times := newest_times(board)):
        return None
    try:
        held = read_times(board.manifest, copy, layout.TIME, times.head)
    except Invalid, Missing, Unavailable:
        return times
    return times if held.newest_at < times.newest_at else None


def read_times(manifest: Manifest, source: Source, path: str, head: Head) -> Times:
    """A period's times are by its own peers. `time` is by those whose turn is next."""
    signer = manifest.of_size(head.size + (path == layout.TIME))
    with errors_about(source, path):
        times = Times.verify(signer, source.read(path, MAX_NOTE_BYTES))
        if times.head != head:
            raise Invalid("has the times of another checkpoint")
    return times


def _from_each_host(board: Board, path: str, head: Head) -> Iterator[Times]:
    return board.hosts.optional(lambda source: read_times(board.manifest, source, path, head))
