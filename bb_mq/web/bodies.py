"""One body out of a local body file, which can be gigabytes long, without reading the rest."""

import struct
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from bb_mq.board.layout import BODIES_PER_FILE, BODY_LENGTH_BYTES, bodies_path
from bb_mq.board.reading.reader import Period
from bb_mq.errors import Invalid
from bb_mq.limits import KIB, MAX_BODY_BYTES

_CHUNK_BYTES = 64 * KIB


class Place(NamedTuple):
    """Body number `at` of the `bodies` in the board's file `path`."""

    path: str
    at: int
    bodies: int

    @classmethod
    def of(cls, period: Period, index: int) -> Place:
        number, at = divmod(index - period.first, BODIES_PER_FILE)
        bodies = min(period.items - number * BODIES_PER_FILE, BODIES_PER_FILE)
        return cls(bodies_path(period.number, number), at, bodies)


class StoredBody(NamedTuple):
    file: Path
    offset: int
    length: int

    @classmethod
    def checked(cls, folder: Path, place: Place, body_sha256: bytes) -> StoredBody:
        """Raises `Invalid` unless the bytes in that place have this hash."""
        file = folder / place.path
        table = _read(file, 0, place.bodies * BODY_LENGTH_BYTES)
        lengths = struct.unpack(f">{place.bodies}I", table)
        body = cls(file, len(table) + sum(lengths[: place.at]), lengths[place.at])
        if body.length > MAX_BODY_BYTES or body._digest() != body_sha256:
            raise Invalid(f"{file}: body {place.at} does not match its hash")
        return body

    def chunks(self) -> Iterator[bytes]:
        """A slow reader holds one chunk in memory, and no open file."""
        for done in range(0, self.length, _CHUNK_BYTES):
            yield _read(self.file, self.offset + done, min(_CHUNK_BYTES, self.length - done))

    def _digest(self) -> bytes:
        whole = sha256()
        for chunk in self.chunks():
            whole.update(chunk)
        return whole.digest()


def _read(path: Path, offset: int, length: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        data = file.read(length)
    if len(data) < length:
        raise Invalid(f"{path}: is cut short")
    return data
