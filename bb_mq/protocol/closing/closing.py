"""A sealed period on its way to the publisher: freeze, agree, and gather what was decided."""

from collections.abc import Mapping

from bb_mq.protocol.closing.agreement import Agreement
from bb_mq.protocol.closing.publishing import Build
from bb_mq.protocol.closing.records import Records
from bb_mq.protocol.context import Context
from bb_mq.protocol.period.live import Live
from bb_mq.protocol.wire.messages import Evidence


class Closing:
    def __init__(self, context: Context, live: Live, stored: Mapping[bytes, bytes]) -> None:
        self._context, self._repair, self.period = context, live.repair, live.period
        self.records = Records(context, live, stored)
        self.agreement = Agreement(context, live.period, self.records, stored)
        # The peers that have sealed this period too, and so will endorse nothing more in it.
        self.sealed_peers: set[int] = set()
        self._freeze_by = context.now + context.timing.freeze_seconds
        self._missing: list[bytes] | None = None

    def step(self, final: bool) -> Build | None:
        """Return the publisher's job, once the period is decided and we hold all its batches.

        `final` says that we have endorsed nothing after this period, and never will.
        """
        if not self.period.frozen and (self.agreement.decided or self._has_heard_enough()):
            self.agreement.freeze(final)
        self.agreement.step()
        return self._gather()

    def on_evidence(self, evidence: Evidence) -> None:
        agreement = self.agreement
        self.records.on_evidence(evidence, None if agreement.decided else agreement.view)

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
        if self._missing is None:
            records.store(value.digest)
            self._missing = [
                n for n, _ in records.rows(value.digest) if n in self.period.batches.missing
            ]
        while self._missing and self._missing[-1] not in self.period.batches.missing:
            self._missing.pop()
        return None if self._missing else Build(self.period.number, value.digest, value.final)
