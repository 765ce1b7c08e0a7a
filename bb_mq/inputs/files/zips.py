"""The files of a zip archive, in order of name.

`zipfile` holds an archive's whole directory in memory, and Hart writes a file for every sheet of
paper. So the directory is sorted on disk, and `zipfile` is shown a slice of it at a time. All
that concerns a file's content, its checksum included, is left to `zipfile`.
"""

import io
import stat
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, NamedTuple

from bb_mq.inputs.files.packing import Budget, Member
from bb_mq.inputs.files.scratch import by_number, in_order
from bb_mq.inputs.files.sources import blocks_of
from bb_mq.inputs.messages import Fault

# The records of PKWARE's APPNOTE, sections 4.3.12 to 4.3.16, less the fields of no use here.
_ENTRY = struct.Struct("<4s4xH14xL3H12x")  # mark, flags, size, and the lengths of what follows
_END = struct.Struct("<4s6xH2L2x")  # mark, and the directory's count, size and offset
_END64 = struct.Struct("<4sQ12x4Q")  # mark, own size, count twice, size and offset
_LOCATOR = struct.Struct("<4s4xQL")  # mark, offset of the record above, number of disks
_ENTRY_MARK, _END_MARK, _END64_MARK, _LOCATOR_MARK = b"PK\1\2", b"PK\5\6", b"PK\6\6", b"PK\6\7"
_END64_START_BYTES = 12  # which its own size leaves out
_MAX_COMMENT_BYTES = 0xFFFF
_SIZE_IS_ELSEWHERE = 0xFFFF_FFFF
_ENCRYPTED, _UTF8 = 0x1, 0x800
_SLICE_ENTRIES = 256


class _Entry(NamedTuple):
    path: str
    size_bytes: int
    record: bytes


class Zip:
    def __init__(self, file: IO[bytes], budget: Budget) -> None:
        self._file = file
        self._budget = budget
        self._size_bytes = file.seek(0, io.SEEK_END)
        with zip_faults():
            self._count, self._directory_bytes, self._directory_at = self._find_directory()
        budget.spend_files(self._count)

    def paths(self) -> Iterator[str]:
        return (entry.path for entry in self._entries())

    def members(self, wanted: Callable[[str], bool]) -> Iterator[Member]:
        """A bomb is refused by the sizes that it declares, and `zipfile` reads no more."""

        def listed() -> Iterator[tuple[bytes, bytes]]:
            for path, size_bytes, record in self._entries():
                if not path.endswith("/") and wanted(path):
                    self._budget.spend_bytes(size_bytes)
                    yield by_number(path.encode()), record

        records = in_order(listed())
        while some := list(islice(records, _SLICE_ENTRIES)):
            with zip_faults():
                archive = zipfile.ZipFile(_Sliced(self._file, self._size_bytes, some))
            with archive:
                for record, info in zip(some, archive.infolist(), strict=True):
                    entry = _entry(record)
                    self._budget.spend_bytes(max(0, info.file_size - entry.size_bytes))
                    yield Member(entry.path, info.compress_size, member_blocks(archive, info))

    def _find_directory(self) -> tuple[int, int, int]:
        tail_at = max(0, self._size_bytes - _MAX_COMMENT_BYTES - _END.size - _LOCATOR.size)
        self._file.seek(tail_at)
        tail = self._file.read()
        at = tail.rfind(_END_MARK, 0, len(tail) - _END.size + len(_END_MARK))
        if at < 0:
            raise zipfile.BadZipFile("it has no directory")
        if at < _LOCATOR.size or not tail.startswith(_LOCATOR_MARK, at - _LOCATOR.size):
            _, count, size, offset = _END.unpack_from(tail, at)
            end = offset + size
        else:
            end_at = self._file.seek(_LOCATOR.unpack_from(tail, at - _LOCATOR.size)[1])
            mark, rest, *_, count, size, offset = _END64.unpack(self._file.read(_END64.size))
            if mark != _END64_MARK:
                raise zipfile.BadZipFile("its directory is not where it should be")
            end = end_at + _END64_START_BYTES + rest + _LOCATOR.size
        # Of two archives that were joined, the second's offsets may fit the first one's files.
        if end != tail_at + at:
            raise zipfile.BadZipFile("its directory is not where it should be")
        return count, size, offset

    def _entries(self) -> Iterator[_Entry]:
        count, left = 0, self._directory_bytes
        with zip_faults():
            self._file.seek(self._directory_at)
            while left > 0:
                record = self._file.read(_ENTRY.size)
                mark, _, _, *lengths = _ENTRY.unpack(record)
                if mark != _ENTRY_MARK:
                    raise zipfile.BadZipFile("its directory is not where it should be")
                record += self._file.read(sum(lengths))
                left -= _ENTRY.size + sum(lengths)
                count += 1
                if count > self._count:
                    self._budget.spend_files(1)
                yield _entry(record)
            if left or (count - self._count) % 0x10000:  # old writers let the count wrap round
                raise zipfile.BadZipFile(f"it lists {count} files, and should list {self._count}")


def member_blocks(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
    if info.flag_bits & _ENCRYPTED:
        raise Fault("it is encrypted: unpack the archive with its password, and post the folder")
    if stat.S_ISLNK(info.external_attr >> 16):
        raise Fault("expected an ordinary file, but this is a link")
    # With any other method, `zipfile` puts no bound on what one read unpacks.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Fault("it is packed by another method than deflate: unpack the archive first")
    with zip_faults(), archive.open(info) as file:
        yield from blocks_of(file)


@contextmanager
def zip_faults() -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        struct.error,
        EOFError,
        NotImplementedError,
        OSError,
        OverflowError,
        ValueError,
    ) as error:
        cause = str(error)[:200] or "it ends too soon"
        raise Fault(f"the zip archive is damaged or cut short ({cause})") from None


def _entry(record: bytes) -> _Entry:
    _, flags, size_bytes, name_bytes, _, _ = _ENTRY.unpack_from(record)
    name = record[_ENTRY.size : _ENTRY.size + name_bytes]
    try:
        path = name.decode()  # macOS writes UTF-8 without saying so
    except UnicodeDecodeError:
        path = name.decode("utf-8" if flags & _UTF8 else "cp437", "replace")
    known_bytes = 0 if size_bytes == _SIZE_IS_ELSEWHERE else size_bytes
    return _Entry(path.replace("\\", "/"), known_bytes, record)


class _Sliced(io.RawIOBase):
    """An archive, followed by a new directory that lists only some of its files."""

    def __init__(self, file: IO[bytes], size_bytes: int, records: list[bytes]) -> None:
        directory, count = b"".join(records), len(records)
        self._file = file
        self._size_bytes = size_bytes
        self._at = 0
        rest = _END64.size - _END64_START_BYTES
        self._tail = (
            directory
            + _END64.pack(_END64_MARK, rest, count, count, len(directory), size_bytes)
            + _LOCATOR.pack(_LOCATOR_MARK, size_bytes + len(directory), 1)
            + _END.pack(_END_MARK, 0xFFFF, _SIZE_IS_ELSEWHERE, _SIZE_IS_ELSEWHERE)
        )

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size_bytes + len(self._tail))[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        if self._at < self._size_bytes:
            self._file.seek(self._at)
            data = self._file.read(size)
        else:
            start = self._at - self._size_bytes
            data = self._tail[start : None if size < 0 else start + size]
        self._at += len(data)
        return data
