"""How many commits the store has confirmed, noted in a file outside it.

A log that has lost its end loads without complaint, as an older store. This count gives that away.
It is not synced after each commit, so a power cut may leave it too low, but never too high.
"""

import logging
import os
import struct
from pathlib import Path
from zlib import crc32

from bb_mq.formats.files import sync_file

VERSION = 1
_FIELDS, _CHECKSUM = struct.Struct(">BQ"), struct.Struct(">I")  # the version and the count
_log = logging.getLogger(__name__)


class CommitMark:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None

    def read(self) -> int:
        """A file that is missing or damaged proves nothing, and gives 0."""
        try:
            data = self._path.read_bytes()
        except OSError:
            return 0
        count = int.from_bytes(data[1 : _FIELDS.size])
        return count if data == _encode(count) else 0

    def start(self, count: int) -> None:
        """Durably, since a new store's count is lower than that of the lost one."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
        try:
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
            os.ftruncate(self._descriptor, os.pwrite(self._descriptor, _encode(count), 0))
            sync_file(self._descriptor)
        except OSError as error:
            _log.error("cannot write %s: %s", self._path, error.strerror)

    def advance(self, count: int) -> None:
        if self._descriptor is not None:
            try:  # noqa: SIM105  (`suppress` would cost more than the write)
                os.pwrite(self._descriptor, _encode(count), 0)
            except OSError:
                pass


def _encode(count: int) -> bytes:
    fields = _FIELDS.pack(VERSION, count)
    return fields + _CHECKSUM.pack(crc32(fields))
