"""Taking orders in, passing them on, and saying when they call for the end of a period."""

from collections import deque
from collections.abc import Mapping

from bb_mq.limits import MAX_ENDING_ORDERS, MAX_IGNORED_ORDERS
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import SIGNATURE_SECONDS
from bb_mq.protocol.orders.ending import Ending
from bb_mq.protocol.orders.handover import Handover
from bb_mq.protocol.orders.kinds import Kinds
from bb_mq.protocol.orders.switchover import Switchover
from bb_mq.protocol.outbox import LASTING, OrderEvent
from bb_mq.protocol.wire.messages import (
    HandoverOrder,
    HandoverTerms,
    OpenKinds,
    Order,
    OrderNews,
    OrderReport,
    PendingOrder,
    decoder,
    encode,
)
from bb_mq.protocol.wire.orders import is_later, order_message

FIELD = b"closing order"
_MAX_PAUSE_DOUBLINGS = 12
_decode = decoder(Order)


class Orders:
    def __init__(
        self, context: Context, operators_to_end: int, stored: Mapping[bytes, bytes]
    ) -> None:
        self._context = context
        self.switchover = Switchover(context, stored)
        self.ending = Ending(context, self.switchover, operators_to_end, stored)
        self.kinds = Kinds(context, self.switchover, stored)
        self.handover = Handover(context, operators_to_end)
        self._period_order: Order | None = _decode(stored[FIELD]) if FIELD in stored else None
        self._period = 0  # the open one
        self._settled = 0  # the last one that we know to have been decided
        self._waiting_since: int | None = None  # the period since which an order awaits a decision
        self._ignored = 0  # in this period
        held = filter(None, (self._period_order, self.kinds.order, *self.ending.orders))
        self._logged = deque(held, maxlen=2 * (MAX_ENDING_ORDERS + MAX_IGNORED_ORDERS))

    def follow(self, period: int, published: int) -> None:
        """Keep up with the open period, and with our board."""
        if period != self._period:
            self._ignored = 0
        self._period, self._settled = period, max(published, period - 2)
        if self.handover.orders:
            self.handover.drop_lapsed(self._settled)
        if not (self.ending.orders or self.ending.stopped or self.kinds.pending):
            self._waiting_since = None
            return
        self.kinds.apply_undecided(period)
        for part in (self.ending, self.kinds):
            for order in part.drop_lapsed(self._settled):
                self._log(order, "lapsed")
        if not (self.ending.is_ordered(period) or self.kinds.ordered(period)):
            self._waiting_since = None
        elif self._waiting_since is None:
            self._waiting_since = period

    def is_due(self, open_seconds: float) -> bool:
        """Whether an order calls for the end of the open period, which is this old."""
        if self._period_order and self._period_order.period == self._period:
            return True
        if self.hands_over(self._period):
            return True
        if self._waiting_since is None:
            return False
        # Before the switchover no order lapses. So close ever more slowly, in case it never wins.
        doublings = min(self._period - self._waiting_since, _MAX_PAUSE_DOUBLINGS)
        return open_seconds >= ((1 << doublings) - 1) * self._context.timing.heartbeat_seconds

    @property
    def reads_handovers(self) -> bool:
        """A peer of the first release cannot, so t others must be able to decide without it."""
        return self.switchover.has_upgraded(self._context.t)

    def hands_over(self, period: int) -> bool:
        """Whether to end this period with a handover. The end, or a change of kinds, goes first."""
        return (
            self.handover.is_ordered(period)
            and self.reads_handovers
            and not (self.ending.is_ordered(period) or self.kinds.ordered(period))
        )

    def to_carry(self, period: int, endorsed_after: bool) -> OpenKinds | HandoverTerms | None:
        """What our record of this period starts with."""
        if not endorsed_after and self.hands_over(period):
            return self.handover.terms(self.kinds.only)
        return self.kinds.to_carry(period)

    def on_handover_order(self, order: HandoverOrder) -> bool:
        return self.handover.on_order(order, self._period, self._settled)

    def on_order(self, order: Order) -> bool:
        """True if it is sound, and news. One for a later period is left until it comes again."""
        context = self._context
        closes = (
            not order.final and order.period >= self._period and is_later(order, self._period_order)
        )
        parts = [part for part in (self.ending, self.kinds) if part.is_news(order, self._settled)]
        is_listed = order.operator in context.operators
        is_news = is_listed and (closes or bool(parts))
        is_unlogged = order not in self._logged and self._ignored < MAX_IGNORED_ORDERS
        if order.period > self._period or not (is_news or is_unlogged):
            return False
        context.meter.spend(SIGNATURE_SECONDS)
        message = order_message(context.manifest, order)
        if not context.manifest.signed_by(order.operator, message, order.signature):
            return False
        if not is_news:
            self._ignored += 1
            self._log(order, "ignored as old or repeated" if is_listed else "ignored as not listed")
            return False
        if closes:
            self._period_order = order
            context.outbox.put(LASTING, FIELD, encode(order))
        for part in parts:
            part.add(order)
        self._log(order, "accepted")
        return True

    def on_news(self, news: OrderNews) -> bool:
        """True if it holds an order that is sound, and new to us."""
        self.switchover.on_statements(news.upgraded)
        if news.kinds:
            self.kinds.on_decision(news.kinds)
        return sum(map(self.on_order, news.endings)) > 0

    def news(self) -> OrderNews:
        return OrderNews(self.switchover.statements, self.ending.orders, self.kinds.decision)

    def for_heartbeat(self) -> tuple[Order, ...]:
        """Only a peer of the first release needs a final order here, as it cannot read `news`."""
        final = () if self.switchover.is_done else self.ending.orders[:1]
        return tuple(dict.fromkeys(filter(None, (self._period_order, self.kinds.order, *final))))

    def report(self) -> OrderReport:
        closing = (
            self._period_order
            if self._period_order and self._period_order.period == self._period
            else None
        )
        pending = dict.fromkeys(filter(None, (*self.ending.pending, self.kinds.pending, closing)))
        return OrderReport(
            tuple(PendingOrder(order, self._author(order)) for order in pending),
            self.ending.operators_to_end,
            self.switchover.too_old(),
            self.kinds.in_force,
        )

    def _author(self, order: Order) -> str:
        return self._context.operators.get(order.operator, "")

    def _log(self, order: Order, fate: str) -> None:
        self._logged.append(order)
        self._context.outbox.output.orders.append(OrderEvent(order, self._author(order), fate))
