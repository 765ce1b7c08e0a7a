"""What all packed files share: the limits on unpacking, and gzip, bzip2 or xz around a stream."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from bb_mq.inputs.bounds import MAX_ARCHIVE_FILES, MAX_UNPACKED_BYTES, MAX_UNPACKED_BYTES_PER_BYTE
from bb_mq.inputs.files.sources import blocks_of
from bb_mq.inputs.messages import Fault
from bb_mq.limits import MIB

_COMPRESSIONS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
_COMPRESSION = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bzip2>BZh[1-9]1AY&SY)|(?P<xz>\xfd7zXZ\0)")


class Member(NamedTuple):
    """A file in an archive. Its `path` is only ever shown and matched, never opened."""

    path: str
    stored_bytes: int
    blocks: Iterator[bytes]


class Budget:
    """What one file on disk may unpack to, with all the archives inside it."""

    def __init__(self) -> None:
        self.packed_bytes = 0
        self._unpacked_bytes = 0
        self._files = 0

    def spend_bytes(self, count: int) -> None:
        self._unpacked_bytes += count
        allowed = max(MAX_UNPACKED_BYTES, self.packed_bytes * MAX_UNPACKED_BYTES_PER_BYTE)
        if self._unpacked_bytes > allowed:
            raise Fault(
                f"it unpacks past the limit of {MAX_UNPACKED_BYTES // MIB} MiB and "
                f"{MAX_UNPACKED_BYTES_PER_BYTE} times its own size; "
                "if you trust it, unpack it first"
            )

    def spend_files(self, count: int) -> None:
        self._files += count
        if self._files > MAX_ARCHIVE_FILES:
            raise Fault(
                f"it holds more than the limit of {MAX_ARCHIVE_FILES:,} files; "
                "if you trust it, unpack it first"
            )


def compression_of(head: bytes) -> str | None:
    found = _COMPRESSION.match(head)
    return found.lastgroup if found else None


def decompressed(compression: str, blocks: Iterator[bytes], budget: Budget) -> Iterator[bytes]:
    try:
        file: IO[bytes] = _COMPRESSIONS[compression](_BlockFile(blocks))
        with file:
            for block in blocks_of(file):
                budget.spend_bytes(len(block))
                yield block
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise Fault(f"the {compression} data is damaged or cut short ({error})") from None


class _BlockFile(io.RawIOBase):
    """Blocks, as the file that a decompressor wants."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self._block = io.BytesIO()

    def read(self, size: int = -1) -> bytes:
        data = self._block.read(size)
        while len(data) < size and (block := next(self._blocks, b"")):
            self._block = io.BytesIO(block)
            data += self._block.read(size - len(data))
        return data
