"""What the user named: files, folders and standard input."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

from bb_mq.errors import InputError
from bb_mq.inputs.messages import Fault, printable
from bb_mq.limits import KIB

BLOCK_BYTES = 256 * KIB
_HEAD_BYTES = 4 * KIB
_REMEMBERED_BLOCKS = 8


class Source:
    """A file or a folder, or standard input if there is no `path`.

    A pipe's start is remembered, so that it can be read again to try out a hint.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._pipe: Iterator[bytes] | None = None
        self._remembered: list[bytes] = []
        self._has_forgotten = False

    def __str__(self) -> str:
        return printable(str(self.path)) if self.path else "standard input"

    @property
    def is_pipe(self) -> bool:
        return not self.path or not (self.path.is_file() or self.path.is_dir())

    def size_bytes(self) -> int | None:
        if not self.path or self.is_pipe:
            return None
        return _folder_bytes(self.path) if self.path.is_dir() else self.path.stat().st_size

    def blocks(self, advance: Callable[[int], None]) -> Iterator[bytes]:
        """A file's bytes as they are stored. Only the last block is short."""
        for block in self._piped() if self.is_pipe else self._read():
            advance(len(block))
            yield block

    def _piped(self) -> Iterator[bytes]:
        if self._has_forgotten:
            raise Fault("it can be read only once")
        self._pipe = self._pipe or self._read()
        yield from self._remembered
        for block in self._pipe:
            if len(self._remembered) < _REMEMBERED_BLOCKS:
                self._remembered.append(block)
            else:
                self._has_forgotten = True
            yield block

    def _read(self) -> Iterator[bytes]:
        try:
            with self.path.open("rb") if self.path else nullcontext(sys.stdin.buffer) as file:
                yield from blocks_of(file)
        except OSError as error:
            raise Fault(f"cannot be read: {error.strerror}") from None


def find_sources(arguments: Iterable[str]) -> list[Source]:
    sources: list[Source] = []
    for argument in arguments:
        if argument != "-" and not os.path.exists(argument):
            raise InputError(f"{printable(argument)}: there is no such file or folder")
        sources.append(Source(None if argument == "-" else Path(argument)))
    if sum(not source.path for source in sources) > 1:
        raise InputError("standard input (-) can be read only once")
    return sources


def blocks_of(file: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(file.read, BLOCK_BYTES), b"")


def peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Enough of the start to tell a file's form, and the same blocks again."""
    taken, size = [], 0
    for block in blocks:
        taken.append(block)
        size += len(block)
        if size >= _HEAD_BYTES:
            break
    return b"".join(taken), chain(taken, blocks)


def as_typed(text: str) -> str:
    """An argument or a file's name as UTF-8, even where the locale could not decode it."""
    if not re.search("[\udc80-\udcff]", text):
        return text
    return os.fsencode(text).decode(errors="surrogateescape")


def _folder_bytes(folder: Path | str) -> int:
    """Only for the progress bar, so what cannot be read counts for nothing here."""
    try:
        with os.scandir(folder) as entries:
            return sum(
                _folder_bytes(entry.path)
                if entry.is_dir(follow_symlinks=False)
                else entry.stat().st_size
                for entry in entries
            )
    except OSError:
        return 0
