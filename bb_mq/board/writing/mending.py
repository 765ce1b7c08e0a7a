"""Replacing a board's damaged files, one by one, from other copies.

The folder's own checkpoint says what each file must hold, so the other copies need no trust.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bb_mq.board import layout
from bb_mq.board.reading.files import BoardFiles, edge_paths, is_body_file, times_period
from bb_mq.board.reading.hosts import Hosts, errors_about
from bb_mq.board.reading.pinned import pinned_files, read_pinned
from bb_mq.board.reading.reader import Board, read_checkpoint
from bb_mq.board.reading.sources import FolderSource, Missing, Source
from bb_mq.board.reading.successors import read_signed, successor_files
from bb_mq.board.writing.body_files import in_chunks
from bb_mq.board.writing.disk import Disk, lock_folder
from bb_mq.board.writing.pinned import write_pinned
from bb_mq.errors import Error, InputError, Invalid, Unavailable
from bb_mq.formats.admission import Pin
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_NOTE_BYTES

UNREADABLE = Invalid, Missing, Unavailable


class Outcome(NamedTuple):
    """With no `damage`, the file was sound. With no `failure`, it is sound now."""

    path: str
    damage: Error | None = None
    failure: Error | OSError | None = None


class Mender:
    """`on_step` is called often during long work, and may raise to end it."""

    def __init__(
        self,
        manifest: Manifest,
        folder: Path,
        others: Sequence[Source],
        on_step: Callable[[], None] = lambda: None,
    ) -> None:
        self._manifest, self._folder, self._on_step = manifest, folder, on_step
        self._own = FolderSource(folder)
        self._hosts = Hosts(others or [self._own], cache=self._own)

    def mend(self, paths: Iterable[str]) -> Iterator[Outcome]:
        """Check these files, and those that the board cannot be opened without.

        Raises if no host has the latter. No `Writer` may have the folder open.
        """
        lock = lock_folder(self._folder)
        try:
            yield from self._mend_manifest()
            checkpoint, damage = self._checkpoint()
            files = checkpoint and BoardFiles(Board(self._manifest, checkpoint, self._hosts))
            pins = pinned_files(self._manifest) | (
                pinned_files(checkpoint.signer) if checkpoint else {}
            )
            for path in dict.fromkeys([*(_needed_to_open(files) if files else ()), *paths]):
                self._on_step()
                if pin := pins.get(path):
                    yield self._mend_pinned(path, pin)
                elif files and path in successor_files(files.board.manifest):
                    yield self._mend_successor(files, path)
                elif files and times_period(path):
                    yield self._mend_times(files, path)
                else:
                    yield self._mend_file(files, path) if files and "/" in path else Outcome(path)
            if damage:
                with Disk(self._folder) as disk:
                    if checkpoint:
                        disk.write(layout.CHECKPOINT, checkpoint.note)
                    else:
                        disk.remove(layout.CHECKPOINT)
                yield Outcome(layout.CHECKPOINT, damage)
        finally:
            os.close(lock)

    def _mend_manifest(self) -> Iterator[Outcome]:
        path = self._folder / layout.MANIFEST
        try:
            found = Manifest.load(path)
        except InputError as error:
            damage: Error = error
        else:
            if found.board_id == self._manifest.election_id:
                return
            with suppress(*UNREADABLE):
                read_checkpoint(found, self._own)
                raise InputError(f"{self._folder} holds another board")
            damage = Invalid(f"{path} is not this board's")
        is_new = not path.exists() and not (self._folder / layout.CHECKPOINT).exists()
        with Disk(self._folder) as disk:
            disk.write(layout.MANIFEST, self._manifest.chain[0].encode())
        yield Outcome(layout.MANIFEST, None if is_new else damage)

    def _checkpoint(self) -> tuple[Checkpoint | None, Error | None]:
        """The folder's newest, and what is wrong with the file `checkpoint`."""
        try:
            return read_checkpoint(self._manifest, self._own), None
        except UNREADABLE as error:
            damage = error
        # A period's checkpoint is written only once all its files are durable.
        names = (path.name for path in (self._folder / "checkpoints").glob("*"))
        period = max((int(name) for name in names if name.isdecimal()), default=0)
        if not period:
            return None, damage if (self._folder / layout.CHECKPOINT).exists() else None

        def attempt(source: Source) -> Checkpoint:
            path = layout.checkpoint_path(period)
            with errors_about(source, path):
                note = source.read(path, MAX_NOTE_BYTES)
            found = read_signed(self._manifest, source, path, note)
            with errors_about(source, path):
                if Board(self._manifest, found, Hosts([source], cache=self._own)).period != period:
                    raise Invalid(f"is not the checkpoint of period {period}")
            return found

        return self._hosts.fetch(attempt), damage

    def _mend_pinned(self, path: str, pin: Pin) -> Outcome:
        return self._mend(
            path,
            lambda: read_pinned(pin, self._own),
            lambda disk: self._hosts.fetch(partial(write_pinned, disk, pin), is_long=True),
        )

    def _mend_successor(self, files: BoardFiles, path: str) -> Outcome:
        """No host is asked: the open board's chain has the manifest that belongs in the file."""
        return self._mend(
            path,
            lambda: [files.check_successor(path, self._own)],
            lambda disk: disk.write(path, successor_files(files.board.manifest)[path].encode()),
        )

    def _mend_times(self, files: BoardFiles, path: str) -> Outcome:
        """If no host has sound times for the period, the damaged file is removed."""

        def replace(disk: Disk) -> None:
            if times := files.times(path):
                disk.write(path, times.note)
            else:
                (self._folder / path).unlink(missing_ok=True)

        return self._mend(path, lambda: [files.check_times(path, self._own)], replace)

    def _mend_file(self, files: BoardFiles, path: str) -> Outcome:
        def replace(disk: Disk) -> None:
            if is_body_file(path):
                count, bodies = files.bodies(path)
                disk.write_parts(path, layout.encode_bodies(count, in_chunks(bodies)))
            else:
                disk.write(path, files.content(path))

        return self._mend(
            path, lambda: files.check(path, self._own) if files.covers(path) else (), replace
        )

    def _mend(
        self, path: str, check: Callable[[], Iterable[object]], replace: Callable[[Disk], None]
    ) -> Outcome:
        """`check` gives the steps of checking our own file, and raises if that is damaged."""
        try:
            for _ in check():
                self._on_step()
            return Outcome(path)
        except UNREADABLE as error:
            damage = error
        try:
            with Disk(self._folder) as disk:
                replace(disk)
        except (*UNREADABLE, OSError) as failure:
            return Outcome(path, damage, failure)
        return Outcome(path, damage)


def _needed_to_open(files: BoardFiles) -> list[str]:
    size = files.board.size
    last_bundle = [] if size % layout.WIDTH else [layout.bundle_path(size // layout.WIDTH - 1)]
    return [*edge_paths(size), *last_bundle, *successor_files(files.board.manifest)]
