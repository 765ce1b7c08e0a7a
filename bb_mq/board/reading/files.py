"""A board's files by name: which there are, and what each must hold."""

from collections.abc import Iterator
from functools import partial

from bb_mq.board import layout
from bb_mq.board.layout import BODIES_PER_FILE, TILE_HEIGHT, WIDTH
from bb_mq.board.reading.hosts import errors_about
from bb_mq.board.reading.reader import Board, Period, read_bodies
from bb_mq.board.reading.sources import Missing, Source
from bb_mq.board.reading.successors import read_successor, successor_files
from bb_mq.board.reading.times import read_times, times_of
from bb_mq.errors import Invalid
from bb_mq.formats.chain import later_of
from bb_mq.formats.times import Times


def paths_of(period: Period) -> Iterator[str]:
    """All that a period adds but its checkpoint, in an order that reads each bundle once."""
    size = period.first
    for number, start in enumerate(range(period.first, period.end, BODIES_PER_FILE)):
        yield layout.bodies_path(period.number, number)
        size = min(start + BODIES_PER_FILE, period.end)
        yield from _full_tiles(start, size)
    yield from _full_tiles(size, period.head.size)
    old = set(edge_paths(period.first))
    yield from (path for path in edge_paths(period.head.size) if path not in old)


def edge_paths(size: int) -> Iterator[str]:
    """The partial tiles and the partial bundle of a log of this size."""
    for level, (number, width) in enumerate(layout.edge(size)):
        if width:
            yield from _tile(level, number, width)


def is_body_file(path: str) -> bool:
    return path.startswith("bodies/")


def times_period(path: str) -> int:
    """The period whose times this file holds, or 0 if it is another sort of file."""
    folder, _, name = path.partition("/")
    return int(name) if folder == "times" else 0


class BoardFiles:
    """Each `path` is a public one, of a file in one of the board's folders."""

    def __init__(self, board: Board) -> None:
        self.board = board
        self._periods: dict[int, Period] = {}

    def covers(self, path: str) -> bool:
        """Whether the checkpoint fixes this file's bytes. Not every such partial tile exists."""
        if path.startswith((f"{layout.PINNED}/", f"{layout.SUCCESSORS}/", "times/")):
            return False
        if path.startswith("tile/"):
            level, number, width = layout.parse_tile_path(path)
            return width <= self.board.tree.width(level, number)
        period, *numbers = map(int, path.split("/")[1:])
        return period <= self.board.period and all(
            number * BODIES_PER_FILE < self._period(period).items for number in numbers
        )

    def content(self, path: str) -> bytes:
        """A tile, a bundle or a period's checkpoint, verified, from whichever host has it."""
        if path.startswith("checkpoints/"):
            return self.board.checkpoint_of(self._period(int(path.partition("/")[2]))).note
        level, number, width = layout.parse_tile_path(path)
        if path.startswith("tile/entries/"):
            return layout.encode_bundle(self.board.tree.bundle(number)[:width])
        return b"".join(self.board.tree.tile(level, number)[:width])

    def bodies(self, path: str) -> tuple[int, Iterator[bytes]]:
        """A body file's count of bodies, and the verified bodies from whichever hosts have them."""
        start, entries = self._entries(path)
        return len(entries), self.board.hosts.stream(partial(read_bodies, path, start, entries))

    def check(self, path: str, source: Source) -> Iterator[object]:
        """Raise unless `source` has this file right.

        For a body file the check goes on as the result is iterated, which no longer uses the board.
        """
        if is_body_file(path):
            return read_bodies(path, *self._entries(path), source)
        content = self.content(path)
        with errors_about(source, path):
            if source.read(path, len(content)) != content:
                raise Invalid("does not match the checkpoint")
        return iter(())

    def check_times(self, path: str, source: Source) -> bool:
        """Whether `source` has this file of times, which is optional. Raises if it is damaged."""
        if (number := times_period(path)) > self.board.period:
            return False
        head = self._period(number).head
        try:
            read_times(self.board.manifest, source, path, head)
        except Missing:
            return False
        return True

    def check_successor(self, path: str, source: Source) -> bool:
        """Whether the board has this successor's file. Raises unless `source` has it right."""
        successor = successor_files(self.board.manifest).get(path)
        if not (
            successor and successor.previous and successor.first_period <= self.board.period + 1
        ):
            return False
        later_of(successor, read_successor(successor.previous, source))
        return True

    def times(self, path: str) -> Times | None:
        """What belongs in this file, from whichever host has it."""
        period = self._period(times_period(path))
        return times_of(self.board, period.number, period.head)

    def _entries(self, path: str) -> tuple[int, list[bytes]]:
        """The index of a body file's first entry, and all of its entries."""
        period_number, number = map(int, path.split("/")[1:])
        period = self._period(period_number)
        start = period.first + number * BODIES_PER_FILE
        return start, self.board.entries(start, min(start + BODIES_PER_FILE, period.end))

    def _period(self, number: int) -> Period:
        if number not in self._periods:
            # Periods are found from the log's end backwards. Going twice as far bounds the walks.
            after = max(0, 2 * number - self.board.period - 1)
            self._periods = {each.number: each for each in self.board.periods(after)}
        return self._periods[number]


def _full_tiles(old_size: int, size: int) -> Iterator[str]:
    for level in range(len(layout.edge(size))):
        shift = TILE_HEIGHT * (level + 1)
        for number in range(old_size >> shift, size >> shift):
            yield from _tile(level, number, WIDTH)


def _tile(level: int, number: int, width: int) -> Iterator[str]:
    """A tile, and at the lowest level its bundle."""
    if level == 0:
        yield layout.bundle_path(number, width)
    yield layout.tile_path(level, number, width)
