"""Where bytes come from: files, folders, standard input, and gzip around any of them."""

import gzip
import io
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from bb_mq.errors import InputError
from bb_mq.inputs.bounds import MAX_UNPACKED_BYTES, MAX_UNPACKED_BYTES_PER_BYTE
from bb_mq.inputs.messages import Fault, Note, printable
from bb_mq.limits import KIB, MIB

BLOCK_BYTES = 256 * KIB
_GZIP_MARK = b"\x1f\x8b"
_LITTER = {"thumbs.db", "desktop.ini", "__macosx"}


class Source(NamedTuple):
    """A file, or standard input if there is no `path`."""

    path: Path | None

    def __str__(self) -> str:
        return printable(str(self.path)) if self.path else "standard input"

    def size_bytes(self) -> int | None:
        return self.path.stat().st_size if self.path and self.path.is_file() else None

    def blocks(self, advance: Callable[[int], None]) -> Iterator[bytes]:
        """The bytes as they are stored. Only the last block is short."""
        try:
            with self.path.open("rb") if self.path else nullcontext(sys.stdin.buffer) as file:
                while block := file.read(BLOCK_BYTES):
                    advance(len(block))
                    yield block
        except OSError as error:
            raise Fault(f"cannot be read: {error.strerror}") from None


def find_sources(arguments: Iterable[str], note: Note) -> list[Source]:
    """Each named file, and each folder's files at any depth in order of name."""
    sources: list[Source] = []
    for argument in arguments:
        if argument == "-":
            sources.append(Source(None))
        elif os.path.isdir(argument):
            sources += map(Source, _walk(Path(argument), (), note))
        elif os.path.exists(argument):
            sources.append(Source(Path(argument)))
        else:
            raise InputError(f"{printable(argument)}: there is no such file or folder")
    if sources.count(Source(None)) > 1:
        raise InputError("standard input (-) can be read only once")
    return sources


def _walk(folder: Path, above: tuple[Path, ...], note: Note) -> Iterator[Path]:
    real = folder.resolve()
    if real in above:
        raise InputError(f"{Source(folder)}: this link leads back to a folder that holds it")
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$")) or path.name.lower() in _LITTER:
            note(f"{Source(path)}: skipped, as a hidden file")
        elif path.is_dir():
            yield from _walk(path, (*above, real), note)
        elif not path.is_file():
            raise InputError(f"{Source(path)}: expected an ordinary file or a folder")
        elif _is_output(path):
            note(f"{Source(path)}: skipped, as this command's own output")
        else:
            yield path


def _is_output(path: Path) -> bool:
    try:
        found = path.stat()
        return any(os.path.samestat(found, os.fstat(out)) for out in (1, 2))
    except OSError:
        return False


def unpacked(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The same blocks, or what they unpack to if they are gzip.

    All is unpacked to disk before any is passed on. That is many times quicker than parsing, so
    a bomb or a damaged file is refused at once.
    """
    first = next(blocks, b"")
    if not first.startswith(_GZIP_MARK):
        yield first
        yield from blocks
        return
    packed = _BlockFile(chain([first], blocks))
    with gzip.GzipFile(fileobj=packed) as file, tempfile.TemporaryFile() as plain:
        try:
            while block := file.read(BLOCK_BYTES):
                plain.write(block)
                _check_growth(packed.taken_bytes, plain.tell())
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise Fault(f"the gzip data is damaged or cut short ({error})") from None
        plain.seek(0)
        yield from iter(partial(plain.read, BLOCK_BYTES), b"")


def _check_growth(packed_bytes: int, plain_bytes: int) -> None:
    if plain_bytes > max(MAX_UNPACKED_BYTES, packed_bytes * MAX_UNPACKED_BYTES_PER_BYTE):
        raise Fault(
            f"it unpacks past the limit of {MAX_UNPACKED_BYTES // MIB} MiB and "
            f"{MAX_UNPACKED_BYTES_PER_BYTE} times its own size; if you trust it, gunzip it first"
        )


class _BlockFile(io.RawIOBase):
    """Blocks, as the file that `gzip` wants."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self._block = io.BytesIO()
        self.taken_bytes = 0

    def read(self, size: int = -1) -> bytes:
        data = self._block.read(size)
        while len(data) < size and (block := next(self._blocks, b"")):
            self._block = io.BytesIO(block)
            data += self._block.read(size - len(data))
        self.taken_bytes += len(data)
        return data
