"""Keeping a copy of a board current and sound, for as long as a process runs."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NoReturn, Protocol

from bb_mq.board import layout
from bb_mq.board.reading.bucket import Bucket
from bb_mq.board.reading.files import BoardFiles, paths_of, times_period
from bb_mq.board.reading.hosts import Hosts, Progress, Warn, ignore
from bb_mq.board.reading.pinned import pinned_files
from bb_mq.board.reading.reader import Board, NotPublished, read_checkpoint
from bb_mq.board.reading.sources import FolderSource, Source
from bb_mq.board.reading.successors import successor_files
from bb_mq.board.writing.mending import UNREADABLE, Mender, Outcome
from bb_mq.board.writing.times import keep_first_times
from bb_mq.board.writing.upload import BucketWriter
from bb_mq.board.writing.writer import Writer
from bb_mq.errors import Fork, Unavailable
from bb_mq.formats.chain import later_of
from bb_mq.formats.manifest import Manifest

_FILES_PER_STEP = 256  # read back between two chances to fetch a new period
_PAUSE_RATIO = 50  # After reading all back comes a pause of this many times that work.
_DAY_SECONDS = 86_400.0  # the longest such pause


class Copy(Protocol):
    """A mirror's copy of the board, in a folder or a bucket.

    It remembers each handover that it or a source has shown, so retired keys count no more.
    """

    least_pause_seconds: float  # between two readings of all its files

    def open(self) -> Board: ...

    def update(self, warn: Warn, progress: Progress = ignore) -> Iterator[int]:
        """Yields the copy's period at first, and whenever it may have changed."""

    def mend(self, paths: Sequence[str]) -> Iterator[Outcome]: ...


class FolderCopy:
    least_pause_seconds = 0.0

    def __init__(self, manifest: Manifest, sources: Sequence[Source], folder: Path) -> None:
        self._manifest, self._sources, self._folder = manifest, sources, folder

    def open(self) -> Board:
        return _open(self._manifest, FolderSource(self._folder), self._sources)

    def update(self, warn: Warn, progress: Progress = ignore) -> Iterator[int]:
        with Writer(self._manifest, self._folder) as writer:
            yield writer.period
            try:
                writer.copy(self._sources, warn, progress)
            finally:
                self._manifest = writer.seen
            yield writer.period

    def mend(self, paths: Sequence[str]) -> Iterator[Outcome]:
        yield from Mender(self._manifest, self._folder, self._sources).mend(paths)
        # A period may lack times, so the mender takes an absent file of them as sound.
        if absent := [p for p in paths if times_period(p) and not (self._folder / p).exists()]:
            files = BoardFiles(self.open())
            for path in absent:
                if times := files.times(path):
                    keep_first_times(self._folder, times_period(path), times)


class BucketCopy:
    least_pause_seconds = _DAY_SECONDS  # reading a bucket costs money

    def __init__(
        self, manifest: Manifest, sources: Sequence[Source], bucket: Bucket, writer: BucketWriter
    ) -> None:
        self._manifest, self._sources = manifest, sources
        self._bucket, self._writer = bucket, writer
        self._has_looked = False

    def open(self) -> Board:
        return _open(self._manifest, self._bucket, self._sources)

    def update(self, warn: Warn, progress: Progress = ignore) -> Iterator[int]:
        if not self._has_looked:  # Later, the writer finds any conflict with what the bucket holds.
            with suppress(*UNREADABLE):
                self._manifest = later_of(self._manifest, self.open().manifest)
                self._has_looked = True
        board = Board.newest(self._manifest, self._sources, warn)
        self._manifest = later_of(self._manifest, board.manifest)
        self._writer.prepare(board)
        periods = self._writer.copy(board, progress)
        yield (before := next(periods))
        if before > board.period:
            warn(Unavailable(f"the sources are stale: at period {board.period} of {before}"))
        yield from periods

    def mend(self, paths: Sequence[str]) -> Iterator[Outcome]:
        return self._writer.mend(self.open(), paths) if paths else iter(())


def _open(manifest: Manifest, own: Source, sources: Sequence[Source]) -> Board:
    """At the copy's checkpoint. A file that is damaged in the copy comes from the sources."""
    return Board(manifest, read_checkpoint(manifest, own), Hosts(sources, cache=own))


class Upkeep:
    """`on_period` is told the copy's period at the start, and each time that it changes.

    `on_mended` is told of each damaged file that is sound again. `warn` is told of a trouble when
    it begins, not each time that it is met.
    """

    def __init__(
        self,
        copy: Copy,
        warn: Callable[[str], None],
        on_period: Callable[[int], None],
        on_mended: Callable[[Outcome], None],
    ) -> None:
        self._copy, self._warn = copy, warn
        self._on_period, self._on_mended = on_period, on_mended
        self._period: int | None = None
        self._troubles: dict[str, set[str]] = {}  # by activity: those of its last round

    def run(self, interval_seconds: float) -> NoReturn:
        """Ends only by an exception: a fork, a copy that cannot be written, or an interrupt."""
        update_at = check_at = work_seconds = 0.0
        checking: Iterator[bool] | None = None
        while True:
            if time.monotonic() >= update_at:
                self._update()
                update_at = time.monotonic() + interval_seconds
            if (began := time.monotonic()) >= check_at:
                checking = checking or self._check_all()
                has_more = next(checking, False)
                work_seconds += time.monotonic() - began
                if not has_more:
                    pause = _PAUSE_RATIO * work_seconds
                    pause = max(pause, interval_seconds, self._copy.least_pause_seconds)
                    check_at = time.monotonic() + min(pause, _DAY_SECONDS)
                    checking, work_seconds = None, 0.0
            time.sleep(max(0.0, min(update_at, check_at) - time.monotonic()))

    def _update(self) -> None:
        found: list[object] = []
        try:
            self._mend((), found)  # what the copy cannot be opened without
            for period in self._copy.update(found.append):
                if period != self._period:
                    self._period = period
                    self._on_period(period)
        except Fork:
            raise
        except UNREADABLE as error:
            found.append(f"{error}. Still trying.")
        self._report("updating", found)

    def _check_all(self) -> Iterator[bool]:
        """Read the copy back, in steps."""
        found: list[object] = []
        try:
            paths = self._paths()
            while step := list(islice(paths, _FILES_PER_STEP)):
                self._mend(step, found)
                yield True
        except NotPublished:
            pass
        except UNREADABLE as error:
            found.append(f"cannot check the copy: {error}")
        self._report("checking", found)

    def _paths(self) -> Iterator[str]:
        board = self._copy.open()
        yield from pinned_files(board.checkpoint.signer)
        yield from successor_files(board.manifest)
        for period in reversed(board.periods()):  # voters look at the newest most
            yield layout.checkpoint_path(period.number)
            yield layout.times_path(period.number)
            yield from paths_of(period)

    def _mend(self, paths: Sequence[str], troubles: list[object]) -> None:
        for outcome in self._copy.mend(paths):
            if outcome.failure:
                troubles.append(f"cannot mend {outcome.path} yet: {outcome.failure}")
            elif outcome.damage:
                self._on_mended(outcome)

    def _report(self, activity: str, found: list[object]) -> None:
        texts = dict.fromkeys(map(str, found))
        for text in texts:
            if text not in self._troubles.get(activity, ()):
                self._warn(text)
        self._troubles[activity] = set(texts)
