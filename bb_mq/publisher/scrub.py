"""Reading the whole board back, a little at a time, to find rot before a reader does."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from itertools import chain
from pathlib import Path

from bb_mq.board import layout
from bb_mq.board.reading.files import BoardFiles, is_body_file, paths_of
from bb_mq.board.reading.hosts import Hosts
from bb_mq.board.reading.pinned import own_pins, pinned_files, read_pinned
from bb_mq.board.reading.reader import Board, NotPublished
from bb_mq.board.reading.sources import Source
from bb_mq.board.reading.successors import successor_files
from bb_mq.board.writing.disk import evict_file
from bb_mq.board.writing.mending import UNREADABLE
from bb_mq.board.writing.times import copy_times
from bb_mq.errors import InputError
from bb_mq.formats.manifest import Manifest
from bb_mq.publisher.jobs import Needless
from bb_mq.supervision.suspects import Suspects, WatchedFolder

# After a pass comes a pause of this many times its work, so a small board is read often.
_PAUSE_RATIO = 50
_MIN_PAUSE_SECONDS = 15.0
_DAY_SECONDS = 86_400.0  # the longest from one pass's start to the next's
_RETRY_SECONDS = 1.0
_ASK_AGAIN_SECONDS = 3600.0  # for times that no other peer gave; a period may have none at all
_MAX_SUSPECTS = 1000  # with so many still to be mended, it is no use looking for more

_Pass = Generator[bool, None, bool]  # yields whether to go on at once; returns whether it saw all
_Others = Callable[[], AbstractContextManager[Sequence[Source]]]


class Scrub:
    """Names each file that fails its check as a suspect, which the publisher then mends.

    The first pass begins at once. Each ends by asking the `others` for absent files of times.
    """

    def __init__(
        self,
        manifest: Manifest,
        folder: Path,
        suspects: Suspects,
        others: _Others = lambda: nullcontext(()),
    ) -> None:
        self._manifest, self._folder, self._suspects = manifest, folder, suspects
        self._source = WatchedFolder(folder, suspects)
        self._others = others
        self._ask_at: dict[int, float] = {}  # by period, for those that have no times here
        self._pass: _Pass | None = None
        self._due_at = self._began_at = self._work_seconds = 0.0
        self.finished_at = 0.0  # in Unix time

    def step(self, seconds: float) -> None:
        """Work for about so long, if a pass is due."""
        started = time.monotonic()
        if started < self._due_at:
            return
        if self._pass is None:
            self._pass, self._began_at, self._work_seconds = self._read_all(), started, 0.0
        try:
            while next(self._pass) and time.monotonic() < started + seconds:
                pass
        except StopIteration as end:
            self._pass, now = None, time.monotonic()
            self._due_at = now + _RETRY_SECONDS
            if end.value:
                pause_seconds = max(_MIN_PAUSE_SECONDS, _PAUSE_RATIO * self._work_seconds)
                self._due_at = min(now + pause_seconds, self._began_at + _DAY_SECONDS)
                self.finished_at = time.time()
        self._work_seconds += time.monotonic() - started

    def _read_all(self) -> _Pass:
        self._check_manifest()
        for path, pin in (pins := own_pins(self._manifest)).items():
            yield from self._read(path, partial(read_pinned, pin))
        try:
            board = Board.open(self._manifest, self._source)
            periods = board.periods()
        except UNREADABLE as error:
            if isinstance(error, NotPublished) and not (self._folder / "checkpoints").exists():
                return True
            self._source.suspect_recent()
            return False
        files = BoardFiles(board)
        for path, pin in pinned_files(board.checkpoint.signer).items():
            if path not in pins:
                yield from self._read(path, partial(read_pinned, pin))
        for path in successor_files(board.manifest):
            yield from self._read(path, partial(_in_one_step, files.check_successor, path))
        for period in reversed(periods):  # voters look at the newest most
            for path in chain([layout.checkpoint_path(period.number)], paths_of(period)):
                yield from self._read(path, partial(files.check, path))
            path = layout.times_path(period.number)
            yield from self._read(path, partial(_in_one_step, files.check_times, path))
        self._fetch_times(board)
        return True

    def _fetch_times(self, board: Board) -> None:
        """An absent file of times is no suspect, since a peer with suspects counts as failed."""
        now, numbers = time.monotonic(), range(1, board.period + 1)
        absent = (n for n in numbers if not (self._folder / layout.times_path(n)).exists())
        self._ask_at = {number: self._ask_at.get(number, now) for number in absent}
        if not (due := [number for number, at in self._ask_at.items() if at <= now]):
            return
        with suppress(Needless, OSError, *UNREADABLE), self._others() as others:
            if others:
                hosts = Hosts(others, cache=self._source)
                copy_times(Board(board.manifest, board.checkpoint, hosts), self._folder, due[0])
            self._ask_at |= dict.fromkeys(due, now + _ASK_AGAIN_SECONDS)

    def _read(self, path: str, check: Callable[[Source], Iterator[object]]) -> Iterator[bool]:
        try:
            for _ in check(self._source):
                yield True
        except UNREADABLE:
            self._suspects.add(path)
            self._source.suspect_recent()
            yield False
            while len(self._suspects.paths()) >= _MAX_SUSPECTS:
                yield False
        if is_body_file(path):  # leave the page cache to the index
            evict_file(self._folder / path)
        yield True

    def _check_manifest(self) -> None:
        with suppress(InputError):
            if Manifest.load(self._folder / layout.MANIFEST).board_id == self._manifest.election_id:
                return
        self._suspects.add(layout.MANIFEST)


def _in_one_step(check: Callable[[str, Source], bool], path: str, source: Source) -> Iterator[bool]:
    yield check(path, source)
