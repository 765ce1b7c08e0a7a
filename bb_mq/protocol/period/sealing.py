"""Which period is open. It ends on t calls, so neither one clock nor one liar can end it."""

from collections.abc import Mapping, Sequence

import msgspec

from bb_mq.formats.manifest import Manifest
from bb_mq.formats.tags import prefixed, tag
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import SIGNATURE_SECONDS
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.period.schedule import Schedule
from bb_mq.protocol.wire.messages import Call, Fields, Order, Signed, decoder, encode
from bb_mq.protocol.wire.statements import Verified

_FIELD = b"sealing"
_MAX_PAUSE_DOUBLINGS = 12


class _State(Fields, frozen=True):
    period: int = 1
    seal: tuple[Signed, ...] = ()  # the t calls that ended the period before
    opened_at: float | None = None  # Unix time
    call: Signed | None = None
    closing_order: Order | None = None
    kinds_order: Order | None = None
    final_order: Order | None = None
    only: tuple[str, ...] = ()
    stopped_in: int = 0  # the last period in which we may have endorsed; 0 while we still do


_decode = decoder(_State)


def order_message(manifest: Manifest, order: Order) -> bytes:
    """What an operator signs."""
    only = (
        b"\0" if order.only is None else b"\1" + b"".join(prefixed(k.encode()) for k in order.only)
    )
    numbers = order.period.to_bytes(8) + order.issued_ms.to_bytes(8) + bytes([order.final])
    return tag("order") + manifest.board_id + numbers + only


class Sealing:
    def __init__(
        self, context: Context, schedule: Schedule | None, stored: Mapping[bytes, bytes]
    ) -> None:
        self._context, self._schedule = context, schedule
        self._state: _State = _decode(stored[_FIELD]) if _FIELD in stored else _State()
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
    def only(self) -> tuple[str, ...]:
        """The kinds that are open, or nothing if all are."""
        return self._state.only

    @property
    def stopped(self) -> bool:
        return self._state.stopped_in > 0

    def endorsed_nothing_after(self, period: int) -> bool:
        return 0 < self._state.stopped_in <= period

    def orders(self) -> tuple[Order, ...]:
        """Passed on with each heartbeat, for the peers that the operator did not reach."""
        state = self._state
        orders = (state.closing_order, state.kinds_order, state.final_order)
        return tuple(dict.fromkeys(filter(None, orders)))

    def on_order(self, order: Order) -> bool:
        """True if it is sound, and news."""
        context, state = self._context, self._state
        changes: dict[str, object] = {}
        if _is_newer(order, state.closing_order):
            changes["closing_order"] = order
        if order.only is not None and _is_newer(order, state.kinds_order):
            changes["kinds_order"] = order
        if order.final and state.final_order is None:
            changes |= {"final_order": order, "stopped_in": state.stopped_in or state.period}
        if not changes or order.period > state.period or order.operator not in context.operators:
            return False
        context.meter.spend(SIGNATURE_SECONDS)
        message = order_message(context.manifest, order)
        if sound := context.manifest.signed_by(order.operator, message, order.signature):
            self._change(**changes)
        return sound

    def stop(self) -> None:
        if not self.stopped:
            self._change(stopped_in=self.period)

    def on_call(self, call: Verified[Call]) -> None:
        if call.body.period == self.period:
            self._calls[call.signer] = call.signed

    def on_seal(self, calls: Sequence[Signed]) -> None:
        call = self._context.notary.open_certificate(calls, Call)
        if call and call.period >= self.period:
            self._open(call.period + 1, tuple(calls))

    def step(self, wall: float, may_call: bool) -> None:
        """A peer may call only once it has published the period before, so two at most are live."""
        context = self._context
        if self._state.opened_at is None or wall < self._state.opened_at - 1:
            self._change(opened_at=wall)  # a new period, or a clock that was set back
        if may_call and self.call is None and (len(self._calls) > context.f or self._is_due(wall)):
            call = context.notary.sign(Call(self.period))
            self._change(call=call.signed)
            context.outbox.broadcast(call.signed)
            self.on_call(call)
        if len(self._calls) >= context.t:
            self._open(self.period + 1, tuple(self._calls.values())[: context.t])
            self._change(opened_at=wall)

    def _is_due(self, wall: float) -> bool:
        state, context = self._state, self._context
        if state.closing_order and state.closing_order.period == state.period:
            return True
        if self.stopped:
            # Close until a period is final; ever more slowly, in case some peers never stop.
            doublings = min(state.period - state.stopped_in, _MAX_PAUSE_DOUBLINGS)
            pause = ((1 << doublings) - 1) * context.timing.heartbeat_seconds
            return context.now >= self._sealed_at + pause
        opened_at = wall if state.opened_at is None else state.opened_at
        return self._schedule is not None and wall >= self._schedule.due(opened_at)

    def _open(self, period: int, seal: tuple[Signed, ...]) -> None:
        self._calls, self._sealed_at = {}, self._context.now
        self._change(period=period, seal=seal, call=None, opened_at=None)

    def _change(self, **changes: object) -> None:
        state = msgspec.structs.replace(self._state, **changes)
        if state.kinds_order and state.kinds_order.period < state.period:
            state = msgspec.structs.replace(state, only=state.kinds_order.only)
        self._state = state
        self._context.outbox.put(LASTING, _FIELD, encode(state))


def _is_newer(order: Order, known: Order | None) -> bool:
    return known is None or (order.period, order.issued_ms) > (known.period, known.issued_ms)
