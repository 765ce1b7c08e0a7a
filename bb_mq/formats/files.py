"""Small files: reading them in whatever encoding an editor chose, and writing them atomically."""

import codecs
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bb_mq.errors import InputError

# Flags for `os.open`. Without the first, Windows changes line ends; the second it does not have.
O_BINARY: int = getattr(os, "O_BINARY", 0)
O_NONBLOCK: int = getattr(os, "O_NONBLOCK", 0)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes give away, by a mark or by UTF-16's zero bytes."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) >= 2 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def decode_text(data: bytes, source: object) -> str:
    """The text of `data`, without a byte-order mark and with plain line ends."""
    encoding = marked_encoding(data) or "utf-8"
    try:
        return data.decode(encoding).replace("\r\n", "\n")
    except UnicodeDecodeError as error:
        at = error.start + len(data) - len(error.object)  # a UTF-8 mark is cut off first
        raise InputError(
            f"{source}: byte {at} is not {encoding.removesuffix('-sig')}; save the file as UTF-8"
        ) from None


def read_text(path: Path, limit_bytes: int = 16 << 20) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes} bytes")
    return decode_text(data, path)


def check_version(found: object, known: int, what: object) -> None:
    """Refuse, by name, a stored format that this release does not read."""
    if type(found) is not int or found < 1:
        raise InputError(f"{what} has no format version")
    if found > known:
        raise InputError(
            f"{what} is in format version {found}, and this bb-mq reads up to version {known}; "
            "upgrade bb-mq"
        )


def write_durably(path: Path, data: bytes, mode: int = 0o644) -> None:
    """Replace `path`. A crash leaves the old file or the new one, and a return means the new."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".tmp-")
    try:
        with open(descriptor, "wb") as file:
            os.chmod(temporary, mode)
            file.write(data)
            file.flush()
            sync_file(descriptor)
        os.replace(temporary, path)
    except BaseException:
        Path(temporary).unlink(missing_ok=True)
        raise
    sync_folder(path.parent)


@contextmanager
def erasing(path: Path) -> Iterator[None]:
    """Overwrite a file of secrets with zeros, once the block has ended without an error.

    The block may put another file in its place. It is the old one that is overwritten.
    """
    with path.open("r+b", buffering=0) as file:
        yield
        file.write(bytes(os.fstat(file.fileno()).st_size))
        sync_file(file.fileno())


def write_at(descriptor: int, data: bytes, offset: int) -> int:
    """`os.pwrite`, which Windows lacks."""
    if sys.platform == "win32":
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.write(descriptor, data)
    return os.pwrite(descriptor, data, offset)


def sync_file(descriptor: int, *, drain: bool = True) -> None:
    """The only caller of `fsync`, which on macOS leaves the data in the drive's own cache.

    Draining that cache covers every file, so of several syncs only the last needs `drain`.
    """
    os.fsync(descriptor)
    if sys.platform == "darwin" and drain:
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def sync_folder(folder: Path, *, drain: bool = True) -> None:
    if sys.platform == "win32":
        return  # Python cannot open a folder there
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        sync_file(descriptor, drain=drain)
    finally:
        os.close(descriptor)
