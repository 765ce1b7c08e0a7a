"""What the peers report of orders. Only what f + 1 of them say is believed: one is then honest."""

from collections import Counter
from collections.abc import Mapping, Sequence

from bb_mq.protocol.wire.messages import Order, OrderReport, PendingOrder, Status
from bb_mq.protocol.wire.orders import is_later
from bb_mq.protocol.wire.states import State


class Reports:
    def __init__(
        self, f: int, statuses: Sequence[Status | None], reports: Mapping[int, OrderReport]
    ) -> None:
        """`statuses` is by peer. A peer of the first release sends its status with no report."""
        self._f, self.statuses = f, statuses
        self.by_peer = {peer: each for peer, each in reports.items() if statuses[peer]}

    def open_period(self) -> int:
        """An honest peer has come at least as far as the (f + 1)th highest. 0 if too few answer."""
        periods = sorted((status.period for status in self.statuses if status), reverse=True)
        return periods[self._f] if len(periods) > self._f else 0

    def has_ended(self) -> bool:
        return sum(status.final for status in self.statuses if status) > self._f

    def too_old(self) -> list[int]:
        """The peers that hold up the switchover. One that is starting has yet to have its say."""
        if sum(not each.too_old for each in self.by_peer.values()) > self._f:
            return []
        named = Counter(peer for each in self.by_peer.values() for peer in set(each.too_old))
        return [
            peer
            for peer, status in enumerate(self.statuses)
            if (status and peer not in self.by_peer)
            or (named[peer] > self._f and not (status and status.state == State.STARTING))
        ]

    def operators_to_end(self) -> int:
        counts = sorted((each.operators_to_end for each in self.by_peer.values()), reverse=True)
        return counts[self._f] if len(counts) > self._f else 1

    def weaker_than(self, operators_to_end: int) -> str | None:
        """What is wrong, if the peers would obey fewer operators than our own settings name."""
        if (
            len(self.by_peer) <= self._f
            or (in_force := self.operators_to_end()) >= operators_to_end
        ):
            return None
        return (
            f"operators_to_end is {operators_to_end} here, but the peers run with {in_force}. "
            "Each organisation must set it, and then run `bb-mq restart`"
        )

    def pending(self) -> list[PendingOrder]:
        """Peers may list an operator under different names. The most usual one is given."""
        held = [{each.order: each for each in r.pending} for r in self.by_peer.values()]
        counts = Counter(order for orders in held for order in orders)
        return [
            Counter(orders[order] for orders in held if order in orders).most_common(1)[0][0]
            for order, count in counts.items()
            if count > self._f
        ]

    def is_superseded(self, order: Order) -> bool:
        """Whether the kinds that are open are those of a later order than this."""
        kinds = (each.kinds for each in self.by_peer.values())
        return sum(is_later(each, order) for each in kinds) > self._f

    def ending_operators(self) -> set[bytes]:
        """The operators whose orders to end the election are pending."""
        return {each.order.operator for each in self.pending() if each.order.final}
