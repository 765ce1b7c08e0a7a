"""What is on its way to one other peer, and how long a round trip to that peer takes.

Both are learnt from numbered probes, which the peer echoes. A connection keeps its messages in
order, so an echo also shows that all that was sent before its probe has arrived.

A probe asks for a file with no name, at an offset that is the probe's number. Every release
answers that there is no such file, and repeats the offset.
"""

import math
import time
from collections import deque

from bb_mq import limits
from bb_mq.protocol.wire.messages import FilePart, Message, WantFile, encode
from bb_mq.transport.link import Link, decode

_PROBE_SECONDS = 2.0
_SAMPLES = 5  # the shortest counts, since a lost packet or a busy peer only ever adds time
_MAX_ECHO_BYTES = 64
_MIN_WATCHED_BYTES = limits.KIB  # a copy of a shorter message costs about as much as a probe


def echo_of(message: Message) -> FilePart | None:
    """The answer to this message, if it is a probe."""
    if isinstance(message, WantFile) and not message.path:
        return FilePart("", message.offset, None, b"")
    return None


class Transit:
    def __init__(self, link: Link) -> None:
        self.link = link
        self._number, self._probed_at = 0, -math.inf  # of the latest probe
        # For each probe without an echo: its number, its time, and the hash of what it follows.
        self._unanswered: deque[tuple[int, float, int | None]] = deque(
            maxlen=limits.MAX_UNSENT_REQUESTS
        )
        self._samples_seconds: deque[float] = deque(maxlen=_SAMPLES)

    @property
    def round_trip_seconds(self) -> float | None:
        """None while the link is down, and until its first echo."""
        if not (self.link.is_up and self._samples_seconds):
            return None
        return min(*self._samples_seconds, limits.MAX_ROUND_TRIP_SECONDS)

    def send(self, data: bytes) -> None:
        """Drop a long message if the same one is still on its way.

        A peer repeats its request until our answer arrives. On a thin link, the copies of that
        answer would pile up faster than they cross, and hold up all that follows.
        """
        if len(data) < _MIN_WATCHED_BYTES:
            self.link.send(data)
            return
        digest = hash(data)
        if all(digest != sent for _, _, sent in self._unanswered) and self.link.send(data):
            self._probe(digest)

    def maintain(self) -> None:
        if "connected" in list(self.link.changes()):
            self._unanswered.clear()  # they may have been lost with the last connection
            self._probed_at = -math.inf
        if self.link.is_up and time.monotonic() >= self._probed_at + _PROBE_SECONDS:
            self._probe(None)

    def read_echoes(self) -> None:
        for frame in self.link.frames():
            if len(frame) <= _MAX_ECHO_BYTES and isinstance(echo := decode(frame), FilePart):
                while self._unanswered and self._unanswered[0][0] <= echo.offset:
                    number, sent_at, _ = self._unanswered.popleft()
                    if number == echo.offset:
                        self._samples_seconds.append(time.monotonic() - sent_at)

    def _probe(self, digest: int | None) -> None:
        self._number, self._probed_at = self._number + 1, time.monotonic()
        self._unanswered.append((self._number, self._probed_at, digest))
        self.link.send(encode(WantFile("", self._number)))
