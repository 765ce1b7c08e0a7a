"""Each peer numbers its endorsements of a period from 0, so that the others can see a gap."""

from collections.abc import Mapping

from bb_mq.protocol.context import Context
from bb_mq.protocol.wire.messages import Signed

_RECEIVED = b"received:"


class Numbering:
    def __init__(self, context: Context, period: int, stored: Mapping[bytes, bytes]) -> None:
        self._outbox, self._period = context.outbox, period
        self.by_signer: list[dict[int, Signed]] = [{} for _ in range(context.n)]
        # From each peer, how many endorsements have come without a gap.
        self.received = [
            int.from_bytes(stored.get(_RECEIVED + bytes([peer]), b"")) for peer in range(context.n)
        ]

    def add(self, signed: Signed, number: int) -> None:
        signer = signed.signer
        self.by_signer[signer].setdefault(number, signed)
        while self.received[signer] in self.by_signer[signer]:
            self.received[signer] += 1

    def save_count(self, signer: int) -> None:
        """Store the count in place of an endorsement, so that a restart does not ask for it."""
        count = self.received[signer].to_bytes(8)
        self._outbox.put_later(self._period, _RECEIVED + bytes([signer]), count)
