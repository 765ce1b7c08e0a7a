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
from bb_mq.formats.times import Times, rfc_3339
from bb_mq.limits import MAX_NOTE_BYTES


class Dates(NamedTuple):
    """Of a checkpoint, in Unix time."""

    published_by: int | None = None
    newest_at: int | None = None

    def report(self) -> dict[str, str | None]:
        return {name: rfc_3339(time) for name, time in self._asdict().items()}


def dates_of(board: Board) -> Dates:
    """Ask soon after opening the board, since hosts keep fresh times only for their newest."""
    first = times_of(board, board.period, board.checkpoint.head)
    found = [each for each in (first, newest_times(board)) if each]
    # Peers that have handed over cannot know whether their successors have published since.
    is_handover = board.manifest.of_period(board.period + 1).first_period == board.period + 1
    return Dates(
        min((each.published_by for each in found), default=None),
        max((t.newest_at for t in found if not (is_handover and t is first)), default=None),
    )


def times_of(board: Board, period: int, head: Head) -> Times | None:
    """Those from when the period was published, from the first host that has them."""
    return next(_from_each_host(board, layout.times_path(period), head), None)


def newest_times(board: Board) -> Times | None:
    """The freshest that any host has for the board's checkpoint."""
    found = _from_each_host(board, layout.TIME, board.checkpoint.head)
    return max(found, key=lambda times: times.newest_at, default=None)


def find_times(manifest: Manifest, source: Source, path: str, head: Head) -> Times | None:
    try:
        return read_times(manifest, source, path, head)
    except (Invalid, Missing, Unavailable):
        return None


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
