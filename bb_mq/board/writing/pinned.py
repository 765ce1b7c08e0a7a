"""Putting the files that a manifest pins into a board's folder."""

from collections.abc import Iterable, Iterator

from bb_mq.board import layout
from bb_mq.board.reading.pinned import read_pinned
from bb_mq.board.reading.sources import Source
from bb_mq.board.writing.disk import Disk
from bb_mq.formats.admission import Pin


def write_pinned(disk: Disk, pin: Pin, source: Source, path: str | None = None) -> None:
    """Copy it from `source`, which has it at `path` or else where a board does."""
    disk.write_parts(layout.pinned_path(pin.sha256), placed(read_pinned(pin, source, path)))


def placed(chunks: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """Pair each of a file's chunks with its offset."""
    offset = 0
    for chunk in chunks:
        yield offset, chunk
        offset += len(chunk)
