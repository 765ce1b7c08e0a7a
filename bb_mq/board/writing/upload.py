"""Appending periods to a board in a bucket.

A period's files go up first, then `checkpoints/N`, and `checkpoint` last, so a reader never meets
a checkpoint that is ahead of its files. Each file is verified before it goes, since caches may
keep it for a year.

A bucket has no lock, and needs none. `manifest.json` is only ever created, which claims the prefix
for one board. All writers of that board have the same tiles and bodies. And `checkpoint` is
replaced only if it is still the older one that was read. The bucket's own `checkpoint` says where
to go on, so nothing is kept between runs.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from tempfile import TemporaryFile
from typing import IO

from bb_mq.board import layout
from bb_mq.board.reading.bucket import PART_BYTES, Bucket, Overtaken, in_background
from bb_mq.board.reading.files import BoardFiles, is_body_file, paths_of, times_period
from bb_mq.board.reading.hosts import Progress, errors_about, ignore
from bb_mq.board.reading.pinned import pinned_files, read_pinned
from bb_mq.board.reading.reader import Board, Period
from bb_mq.board.reading.sources import Missing
from bb_mq.board.reading.successors import read_signed, successor_files
from bb_mq.board.reading.times import fresher_times, times_of
from bb_mq.board.writing.body_files import in_chunks
from bb_mq.board.writing.mending import UNREADABLE, Outcome
from bb_mq.board.writing.pinned import placed
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.admission import Pin
from bb_mq.formats.chain import later_of
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.files import decode_text
from bb_mq.formats.item import PeriodEnd
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_MANIFEST_BYTES, MAX_NOTE_BYTES

_FILES_AT_ONCE = 16
_CHECKPOINT_ATTEMPTS = 20
Pages = Callable[[Manifest], Mapping[str, bytes]]  # the files to put beside the board, by name
_Content = bytes | IO[bytes]
_File = tuple[str, Callable[[], _Content]]  # its path, and how to get it if the bucket lacks it


class BucketWriter:
    """Every method is safe to repeat."""

    def __init__(self, manifest: Manifest, bucket: Bucket, pages: Pages) -> None:
        self._manifest, self._bucket, self._pages = manifest, bucket, pages
        self._has_pages = False

    def prepare(self, board: Board | None = None) -> None:
        """Claim the prefix for this board, or check that it is this board's, and add the pages.

        They are replaced when `board` shows a further handover.
        """
        latest = later_of(self._manifest, board.manifest) if board else self._manifest
        if self._claim() or latest is not self._manifest or not self._has_pages:
            self._manifest, self._has_pages = latest, False
            for name, page in self._pages(latest).items():
                self._put(name, page)
            self._has_pages = True

    def copy(self, board: Board, progress: Progress = ignore) -> Iterator[int]:
        """Bring a prepared bucket up to `board`. Yields its period at first, and after each one."""
        held, _ = self._held(board)
        if held and held.head.size > board.size:
            yield Board.open(self._manifest, self._bucket).period
            return
        last = PeriodEnd.parse(board.tree.entry(held.head.size - 1)).period if held else 0
        yield last
        files = BoardFiles(board)
        for period in board.periods(after=last):
            owner, next_owner = (board.manifest.of_period(period.number + each) for each in (0, 1))
            if period.number == owner.first_period:
                pins = pinned_files(owner).items()
                self._put_all((path, partial(_pinned_file, board, pin)) for path, pin in pins)
            is_newest = period.number == board.period
            checkpoint = board.checkpoint if is_newest else board.checkpoint_of(period)
            self._put_all(_files(files, period, progress))
            self._put(layout.checkpoint_path(period.number), checkpoint.note)
            if next_owner is not owner:
                self._put(layout.successor_path(owner.board_id), next_owner.encode())
            self._advance(board, period, checkpoint)
            yield period.number
        self._copy_times(board, last)

    def mend(self, board: Board, paths: Iterable[str]) -> Iterator[Outcome]:
        """Read these files back, and replace the damaged. `board` has the bucket's checkpoint."""
        files, pins = BoardFiles(board), pinned_files(board.checkpoint.signer)
        for path in paths:
            try:
                if path in pins:
                    deque(read_pinned(pins[path], self._bucket), maxlen=0)
                elif path in successor_files(board.manifest):
                    files.check_successor(path, self._bucket)
                elif times_period(path):
                    files.check_times(path, self._bucket)
                else:
                    deque(files.check(path, self._bucket), maxlen=0)
            except (Invalid, Missing) as damage:
                try:
                    self._put(path, _sound_content(files, path, pins.get(path)))
                except UNREADABLE as failure:
                    yield Outcome(path, damage, failure)
                else:
                    yield Outcome(path, damage)

    def _copy_times(self, board: Board, from_period: int) -> None:
        """Of two writers either may win: the worst is that `time` is a minute older."""
        for period in board.periods(after=max(0, from_period - 1)):
            if times := times_of(board, period.number, period.head):
                self._put_all([(layout.times_path(period.number), partial(bytes, times.note))])
        if times := fresher_times(board, self._bucket):
            self._put(layout.TIME, times.note)

    def _claim(self) -> bool:
        """Whether the prefix was unused."""
        bucket = self._bucket
        with errors_about(bucket, layout.MANIFEST):
            with suppress(Missing):
                self._check_manifest()
                return False
            names = bucket.top_names()
            if names and layout.MANIFEST not in names:
                raise InputError(
                    f"{bucket.name} holds other files, such as {min(names)!a}: name a new prefix"
                )
            with suppress(Overtaken):
                bucket.put_if(layout.MANIFEST, self._manifest.chain[0].encode(), None)
            self._check_manifest()
        return True

    def _check_manifest(self) -> None:
        name = f"{self._bucket.name}/{layout.MANIFEST}"
        text = decode_text(self._bucket.read(layout.MANIFEST, MAX_MANIFEST_BYTES), name)
        if Manifest.parse(text, name).board_id != self._manifest.election_id:
            raise InputError(f"{self._bucket.name} holds another board")

    def _held(self, board: Board) -> tuple[Checkpoint | None, str | None]:
        """The bucket's checkpoint and its ETag. Raises `Fork` unless it is of `board`'s history."""
        try:
            with errors_about(self._bucket, layout.CHECKPOINT):
                note, version = self._bucket.read_version(layout.CHECKPOINT, MAX_NOTE_BYTES)
        except Missing:
            return None, None
        held = read_signed(board.manifest, self._bucket, layout.CHECKPOINT, note)
        if held.head.size <= board.size:
            board.check_extends(held, f"the checkpoint of {self._bucket.name}")
        else:
            theirs = Board.open(self._manifest, self._bucket)
            theirs.check_extends(board.checkpoint, "the checkpoint that was to be uploaded")
        return held, version

    def _advance(self, board: Board, period: Period, checkpoint: Checkpoint) -> None:
        for _ in range(_CHECKPOINT_ATTEMPTS):
            held, version = self._held(board)
            if (size := held.head.size if held else 0) >= checkpoint.head.size:
                return
            if size < period.first:  # so earlier periods' files may be gone too
                raise Unavailable(
                    f"{self._bucket.name}/{layout.CHECKPOINT} went back during the upload"
                )
            with errors_about(self._bucket, layout.CHECKPOINT), suppress(Overtaken):
                self._bucket.put_if(layout.CHECKPOINT, checkpoint.note, version)
                return
        raise Unavailable(
            f"{self._bucket.name}/{layout.CHECKPOINT}: the store refuses each conditional write"
        )

    def _put_all(self, files: Iterable[_File]) -> None:
        """Returns once the bucket has them all.

        An interrupted run has uploaded the first of them. So files that the bucket has are skipped
        until one is missing, and the rest go up without asking.
        """
        under_way: deque[Future[None]] = deque()
        resuming = True
        for path, get in files:
            with errors_about(self._bucket, path):
                if resuming := resuming and self._bucket.has(path):
                    continue
            content = get()
            under_way.append(in_background(partial(self._put, path, content)))
            # A long file goes up in several parts at once. Waiting for it bounds the memory.
            while len(under_way) > (_FILES_AT_ONCE if isinstance(content, bytes) else 0):
                under_way.popleft().result()
        for each in under_way:
            each.result()

    def _put(self, path: str, content: _Content) -> None:
        try:
            with errors_about(self._bucket, path):
                self._bucket.put(path, content)
        finally:
            if not isinstance(content, bytes):
                content.close()


def _files(files: BoardFiles, period: Period, progress: Progress) -> Iterator[_File]:
    done = period.first
    for path in paths_of(period):
        if is_body_file(path):
            count, bodies = files.bodies(path)
            yield path, partial(_body_file, count, bodies)
            progress(done := done + count, files.board.size)
        else:
            yield path, partial(files.content, path)


def _sound_content(files: BoardFiles, path: str, pin: Pin | None) -> _Content:
    if pin:
        return _pinned_file(files.board, pin)
    if successor := successor_files(files.board.manifest).get(path):
        return successor.encode()
    if not times_period(path):
        return _body_file(*files.bodies(path)) if is_body_file(path) else files.content(path)
    if times := files.times(path):
        return times.note
    raise Missing("no host has these times")


def _pinned_file(board: Board, pin: Pin) -> _Content:
    return board.hosts.fetch(lambda source: _content(placed(read_pinned(pin, source))), True)


def _body_file(count: int, bodies: Iterator[bytes]) -> _Content:
    return _content(layout.encode_bodies(count, in_chunks(bodies)))


def _content(parts: Iterator[tuple[int, bytes]]) -> _Content:
    """It can be gigabytes long, so a long one waits in a temporary file."""
    file = TemporaryFile(prefix="bb-mq-upload-")  # noqa: SIM115
    try:
        for offset, part in parts:
            file.seek(offset)
            file.write(part)
        is_long = file.seek(0, 2) > PART_BYTES
        file.seek(0)
    except BaseException:
        file.close()
        raise
    if is_long:
        return file
    with file:
        return file.read()
