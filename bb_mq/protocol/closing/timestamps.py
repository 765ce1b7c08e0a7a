"""Signing the time of the newest checkpoint, and gathering the other peers' signatures.

Nothing here is stored. The board's folder keeps the result, and a period may go without.
"""

from bb_mq.formats.checkpoint import Head
from bb_mq.formats.times import MAX_TIME, SignedTime, Times, time_message
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import SIGNATURE_SECONDS
from bb_mq.protocol.wire.messages import Time


class Timestamps:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._period = 0
        self._head: Head | None = None  # of our own board
        self._latest: dict[int, Time] = {}  # from each peer, which may be ahead of us
        self._signed: dict[int, SignedTime] = {}  # those for `_head`
        self._sign_at = 0.0
        self._reported = -1  # the `newest_at` that the shell has been given
        self.own: Time | None = None

    def on_installed(self, period: int, head: Head) -> None:
        if head != self._head:
            self._period, self._head, self._signed, self._reported = period, head, {}, -1
            self._sign_at = self._context.now
            for peer, time in self._latest.items():
                self._take(peer, time)

    def on_time(self, peer: int, time: Time) -> None:
        context = self._context
        if self._latest.get(peer) == time:
            return
        context.meter.spend(SIGNATURE_SECONDS)
        signed = SignedTime(time.time, time.signature)
        if signed.is_by(context.manifest, peer, Head(time.size, time.root)):
            self._latest[peer] = time
            self._take(peer, time)

    def sign(self, wall: float, known_period: int) -> None:
        """`known_period` is the last whose checkpoint we may have signed, or have heard of."""
        context, head, time = self._context, self._head, int(wall)
        is_due = context.now >= self._sign_at and 0 <= time <= MAX_TIME
        if head and is_due and known_period <= self._period:
            self._sign_at = context.now + context.timing.timestamp_seconds
            signature = context.keys.sign(time_message(context.manifest, head, time))
            self.own = Time(*head, time, signature)
            context.outbox.broadcast(self.own)
            self._take(context.me, self.own)

    def _take(self, peer: int, time: Time) -> None:
        context, head = self._context, Head(time.size, time.root)
        if head != self._head:
            return
        self._signed[peer] = SignedTime(time.time, time.signature)
        if len(self._signed) >= context.t:
            times = Times.assemble(context.manifest, head, self._signed)
            if times.newest_at != self._reported:
                self._reported = times.newest_at
                context.outbox.output.times.append((self._period, times))
