"""The files of a tar archive, in order of name."""

import io
import struct
import tarfile
from collections.abc import Callable, Iterator
from typing import IO, cast

from bb_mq.inputs.files import sources
from bb_mq.inputs.files.packing import Budget, Member
from bb_mq.inputs.files.scratch import by_number, in_order
from bb_mq.inputs.messages import Fault, quoted
from bb_mq.limits import KIB

_PLACE = struct.Struct("<2Q")  # a file's offset and size
_MAX_HEADER_BYTES = 64 * KIB
_MAX_GLOBAL_HEADERS = 100


def tar_members(file: IO[bytes], budget: Budget, wanted: Callable[[str], bool]) -> Iterator[Member]:
    def listed() -> Iterator[tuple[bytes, bytes]]:
        for info in _headers(file):
            budget.spend_files(1)
            if info.isdir() or not wanted(info.name):
                continue
            if not info.isreg() or info.issparse():
                raise Fault(
                    f"{quoted(info.name)} is a link or a special file; expected an ordinary one. "
                    "--include can leave it out"
                )
            path = info.name.encode(errors="surrogateescape")
            yield by_number(path), _PLACE.pack(info.offset_data, info.size) + path

    for entry in in_order(listed()):
        offset, size = _PLACE.unpack_from(entry)
        path = entry[_PLACE.size :].decode(errors="surrogateescape")
        yield Member(path, size, _blocks(file, offset, size))


def _headers(file: IO[bytes]) -> Iterator[tarfile.TarInfo]:
    size_bytes = file.seek(0, io.SEEK_END)
    file.seek(0)
    try:
        headers = cast(IO[bytes], _HeaderFile(file))
        with tarfile.TarFile(fileobj=headers, encoding="utf-8") as archive:
            first = None
            while info := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]  # or it would keep them all
                if info.size < 0 or info.offset_data + info.size > size_bytes:
                    raise _damaged(f"{quoted(info.name)} is not all there")
                if len(archive.pax_headers) > _MAX_GLOBAL_HEADERS:
                    raise _damaged("it has too many global headers")
                first = first or info.name
                yield info
            file.seek(archive.offset)
    except (tarfile.TarError, ValueError, OverflowError, RecursionError, IndexError) as error:
        raise _damaged(str(error)) from None
    # `tarfile` takes a damaged header, or the end of the file, for the end of the archive.
    # Only Belenios, which appends to its archive all through an election, writes no end marker.
    if file.tell() >= size_bytes and first != "BELENIOS":
        raise _damaged("it has no end marker")
    if any(block.strip(b"\0") for block in sources.blocks_of(file)):
        raise _damaged("more follows its last readable file")


def _blocks(file: IO[bytes], offset: int, size: int) -> Iterator[bytes]:
    for start in range(0, size, sources.BLOCK_BYTES):
        file.seek(offset + start)
        yield file.read(min(sources.BLOCK_BYTES, size - start))


def _damaged(cause: str) -> Fault:
    return Fault(f"the tar archive is damaged or cut short ({cause})")


class _HeaderFile:
    """Keeps `tarfile` from reading a header of gigabytes into memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.seek = file.seek
        self.tell = file.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_HEADER_BYTES:
            raise Fault(f"a tar header is longer than the limit of {_MAX_HEADER_BYTES // KIB} KiB")
        return self._file.read(size)
