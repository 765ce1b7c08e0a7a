"""Appending periods to a board's folder.

A period is added in two steps. Staging makes all its files durable, and then records the log's new
head in the private file `.staged`. That is the only head that the peer will sign. Installing then
publishes the checkpoint. Readers start from `checkpoint`, so a staged period is invisible to them,
and a file that a checkpoint covers is never written again.
"""

import os
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from bb_mq.board import layout
from bb_mq.board.layout import WIDTH
from bb_mq.board.reading.hosts import Hosts, Progress, Warn, errors_about, ignore
from bb_mq.board.reading.pinned import pinned_files
from bb_mq.board.reading.reader import Board, Offer, gather_offers
from bb_mq.board.reading.sources import FolderSource, Missing, Source
from bb_mq.board.reading.tree import Tree, root_of_edge
from bb_mq.board.writing.body_files import BodyFile, in_chunks, in_files
from bb_mq.board.writing.disk import Disk, lock_folder
from bb_mq.board.writing.pinned import write_pinned
from bb_mq.board.writing.repeats import EntrySequence, unpublished
from bb_mq.board.writing.times import copy_times
from bb_mq.crypto import merkle
from bb_mq.errors import Error, Fork, InputError, Invalid, Unavailable
from bb_mq.formats.chain import later_of, take_over
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.files import sync_folder
from bb_mq.formats.item import Handover, PeriodEnd
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_NOTE_BYTES

VERSION = 1
_STAGED = ".staged"


class HandTo(NamedTuple):
    """To whom a period hands the board over, and with which kinds open."""

    manifest: Manifest
    open_kinds: int


def staged(folder: Path) -> tuple[int, Head] | None:
    """The period whose files are durable and await their checkpoint, with its head.

    A peer signs that head, so it is checked against the files. If it fails, nothing is staged.
    """
    found = _staged(folder)
    return found and (found.end.period, found.tree.head)


class _Staged(NamedTuple):
    tree: Tree
    end: PeriodEnd
    successor: Manifest | None


def _staged(folder: Path) -> _Staged | None:
    try:
        fields = orjson.loads((folder / _STAGED).read_bytes())
        head = Head(int(fields["size"]), bytes.fromhex(fields["root"]))
        if fields["version"] != VERSION or head.size < 1:
            return None
        tree = Tree(head, Hosts([FolderSource(folder)]))
        end = PeriodEnd.parse(tree.entry(head.size - 1))
        successor = Manifest.parse(fields["successor"]) if end.handover else None
        if end.handover and successor and successor.board_id != end.handover.successor:
            return None
        return _Staged(tree, end, successor) if end.period == fields["period"] else None
    except FileNotFoundError, ValueError, KeyError, TypeError, InputError, Invalid, Missing:
        return None


class Writer:
    """The only writer of `folder`, until it is closed. Every method is safe to repeat."""

    def __init__(
        self,
        manifest: Manifest,
        folder: Path,
        index_folder: Path | None = None,
        source: FolderSource | None = None,
    ) -> None:
        """`source` is what to read `folder` through."""
        self._index_folder = index_folder
        self._manifest = manifest
        self.seen = manifest  # the latest that a source has shown, even if the copy then failed
        self._folder = folder
        self._source = source or FolderSource(folder)
        self._board: Board | None = None
        self.close = weakref.finalize(self, os.close, lock_folder(folder))
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Writer:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def size(self) -> int:
        return board.size if (board := self._installed()) else 0

    @property
    def period(self) -> int:
        return board.period if (board := self._installed()) else 0

    @property
    def manifest(self) -> Manifest:
        """The one that it was given, or a later one to which the folder's board was handed."""
        board = self._installed()
        return later_of(self._manifest, board.manifest) if board else self._manifest

    def unpublished(self, entries: EntrySequence) -> NDArray[np.bool_]:
        """For each entry, whether it is not on the board yet."""
        return unpublished(entries, self._installed(), self._index_folder)

    def stage(
        self,
        period: int,
        entries: EntrySequence,
        chunks: Iterable[Iterable[bytes]],
        final: bool,
        hand_to: HandTo | None = None,
    ) -> Head:
        """Write the next period: new, sorted, distinct entries, and their bodies in chunks."""
        return self._stage(period, in_files(entries, chunks), final, hand_to)

    def install(self, checkpoint: Checkpoint) -> None:
        """Publish the staged period."""
        waiting, board = _staged(self._folder), self._installed()
        with Disk(self._folder) as disk:
            if waiting and waiting.tree.head == checkpoint.head:
                tree, end, successor = waiting
                disk.write(layout.checkpoint_path(end.period), checkpoint.note)
                if successor:
                    successor = take_over(
                        successor, checkpoint.note, end.encode(), tree.last_path()
                    )
                    disk.write(layout.successor_path(end.board_id), successor.encode())
                disk.commit()
                disk.write(layout.CHECKPOINT, checkpoint.note)
                disk.commit()
                # A crash here leaves a stale `.staged`, which the next writer removes.
                disk.remove(_STAGED)
            elif not board or board.checkpoint.head != checkpoint.head:
                raise Invalid("the checkpoint is not that of the staged period")

    def copy(
        self,
        sources: Sequence[Source],
        warn: Warn = ignore,
        progress: Progress = ignore,
        wanted_size: int = 0,
    ) -> None:
        """Bring the folder up to the newest checkpoint of any source, a period at a time.

        If no source has sound files for that checkpoint, this copies what it can and then raises.
        Once a source offers `wanted_size` entries, slower ones' checkpoints are not waited for.
        """
        hosts = Hosts(sources, warn, cache=self._source)
        self.seen = later_of(self.manifest, self.seen)
        offers = gather_offers(self.seen, hosts, warn, wanted_size)
        self.seen = later_of(self.seen, offers[0].checkpoint.manifest)
        failure: Error | None = None
        for at, offer in enumerate(offers):
            if at and offer.checkpoint.head == offers[at - 1].checkpoint.head:
                continue
            try:
                self._copy(offers[at:], hosts, warn, progress)
                break
            except Fork:
                raise
            except (Invalid, Missing, Unavailable) as error:
                failure = failure or error
        if failure:
            raise failure

    def _copy(self, offers: list[Offer], hosts: Hosts, warn: Warn, progress: Progress) -> None:
        own, newest = self._installed(), offers[0].checkpoint
        if own and own.size >= newest.head.size:
            own.reconcile(offers, warn)
            if own.size == newest.head.size:
                copy_times(Board(own.manifest, newest, hosts), self._folder, own.period)
                with suppress(Invalid, Missing, Unavailable):
                    # A relay needs a successor's rolls while its first period is still open.
                    self._copy_pinned(own.manifest.of_period(own.period + 1), hosts)
            return
        board = Board(self.manifest, newest, hosts)
        self.seen = later_of(self.seen, board.manifest)
        board.reconcile(offers, warn)
        if own:
            board.check_extends(own.checkpoint, f"the checkpoint of {self._source.name}")
        self._copy_pinned(newest.signer, hosts)
        for period in board.periods(after=self.period):
            checkpoint = newest if period.head == newest.head else board.checkpoint_of(period)
            if staged(self._folder) != (period.number, period.head):
                files = ((some, in_chunks(bodies)) for some, bodies in board.contents(period))
                handover = PeriodEnd.parse(board.tree.entry(period.end)).handover
                next_one = board.manifest.of_period(period.number + 1)
                hand_to = HandTo(next_one, handover.open_kinds) if handover else None
                self._stage(
                    period.number, files, period.final, hand_to, lambda n: progress(n, board.size)
                )
            self.install(checkpoint)
        # A period's times come just after its checkpoint, so the last copy may have missed them.
        copy_times(board, self._folder, own.period if own else 0)

    def _copy_pinned(self, manifest: Manifest, hosts: Hosts) -> None:
        for path, pin in pinned_files(manifest).items():
            if not (self._folder / path).exists():
                with Disk(self._folder) as disk:
                    hosts.fetch(partial(write_pinned, disk, pin), is_long=True)

    def _stage(
        self,
        period: int,
        files: Iterable[BodyFile],
        final: bool,
        hand_to: HandTo | None,
        progress: Callable[[int], None] = ignore,
    ) -> Head:
        board = self._installed()
        first, last_period = (board.size, board.period) if board else (0, 0)
        if board and board.final:
            raise Invalid(f"the election ended with period {last_period}")
        if period != last_period + 1:
            raise Invalid(f"period {period} cannot follow period {last_period}")
        with Disk(self._folder) as disk:
            if (self._folder / _STAGED).exists():
                disk.remove(_STAGED)
                disk.commit()
            log = _GrowingLog(disk, board)
            for number, (entries, chunks) in enumerate(files):
                parts = layout.encode_bodies(len(entries), chunks)
                disk.write_parts(layout.bodies_path(period, number), parts)
                log.append(entries)
                progress(log.size)
            owner = self.manifest.of_period(period)
            handover = Handover(hand_to.manifest.board_id, hand_to.open_kinds) if hand_to else None
            log.append([PeriodEnd(period, first, owner.board_id, final, handover).encode()])
            head = log.finish()
            disk.commit()
            # A crash up to here leaves only files that no checkpoint covers.
            note = {"version": VERSION, "period": period, "size": head.size}
            more = {"successor": hand_to.manifest.after(owner).encode().decode()} if hand_to else {}
            disk.write(_STAGED, orjson.dumps(note | {"root": head.root.hex()} | more))
        return head

    def _installed(self) -> Board | None:
        try:
            with errors_about(self._source, layout.CHECKPOINT):
                note = self._source.read(layout.CHECKPOINT, MAX_NOTE_BYTES)
        except Missing:
            return None
        if not self._board or self._board.checkpoint.note != note:
            known = self._board.manifest if self._board else self._manifest
            self._board = Board.open(later_of(self._manifest, known), self._source)
        return self._board

    def _prepare(self) -> None:
        path = self._folder / layout.MANIFEST
        if path.exists() and Manifest.load(path).board_id != self._manifest.election_id:
            raise InputError(f"{self._folder} holds another board")
        sync_folder(self._folder.resolve().parent)
        with Disk(self._folder) as disk:
            disk.commit()  # Make durable any rename that the last writer did not live to sync.
            if not path.exists():
                disk.write(layout.MANIFEST, self._manifest.chain[0].encode())
            if (waiting := staged(self._folder)) and waiting[0] <= self.period:
                disk.remove(_STAGED)
        if waiting := staged(self._folder):
            # If a power cut interrupted `install`, readers may have seen the new `checkpoint`
            # already. Finish the install, so that the board does not appear to go back.
            with suppress(Invalid, Missing):
                note = self._source.read(layout.checkpoint_path(waiting[0]), MAX_NOTE_BYTES)
                self.install(Checkpoint.verify(self.manifest, note))


class _GrowingLog:
    """Writes each tile and bundle as it fills, and holds only the unfinished ones."""

    def __init__(self, disk: Disk, board: Board | None) -> None:
        self._disk = disk
        self.size = self._old_size = board.size if board else 0
        self._edge = [list(hashes) for hashes in board.tree.edge] if board else []
        self._entries = board.entries(self.size - self.size % WIDTH, self.size) if board else []

    def append(self, entries: list[bytes]) -> None:
        while entries:
            room = WIDTH - len(self._entries)
            fitting, entries = entries[:room], entries[room:]
            self._entries += fitting
            self.size += len(fitting)
            self._add_hashes(0, merkle.leaf_hashes(fitting))
            if len(self._entries) == WIDTH:
                path = layout.bundle_path(self.size // WIDTH - 1)
                self._disk.write(path, layout.encode_bundle(self._entries))
                self._entries = []

    def finish(self) -> Head:
        old = dict(enumerate(layout.edge(self._old_size)))
        for level, (number, width) in enumerate(layout.edge(self.size)):
            if width and old.get(level) != (number, width):
                path = layout.tile_path(level, number, width)
                self._disk.write(path, b"".join(self._edge[level]))
        if self._entries:
            path = layout.bundle_path(*divmod(self.size, WIDTH))
            self._disk.write(path, layout.encode_bundle(self._entries))
        return Head(self.size, root_of_edge(self._edge))

    def _add_hashes(self, level: int, hashes: list[bytes]) -> None:
        if level == len(self._edge):
            self._edge.append([])
        tile = self._edge[level]
        tile += hashes
        if len(tile) == WIDTH:
            number = self.size // WIDTH ** (level + 1) - 1
            self._disk.write(layout.tile_path(level, number), b"".join(tile))
            self._edge[level] = []
            self._add_hashes(level + 1, [merkle.root(tile)])
