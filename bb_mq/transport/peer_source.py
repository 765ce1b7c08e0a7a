"""Another peer's board, read over the peers' own links."""

import time
from collections.abc import Callable, Iterator

from bb_mq.board.reading.sources import Missing, TimeLeft, no_deadline, read_limited
from bb_mq.errors import Unavailable
from bb_mq.limits import MAX_SOURCE_SILENCE_SECONDS, MIN_SOURCE_BYTES_PER_SECOND
from bb_mq.protocol.wire.messages import Busy, FilePart, Message, WantFile
from bb_mq.transport.switchboard import Switchboard

_BUSY_PAUSE_SECONDS = 0.05
# How long a part of a file may take. It comes as one message, so on a slow link nothing is heard
# until all of it is there.
_PART_SECONDS = 2 * MAX_SOURCE_SILENCE_SECONDS


class PeerSource:
    """Another peer's board, as a `Source`. `before_asking` may raise, to end the reading."""

    def __init__(
        self,
        switchboard: Switchboard,
        peer: int,
        name: str,
        before_asking: Callable[[], None] = lambda: None,
    ) -> None:
        self._switchboard, self._peer, self.name = switchboard, peer, name
        self._before_asking = before_asking

    def read(self, path: str, limit_bytes: int) -> bytes:
        return read_limited(self.stream(path), limit_bytes)

    def stream(self, path: str, time_left: TimeLeft = no_deadline) -> Iterator[bytes]:
        offset, seconds_left = 0, _PART_SECONDS
        while True:
            asked_at = time.monotonic()
            part = self._part(path, offset, asked_at + min(seconds_left, time_left()))
            if part.size is None:
                raise Missing("is missing")
            gain = len(part.data) / MIN_SOURCE_BYTES_PER_SECOND - (time.monotonic() - asked_at)
            seconds_left = min(seconds_left + gain, _PART_SECONDS)
            yield part.data
            offset += len(part.data)
            if offset >= part.size or not part.data:
                return

    def _part(self, path: str, offset: int, deadline: float) -> FilePart:
        def is_answer(m: Message) -> bool:
            return isinstance(m, Busy) or (isinstance(m, FilePart) and (m.path, m.offset) == asked)

        asked = path, offset
        while (left := deadline - time.monotonic()) > 0:
            self._before_asking()
            answers = self._switchboard.ask([self._peer], WantFile(*asked), is_answer, left)
            if isinstance(answer := answers.get(self._peer), FilePart):
                return answer
            if answer is None:
                break
            time.sleep(_BUSY_PAUSE_SECONDS)
        raise Unavailable("cannot be fetched: the peer does not answer")
