"""Holds checked items until they are posted, so that what is posted is what was checked."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

import msgspec

from bb_mq.formats.item import Item
from bb_mq.inputs.files.scratch import no_room
from bb_mq.limits import KIB

_BLOCK_BYTES = 64 * KIB
_BLOCK_ITEMS = 256
_IN_MEMORY_BYTES = 1024 * KIB
_decode = msgspec.msgpack.Decoder(list[tuple[str, str, bytes]]).decode


class Spool:
    """Items in a file that has no name, so nobody else can change it and a crash leaves none."""

    def __init__(self, file: IO[bytes], items: Iterable[Item]) -> None:
        self._file = file
        self._block_sizes: list[int] = []
        self._count = 0
        block, size = [], 0
        for item in items:
            block.append((item.kind, item.key, item.body))
            size += len(item.body)
            if size >= _BLOCK_BYTES or len(block) == _BLOCK_ITEMS:
                self._write(block)
                block, size = [], 0
        self._write(block)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Item]:
        self._file.seek(0)
        for size in self._block_sizes:
            for kind, key, body in _decode(self._file.read(size)):
                yield Item(kind=kind, key=key, body=body)

    def _write(self, block: list[tuple[str, str, bytes]]) -> None:
        try:
            self._block_sizes.append(self._file.write(msgspec.msgpack.encode(block)))
            self._file.flush()
        except OSError as error:
            raise no_room(error.strerror) from None
        self._count += len(block)


@contextmanager
def spooled(items: Iterable[Item]) -> Iterator[Spool]:
    """Take all of `items` before giving any back."""
    with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as file:
        yield Spool(file, items)
