"""Room on disk for what would not fit in memory. Nothing here has a name, or outlives the run."""

import re
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import IO

from bb_mq.errors import InputError
from bb_mq.limits import MIB

_NUMBER = re.compile(rb"[0-9]{1,99}")


def no_room(cause: object) -> InputError:
    return InputError(
        f"cannot keep a copy of the input in {tempfile.gettempdir()}: {cause}; "
        "set TMPDIR to a folder with room for it"
    )


@contextmanager
def copied(blocks: Iterable[bytes]) -> Iterator[IO[bytes]]:
    """All the blocks in a file, from its start."""
    with tempfile.SpooledTemporaryFile(MIB) as file:
        for block in blocks:
            try:
                file.write(block)
                file.flush()
            except OSError as error:
                raise no_room(error.strerror) from None
        file.seek(0)
        yield file


@contextmanager
def database() -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect("")) as connection:  # "" asks for a temporary file
            yield connection
    except sqlite3.OperationalError as error:
        raise no_room(error) from None


def in_order(entries: Iterable[tuple[bytes, bytes]]) -> Iterator[bytes]:
    """Each pair's value, in order of its key. A folder or an archive may list millions."""
    with database() as listing:
        listing.execute("CREATE TABLE entries (key, value)")
        listing.executemany("INSERT INTO entries VALUES (?, ?)", entries)
        for (value,) in listing.execute("SELECT value FROM entries ORDER BY key, rowid"):
            yield value


def by_number(path: bytes) -> bytes:
    """A key that puts `a_3` before `a_11`, and keeps each folder's files together."""
    counted = _NUMBER.sub(lambda number: b"%02d%s" % (len(number[0]), number[0]), path)
    return counted.replace(b"/", b"\0")
