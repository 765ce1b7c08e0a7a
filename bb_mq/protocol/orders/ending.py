"""Orders to end the election, and the stop that follows the decision.

A peer that holds enough orders when it seals period q endorses nothing until q is decided, and
marks its record final. The decision is final only if t records are. So f + 1 honest peers have
endorsed nothing after q, and never will, which leaves too few to certify anything.
"""

from collections.abc import Mapping

from bb_mq.limits import MAX_ENDING_ORDERS
from bb_mq.protocol.context import Context
from bb_mq.protocol.orders.switchover import Switchover
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.wire.messages import Fields, Order, decoder, encode

FIELD = b"ending"


class EndingState(Fields, frozen=True):
    orders: tuple[Order, ...] = ()  # each operator's latest
    stopped: bool = False  # we never endorse again


_decode = decoder(EndingState)


class Ending:
    def __init__(
        self,
        context: Context,
        switchover: Switchover,
        operators_to_end: int,
        stored: Mapping[bytes, bytes],
    ) -> None:
        self._context, self._switchover = context, switchover
        self.operators_to_end = operators_to_end
        self._state: EndingState = _decode(stored[FIELD]) if FIELD in stored else EndingState()

    @property
    def orders(self) -> tuple[Order, ...]:
        return self._state.orders

    @property
    def stopped(self) -> bool:
        return self._state.stopped

    @property
    def pending(self) -> tuple[Order, ...]:
        """The orders that count. Since the switchover, a revoked operator's does not."""
        listed, is_done = self._context.operators, self._switchover.is_done
        orders = () if self.stopped else self.orders
        return tuple(each for each in orders if each.operator in listed or not is_done)

    def is_ordered(self, period: int) -> bool:
        """Whether this period should be the last."""
        if self.stopped or not self._switchover.is_done:
            return self.stopped or bool(self.orders)
        standing = sum(period - 1 <= order.period <= period for order in self.pending)
        return standing >= self.operators_to_end

    def is_news(self, order: Order, settled: int) -> bool:
        """Each period up to `settled` has been decided."""
        known = (each.period for each in self.orders if each.operator == order.operator)
        if not order.final or self.stopped or self._has_lapsed(order, settled):
            return False
        has_room = len(self.orders) < MAX_ENDING_ORDERS or order.period > self.orders[-1].period
        return has_room and order.period > max(known, default=-1)

    def add(self, order: Order) -> None:
        others = [each for each in self.orders if each.operator != order.operator]
        latest = sorted([order, *others], key=lambda each: (-each.period, each.operator))
        self._save(EndingState(tuple(latest[:MAX_ENDING_ORDERS])))

    def drop_lapsed(self, settled: int) -> list[Order]:
        lapsed = [each for each in self.orders if self._has_lapsed(each, settled)]
        if lapsed:
            self._save(EndingState(tuple(each for each in self.orders if each not in lapsed)))
        return lapsed

    def stop(self) -> None:
        if not self.stopped:
            self._save(EndingState(self.orders, stopped=True))

    def _has_lapsed(self, order: Order, settled: int) -> bool:
        return self._switchover.is_done and not self.stopped and order.period < settled

    def _save(self, state: EndingState) -> None:
        self._state = state
        self._context.outbox.put(LASTING, FIELD, encode(state))
