"""Putting times into a board's folder.

Each file stands alone and verifies itself. So a peer's worker writes them without the folder's
lock, beside its publisher, and of two writers either may win.
"""

from pathlib import Path

from bb_mq.board import layout
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.reading.times import fresher_times, times_of
from bb_mq.formats.files import write_durably
from bb_mq.formats.times import Times


def keep_first_times(folder: Path, period: int, times: Times) -> None:
    """A period's file is written once."""
    if not (path := folder / layout.times_path(period)).exists():
        path.parent.mkdir(exist_ok=True)
        write_durably(path, times.note)


def keep_newest_times(folder: Path, times: Times) -> None:
    write_durably(folder / layout.TIME, times.note)


def copy_times(board: Board, folder: Path, from_period: int) -> None:
    """Take from `board`'s hosts those that the folder lacks, and any that are fresher."""
    for period in board.periods(after=max(0, from_period - 1)):
        is_held = (folder / layout.times_path(period.number)).exists()
        if not is_held and (times := times_of(board, period.number, period.head)):
            keep_first_times(folder, period.number, times)
    if times := fresher_times(board, FolderSource(folder)):
        keep_newest_times(folder, times)
