"""Another peer's board, read over the peers' own links."""

import time
from collections.abc import Iterator

from bb_mq.board.reading.sources import Missing, read_limited
from bb_mq.errors import Unavailable
from bb_mq.protocol.wire.messages import Busy, FilePart, Message, WantFile
from bb_mq.transport.switchboard import Switchboard

_FILE_TIMEOUT_SECONDS = 3.0
_MIN_FILE_BYTES_PER_SECOND = 64 * 1024
_BUSY_PAUSE_SECONDS = 0.05


class PeerSource:
    """Another peer's board, as a `board.sources.Source`."""

    def __init__(self, switchboard: Switchboard, peer: int, name: str) -> None:
        self._switchboard, self._peer, self.name = switchboard, peer, name

    def read(self, path: str, limit_bytes: int) -> bytes:
        return read_limited(self.stream(path), limit_bytes)

    def stream(self, path: str) -> Iterator[bytes]:
        offset, deadline = 0, time.monotonic() + _FILE_TIMEOUT_SECONDS
        while True:
            part = self._part(path, offset, deadline)
            if part.size is None:
                raise Missing("is missing")
            paused = time.monotonic()
            yield part.data
            offset += len(part.data)
            deadline += len(part.data) / _MIN_FILE_BYTES_PER_SECOND + time.monotonic() - paused
            if offset >= part.size or not part.data:
                return

    def _part(self, path: str, offset: int, deadline: float) -> FilePart:
        def is_answer(m: Message) -> bool:
            return isinstance(m, Busy) or (isinstance(m, FilePart) and (m.path, m.offset) == asked)

        asked = path, offset
        while (left := min(deadline - time.monotonic(), 10 * _FILE_TIMEOUT_SECONDS)) > 0:
            answers = self._switchboard.ask([self._peer], WantFile(*asked), is_answer, left)
            if isinstance(answer := answers.get(self._peer), FilePart):
                return answer
            if answer is None:
                break
            time.sleep(_BUSY_PAUSE_SECONDS)
        raise Unavailable("cannot be fetched: the peer does not answer")
