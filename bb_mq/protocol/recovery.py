"""Whether a peer's store can be trusted to remember all that the peer has signed.

    starting ──heard from the others──▶ signing ──shown a signature that it forgot──▶ rolled back
    empty store, rolled back ──recover──▶ recovering ──period s + 2 is published──▶ signing

A peer that was in period c had seen t calls for c - 1, and each honest caller had sealed c - 2.
Any t other peers include one of them. So if s is the highest seal that t others can show, the
forgotten signatures are all in periods up to s + 2. The period that handed the board to these peers
counts as sealed, though none of them has a seal for it.
"""

from collections.abc import Mapping

from bb_mq.protocol.context import Context
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.wire.messages import Call, Fields, Heartbeat, Seal, WantSeal, decoder, encode
from bb_mq.protocol.wire.states import State

_FIELD = b"standing"
_STAMP_BITS_PER_LIFE = 36


class _Stored(Fields, frozen=True):
    state: State
    rejoins_after: int


_decode = decoder(_Stored)


class Recovery:
    def __init__(
        self, context: Context, stored: Mapping[bytes, bytes], new_store: bool, nonce: bytes
    ) -> None:
        self._context, self._nonce = context, nonce
        self._started_at = context.now
        self._seals: dict[int, int] = {}
        self.state, self.rejoins_after = State.EMPTY, 0
        if _FIELD in stored:
            saved = _decode(stored[_FIELD])
            self.state, self.rejoins_after = saved.state, saved.rejoins_after
        elif new_store:
            self._become(State.STARTING)

    @property
    def is_intact(self) -> bool:
        return self.state in (State.STARTING, State.SIGNING)

    def on_heartbeat(self, heartbeat: Heartbeat) -> None:
        context = self._context
        proof = heartbeat.stamps[context.me] if context.me < len(heartbeat.stamps) else None
        if self.is_intact and proof and context.notary.has_forgotten(proof):
            self._become(State.ROLLED_BACK)

    def recover(self) -> bool:
        if self.state not in (State.EMPTY, State.ROLLED_BACK):
            return False
        self._seals = {}
        self._become(State.RECOVERING)
        return True

    def ask_for_seals(self) -> None:
        if self.state is State.RECOVERING and not self.rejoins_after:
            for peer in self._context.others:
                if peer not in self._seals:
                    self._context.outbox.send(peer, WantSeal(self._nonce))

    def on_seal(self, peer: int, seal: Seal) -> None:
        context = self._context
        if self.state is not State.RECOVERING or self.rejoins_after or seal.nonce != self._nonce:
            return
        call = context.notary.open_certificate(seal.calls, Call)
        inherited = context.manifest.first_period - 1
        self._seals[peer] = max(call.period if call else 0, inherited, self._seals.get(peer, 0))
        if len(self._seals) >= context.t:
            self._become(State.RECOVERING, max(self._seals.values()) + 2)

    def step(self, period: int, published: int, final: bool) -> None:
        context = self._context
        if self.state is State.STARTING:
            # Each heartbeat shows the newest of our signatures that its sender holds.
            patient = context.now < self._started_at + context.timing.silence_seconds
            if len(context.heard_at) >= (context.n if patient else context.t) - 1:
                self.state = State.SIGNING
        elif (
            self.rejoins_after and period > published and (published >= self.rejoins_after or final)
        ):
            # Stamps start again above any that an earlier life can have reached.
            context.notary.set_stamp((published + 1) << _STAMP_BITS_PER_LIFE)
            self._become(State.STARTING)

    def _become(self, state: State, rejoins_after: int = 0) -> None:
        self.state, self.rejoins_after = state, rejoins_after
        self._context.outbox.put(LASTING, _FIELD, encode(_Stored(state, rejoins_after)))
