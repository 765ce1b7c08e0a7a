"""A published roll: one line for each author, sorted, with a tab and an item key if it is tied.

A roll may list a whole nation, so it stays on disk. Memory holds only an index, with the first
author and the hash of each *page* of some forty lines. A lookup reads one page and checks it, so
rot can never add an author or drop one. The index is cached in a file, so that a restart need not
read the roll.
"""

import os
import re
import sys
import weakref
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import msgspec

from bb_mq.errors import Unavailable
from bb_mq.formats.admission import RollPin
from bb_mq.formats.files import write_durably
from bb_mq.formats.item import key_fault
from bb_mq.formats.tags import tag
from bb_mq.limits import KIB, MIB

_PAGE_BYTES = 2 * KIB  # and on to the end of that line
MAX_LINE_BYTES = 2 * KIB
_DIGEST_BYTES = 16  # of a page: it guards against rot, in a file that only we write
_LINE = re.compile(r"(ed25519:[\w-]{42}[AEIMQUYcgkosw048]|p256:[\w-]{44})(?:\t(.*))?\n", re.ASCII)
_LINE_FEED = ord("\n")
_INDEX_VERSION = tag("roll index 1")


class Line(NamedTuple):
    author: str
    key: str = ""

    def encode(self) -> bytes:
        return (f"{self.author}\t{self.key}\n" if self.key else f"{self.author}\n").encode()

    @classmethod
    def parse(cls, written: bytes) -> Line | None:
        try:
            match = _LINE.fullmatch(written.decode())
        except UnicodeDecodeError:
            return None
        if not match or (match[2] is not None and key_fault(match[2])):
            return None
        return cls(match[1], match[2] or "")


class _Index(msgspec.Struct, array_like=True):
    firsts: list[bytes]  # each page's first author
    ends: list[int]
    digests: bytes


class Roll:
    """A roll, read from the first sound one of `copies`. `on_damage` is told of each unsound one.

    `cache` is a folder for the index.
    """

    def __init__(
        self,
        pin: RollPin,
        copies: Sequence[Path],
        cache: Path | None = None,
        on_damage: Callable[[Path], None] = lambda _: None,
    ) -> None:
        self._pin, self._copies, self._on_damage = pin, copies, on_damage
        self._cache = cache and cache / pin.sha256
        self._index: _Index | None = None
        self._file: _OpenFile | None = None
        self._damaged: set[tuple[int, ...]] = set()  # the state of each file that has failed
        self.fault: str | None = None  # why there is no sound copy, as of the last attempt

    def find(self, author: str) -> str | None:
        while True:
            if self._file is None:
                self.open()
            if self._file is None or self._index is None:
                raise Unavailable(f"the roll cannot be read: {self.fault}")
            index, wanted = self._index, author.encode()
            if (number := bisect_right(index.firsts, wanted) - 1) < 0:
                return None
            start = index.ends[number - 1] if number else 0
            page = self._file.read(start, index.ends[number] - start)
            if index.digests.startswith(_digest(page), number * _DIGEST_BYTES):
                return _key_in(page, wanted)
            self._discard(self._file)

    def open(self) -> None:
        """Find a copy, unless one is open. A damaged file is passed over until it is replaced."""
        for path in self._copies:
            if self._file:
                break
            try:
                file = _OpenFile(path)
            except OSError as error:
                self.fault = f"{path}: {error.strerror}"
                self._on_damage(path)
                continue
            if file.state not in self._damaged and file.size == self._pin.size:
                self._index = self._index or self._cached_index() or self._new_index(file)
                if self._index:
                    self._file, self.fault = file, None
                    break
            self._discard(file)

    def _discard(self, file: _OpenFile) -> None:
        self._damaged.add(file.state)
        self._file, self.fault = None, f"{file.path} is damaged"
        self._on_damage(file.path)

    def _cached_index(self) -> _Index | None:
        with suppress(OSError):
            if self._cache and (data := memoryview(self._cache.read_bytes())):
                checksum, content = data[:32], data[32:]
                if checksum == self._checksum(content):
                    return msgspec.msgpack.decode(content, type=_Index)
        return None

    def _new_index(self, file: _OpenFile) -> _Index | None:
        firsts, ends, digests, whole, end = [], [], bytearray(), sha256(), 0
        for page in _pages(file.read(at, MIB) for at in range(0, file.size, MIB)):
            firsts.append(page.partition(b"\n")[0].partition(b"\t")[0])
            ends.append(end := end + len(page))
            digests += _digest(page)
            whole.update(page)
        if whole.hexdigest() != self._pin.sha256:
            return None
        index = _Index(firsts, ends, bytes(digests))
        if self._cache:
            content = msgspec.msgpack.encode(index)
            with suppress(OSError):  # then the next start reads the roll again
                self._cache.parent.mkdir(mode=0o700, exist_ok=True)
                write_durably(self._cache, self._checksum(content) + content, mode=0o600)
        return index

    def _checksum(self, content: bytes | memoryview) -> bytes:
        checksum = sha256(_INDEX_VERSION + self._pin.encode())
        checksum.update(content)
        return checksum.digest()


class _OpenFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        file = path.open("rb", buffering=0)
        close = weakref.finalize(self, file.close)
        self._descriptor = file.fileno()
        found = os.fstat(self._descriptor)
        if sys.platform == "win32":
            close()  # Windows deletes no open file, and an audit's copy of a roll is temporary.
        self.size = found.st_size
        self.state = found.st_dev, found.st_ino, found.st_size, found.st_ctime_ns

    def read(self, start: int, size: int) -> bytes:
        """What cannot be read is left out, and so fails its check."""
        try:
            if sys.platform != "win32":
                return os.pread(self._descriptor, size, start)
            with self.path.open("rb") as file:
                file.seek(start)
                return file.read(size)
        except OSError:
            return b""


def _pages(chunks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        rest, start = rest + chunk, 0
        while end := rest.find(b"\n", start + _PAGE_BYTES) + 1:
            yield rest[start:end]
            start = end
        if len(rest := rest[start:]) > _PAGE_BYTES + MAX_LINE_BYTES:
            return  # no roll has such a line, so the hash of the whole will fail
    if rest:
        yield rest


def _digest(page: bytes) -> bytes:
    return sha256(page).digest()[:_DIGEST_BYTES]


def _key_in(page: bytes, author: bytes) -> str | None:
    """An item key may look like an author, so only the start of a line counts."""
    start = page.find(author)
    while start > 0 and page[start - 1] != _LINE_FEED:
        start = page.find(author, start + 1)
    if start < 0:
        return None
    listed, _, key = page[start : page.find(b"\n", start)].partition(b"\t")
    return key.decode(errors="replace") if listed == author else None
