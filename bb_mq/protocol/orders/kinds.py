"""Which kinds are open. Of two orders about that, the later one stands.

The kinds change when a decided record starts with a `KindsPage`. That page and its t commits are
passed on for ever, so a peer that was away learns them too.

Until the first such decision, the first release's rule holds: an order of any age applies from the
period after its own. After the switchover, records carry the kinds that are open by that rule, so
the first decision comes with the next close.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from bb_mq.protocol.context import Context
from bb_mq.protocol.orders.switchover import Switchover
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.wire.messages import (
    Commit,
    Fields,
    KindsDecision,
    OpenKinds,
    Order,
    decoder,
    encode,
)
from bb_mq.protocol.wire.orders import first_page_digest, is_later

FIELD = b"kinds"


class KindsState(Fields, frozen=True):
    order: Order | None = None  # the latest
    in_force: OpenKinds = OpenKinds()
    decision: KindsDecision | None = None


_decode = decoder(KindsState)


def kinds_of(order: Order) -> OpenKinds:
    return OpenKinds(order.period, order.issued_ms, order.only or ())


def _first_state(context: Context) -> KindsState:
    """A handover must not reopen the polls. No kind has an empty name, so ("",) opens none."""
    manifest = context.manifest
    if manifest.takeover is None:
        return KindsState()
    kinds = manifest.takeover.open_kinds
    only = () if len(kinds) == len(manifest.rules.kinds) else kinds or ("",)
    return KindsState(in_force=OpenKinds(manifest.first_period, 0, only))


class Kinds:
    def __init__(
        self, context: Context, switchover: Switchover, stored: Mapping[bytes, bytes]
    ) -> None:
        self._context, self._switchover = context, switchover
        self._state: KindsState = (
            _decode(stored[FIELD]) if FIELD in stored else _first_state(context)
        )

    @property
    def only(self) -> tuple[str, ...]:
        """The kinds that are open, or nothing if all are."""
        return self._state.in_force.only

    @property
    def in_force(self) -> OpenKinds:
        return self._state.in_force

    @property
    def order(self) -> Order | None:
        return self._state.order

    @property
    def decision(self) -> KindsDecision | None:
        return self._state.decision

    @property
    def pending(self) -> Order | None:
        order = self._state.order
        return order if order and is_later(order, self._state.in_force) else None

    def ordered(self, period: int) -> OpenKinds | None:
        """The change that this period's decision may bring."""
        order = self.pending
        return kinds_of(order) if order and period - 1 <= order.period <= period else None

    def to_carry(self, period: int) -> OpenKinds | None:
        """What our record of this period says of the kinds."""
        if self.decision:
            return self.ordered(period)
        return self._state.in_force if self._switchover.is_done else None

    def in_doubt(self, period: int) -> frozenset[str]:
        """The kinds that this period's decision may open or close."""
        every, ordered = self._context.manifest.rules.kinds, self.ordered(period)
        if ordered is None:
            return frozenset()
        return frozenset(self.only or every) ^ frozenset(ordered.only or every)

    def is_news(self, order: Order, settled: int) -> bool:
        """Each period up to `settled` has been decided."""
        is_latest = is_later(order, self.order) and is_later(order, self._state.in_force)
        return order.only is not None and is_latest and not self._has_lapsed(order, settled)

    def add(self, order: Order) -> None:
        self._change(order=order)

    def apply_undecided(self, open_period: int) -> None:
        """Until a decision has carried kinds, apply an order as soon as its period has ended."""
        if not self.decision and (order := self.pending) and order.period < open_period:
            self._change(in_force=kinds_of(order))

    def drop_lapsed(self, settled: int) -> list[Order]:
        if (order := self.pending) and self._has_lapsed(order, settled):
            self._change(order=None)
            return [order]
        return []

    def on_decision(self, decision: KindsDecision) -> None:
        page = decision.page
        if self.decision and page.period <= self.decision.page.period:
            return
        commit = self._context.notary.open_certificate(decision.commits, Commit)
        if commit and commit.value.digest == first_page_digest(page):
            self._change(in_force=page.kinds, decision=decision)

    def _has_lapsed(self, order: Order, settled: int) -> bool:
        return self.decision is not None and order.period < settled

    def _change(self, **changes: object) -> None:
        self._state = replace(self._state, **changes)
        self._context.outbox.put(LASTING, FIELD, encode(self._state))
