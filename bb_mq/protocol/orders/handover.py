"""Handing the board to a successor: when our record may say so.

It takes our own organisation's approval, the operators' orders, and enough new peers that are
ready. A peer whose record of period q carries a handover endorses nothing until q is decided. The
decision carries it only if t records do. So f + 1 honest peers have approved this successor, and
have endorsed nothing after q, which leaves too few to certify anything.

Nothing here is stored. Operators and new peers repeat what they say, and our record is durable.
"""

from typing import NamedTuple

import orjson

from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_ENDING_ORDERS
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import SIGNATURE_SECONDS
from bb_mq.protocol.outbox import OrderEvent
from bb_mq.protocol.wire.messages import HandoverOrder, HandoverReport, HandoverTerms, Ready
from bb_mq.protocol.wire.orders import order_message

_READY_SILENCES = 5  # after so many times `silence_seconds`, a new peer no longer counts as ready
_MAX_LAG_PERIODS = 2


class Approval(NamedTuple):
    """Our organisation's consent. It holds for a handover that ends any period up to the last."""

    successor: Manifest
    last_period: int


class Handover:
    def __init__(self, context: Context, operators_to_end: int) -> None:
        self._context, self._operators_to_end = context, operators_to_end
        self.approval: Approval | None = None
        self.orders: dict[bytes, HandoverOrder] = {}  # each operator's latest
        self._ready: dict[bytes, tuple[int, float]] = {}  # by link key: a period, and when
        self.is_decided = False  # we never endorse again

    def approve(self, approval: Approval | None) -> None:
        if (approval and approval.successor) != (self.approval and self.approval.successor):
            self.orders, self._ready = {}, {}
        self.approval = approval

    def on_ready(self, link_key: bytes, ready: Ready) -> None:
        if not self.approval or ready.successor != self.approval.successor.board_id:
            return
        if any(peer.link_key == link_key for peer in self.approval.successor.peers):
            self._ready[link_key] = ready.published, self._context.now

    def on_order(self, order: HandoverOrder, open_period: int, settled: int) -> bool:
        """True if it is sound, and news. Each period up to `settled` has been decided."""
        context, known = self._context, self.orders.get(order.operator)
        if not self.approval or order.successor != self.approval.successor.board_id:
            return False
        is_new = order.period > known.period if known else len(self.orders) < MAX_ENDING_ORDERS
        is_current = settled <= order.period <= open_period and not self.is_decided
        if not (is_new and is_current and order.operator in context.operators):
            return False
        context.meter.spend(SIGNATURE_SECONDS)
        message = order_message(context.manifest, order)
        if not context.manifest.signed_by(order.operator, message, order.signature):
            return False
        self.orders[order.operator] = order
        self._log(order, "accepted")
        return True

    def drop_lapsed(self, settled: int) -> None:
        for order in [each for each in self.orders.values() if each.period < settled]:
            del self.orders[order.operator]
            if not self.is_decided:
                self._log(order, "lapsed")

    def is_ordered(self, period: int) -> bool:
        """Whether this period should be our last."""
        if not self.orders or not self.approval or period > self.approval.last_period:
            return False
        standing = sum(
            period - 1 <= order.period <= period and operator in self._context.operators
            for operator, order in self.orders.items()
        )
        copied = self._copied(self.approval.successor)
        ready = sum(each is not None and each >= period - _MAX_LAG_PERIODS for each in copied)
        return standing >= self._operators_to_end and ready >= self.approval.successor.threshold

    def terms(self, only: tuple[str, ...]) -> HandoverTerms | None:
        if self.approval is None:
            return None
        successor = self.approval.successor
        return HandoverTerms(successor.board_id, orjson.dumps(successor.fields()), only)

    def report(self) -> HandoverReport | None:
        if self.approval is None:
            return None
        successor, last_period = self.approval
        orders = tuple(self.orders.values())
        return HandoverReport(successor.board_id, last_period, self._copied(successor), orders)

    def _copied(self, successor: Manifest) -> tuple[int | None, ...]:
        since = self._context.now - _READY_SILENCES * self._context.timing.silence_seconds
        said = (self._ready.get(peer.link_key) for peer in successor.peers)
        return tuple(each[0] if each and each[1] > since else None for each in said)

    def _log(self, order: HandoverOrder, fate: str) -> None:
        author = self._context.operators.get(order.operator, "")
        self._context.outbox.output.orders.append(OrderEvent(order, author, fate))
