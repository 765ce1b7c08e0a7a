"""When orders begin to lapse: once all n peers have signed that they have upgraded.

A peer of the first release obeys any one order, however old, and stops for good if it is final.
While there may be such a peer, the others must obey the same orders, or they would leave it behind.
That release cannot read a successor's manifest, so a successor's peers have all upgraded.
"""

from collections.abc import Iterable, Mapping

from bb_mq.protocol.context import Context
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.wire.messages import Quorum, Signed, Upgraded, decoder, encode

_FIELD = b"upgraded"
_decode = decoder(Quorum)


class Switchover:
    def __init__(self, context: Context, stored: Mapping[bytes, bytes]) -> None:
        self._context = context
        self.statements: tuple[Signed, ...] = _decode(stored[_FIELD]) if _FIELD in stored else ()

    @property
    def is_done(self) -> bool:
        return self.has_upgraded(self._context.n)

    def has_upgraded(self, peers: int) -> bool:
        """Whether at least so many have."""
        return len(self.statements) >= peers or self._context.manifest.succeeds is not None

    def too_old(self) -> tuple[int, ...]:
        if self.is_done:
            return ()
        upgraded = {each.signer for each in self.statements}
        return tuple(peer for peer in range(self._context.n) if peer not in upgraded)

    def sign(self, period: int) -> bool:
        """Say that we have upgraded. False if we have said so before."""
        if self._context.me not in self.too_old():
            return False
        self._add(self._context.notary.sign(Upgraded(period)).signed)
        return True

    def on_statements(self, statements: Iterable[Signed]) -> None:
        for signed in () if self.is_done else statements:
            if signed.signer in self.too_old() and self._context.notary.open(signed, Upgraded):
                self._add(signed)

    def _add(self, signed: Signed) -> None:
        self.statements += (signed,)
        self._context.outbox.put(LASTING, _FIELD, encode(self.statements))
