"""A sealed period on its way to the publisher: freeze, agree, and gather what was decided."""

from collections.abc import Mapping
from math import inf

from bb_mq.limits import MAX_EXCESS_BYTES
from bb_mq.protocol.closing.agreement import Agreement
from bb_mq.protocol.closing.publishing import Build
from bb_mq.protocol.closing.records import Records
from bb_mq.protocol.context import Context
from bb_mq.protocol.orders.orders import Orders
from bb_mq.protocol.period.live import Live
from bb_mq.protocol.wire.messages import Evidence, KindsDecision, KindsPage, Value

_MAX_DOUBLINGS = 20


class Closing:
    def __init__(
        self, context: Context, orders: Orders, live: Live, stored: Mapping[bytes, bytes]
    ) -> None:
        self._context, self._orders = context, orders
        self._repair, self.period = live.repair, live.period
        self.records = Records(context, live, stored)
        self.agreement = Agreement(context, live.period, self.records, stored)
        # The peers that have sealed this period too, and so will endorse nothing more in it.
        self.sealed_peers: set[int] = set()
        self._freeze_by = context.now + context.timing.freeze_seconds
        self._holds_decided_record = False
        self._missing: list[bytes] = []  # its batches that we have yet to fetch

    def may_be_final(self, endorsed_after: bool) -> bool:
        """Whether this period may be the last, with our support. If so, we must endorse nothing.

        `endorsed_after` says that we have endorsed in the next period already.
        """
        if value := self.agreement.decided or self.agreement.record:
            return value.final
        return not endorsed_after and self._orders.ending.is_ordered(self.period.number)

    def may_hand_over(self, endorsed_after: bool) -> bool:
        """Likewise for a handover. Whether a decision carries one shows only in its record."""
        if self._holds_decided_record:
            return self._orders.handover.is_decided
        if record := self.agreement.record:
            return self.records.handover(record.digest) is not None
        return not endorsed_after and self._orders.hands_over(self.period.number)

    def kinds_in_doubt(self) -> frozenset[str]:
        """The kinds whose posts must wait, until we know what was decided about them."""
        if self._holds_decided_record:
            return frozenset()
        return self._orders.kinds.in_doubt(self.period.number)

    def step(self, endorsed_after: bool) -> Build | None:
        """Return the publisher's job, once the period is decided and we hold all its batches."""
        agreement = self.agreement
        if not self.period.frozen and (agreement.decided or self._has_heard_enough()):
            digest = self.records.own(self._orders.to_carry(self.period.number, endorsed_after))
            agreement.freeze(Value(digest, self.may_be_final(endorsed_after)))
        agreement.step()
        if agreement.decided and agreement.decided.final:
            self._orders.ending.stop()
        return self._gather()

    def on_evidence(self, evidence: Evidence) -> None:
        """The limit on excess doubles with each view, so an honest record gets through at last."""
        limit_bytes = MAX_EXCESS_BYTES << min(self.agreement.view, _MAX_DOUBLINGS)
        self.records.on_evidence(evidence, inf if self.agreement.decided else limit_bytes)

    def _has_heard_enough(self) -> bool:
        # Safety does not need this wait. It makes equal records likely, so that view 0 succeeds.
        return self._context.now >= self._freeze_by or all(
            peer in self.sealed_peers and self._repair.has_all_from(peer)
            for peer in self._context.heard()
        )

    def _gather(self) -> Build | None:
        value, records = self.agreement.decided, self.records
        if value is None or not records.obtain(value.digest):
            return None
        if not self._holds_decided_record:
            self._holds_decided_record = True
            records.store(value.digest)
            if isinstance(page := records.first_pages.get(value.digest), KindsPage):
                self._orders.kinds.on_decision(KindsDecision(page, self.agreement.decision))
            elif page:
                self._orders.handover.is_decided = True
            self._missing = [
                n for n, _ in records.rows(value.digest) if n in self.period.batches.missing
            ]
        while self._missing and self._missing[-1] not in self.period.batches.missing:
            self._missing.pop()
        if self._missing:
            return None
        digest, handover = records.items_digest(value.digest), records.handover(value.digest)
        return Build(self.period.number, digest, value.final, handover)
