"""Which period is open. It ends on t calls, so neither one clock nor one liar can end it."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from bb_mq.protocol.context import Context
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.period.schedule import Schedule
from bb_mq.protocol.wire.messages import Call, Fields, Signed, decoder, encode
from bb_mq.protocol.wire.statements import Verified

FIELD = b"open period"


class SealingState(Fields, frozen=True):
    period: int = 1
    seal: tuple[Signed, ...] = ()  # the t calls that ended the period before
    opened_at: float | None = None  # Unix time
    call: Signed | None = None


_decode = decoder(SealingState)


class Sealing:
    def __init__(
        self, context: Context, schedule: Schedule | None, stored: Mapping[bytes, bytes]
    ) -> None:
        self._context, self._schedule = context, schedule
        first = SealingState(context.manifest.first_period)
        self._state: SealingState = _decode(stored[FIELD]) if FIELD in stored else first
        self._calls: dict[int, Signed] = {context.me: self._state.call} if self._state.call else {}
        self._sealed_at = context.now

    @property
    def period(self) -> int:
        return self._state.period

    @property
    def seal(self) -> tuple[Signed, ...]:
        return self._state.seal

    @property
    def call(self) -> Signed | None:
        return self._state.call

    @property
    def open_seconds(self) -> float:
        """Since the period opened, or since we started."""
        return self._context.now - self._sealed_at

    def on_call(self, call: Verified[Call]) -> None:
        if call.body.period == self.period:
            self._calls[call.signer] = call.signed

    def on_seal(self, calls: Sequence[Signed]) -> None:
        call = self._context.notary.open_certificate(calls, Call)
        if call and call.period >= self.period:
            self._open(call.period + 1, tuple(calls))

    def step(self, wall: float, may_call: bool, is_wanted: bool) -> None:
        """A peer may call only once it has published the period before, so two at most are live."""
        context, opened_at = self._context, self._state.opened_at
        if opened_at is None or wall < opened_at - 1:
            self._change(opened_at=wall)  # a new period, or a clock that was set back
        if may_call and self.call is None and (is_wanted or self._is_due(wall)):
            call = context.notary.sign(Call(self.period))
            self._change(call=call.signed)
            context.outbox.broadcast(call.signed)
            self.on_call(call)
        if len(self._calls) >= context.t:
            self._open(self.period + 1, tuple(self._calls.values())[: context.t])
            self._change(opened_at=wall)

    def _is_due(self, wall: float) -> bool:
        """Whether our schedule says so, or f + 1 peers, and so an honest one, have called."""
        if len(self._calls) > self._context.f:
            return True
        opened_at = wall if self._state.opened_at is None else self._state.opened_at
        return self._schedule is not None and wall >= self._schedule.due(opened_at)

    def _open(self, period: int, seal: tuple[Signed, ...]) -> None:
        self._calls, self._sealed_at = {}, self._context.now
        self._change(period=period, seal=seal, call=None, opened_at=None)

    def _change(self, **changes: object) -> None:
        self._state = replace(self._state, **changes)
        self._context.outbox.put(LASTING, FIELD, encode(self._state))
