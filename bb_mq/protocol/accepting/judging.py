"""From a well-formed batch to a verdict on each of its items: screen it, validate it, judge it.

Nothing here is stored or sent. `rounds.py` does that with the result.
"""

from collections.abc import Mapping, Sequence

from bb_mq.protocol.accepting import clashes
from bb_mq.protocol.accepting.clashes import Judgement, Known, Policy
from bb_mq.protocol.accepting.contests import Contests
from bb_mq.protocol.accepting.holdings import Holdings, Published
from bb_mq.protocol.accepting.intake import Intake, Waiting
from bb_mq.protocol.accepting.screening import Findings, Screening
from bb_mq.protocol.accepting.validating import Validating
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import JUDGEMENT_SECONDS
from bb_mq.protocol.orders.orders import Orders
from bb_mq.protocol.period.live import Live
from bb_mq.protocol.period.locks import Lookup
from bb_mq.protocol.refusal import CLASH
from bb_mq.protocol.wire.batch import Batch, key_hashes


class Judging:
    def __init__(
        self,
        context: Context,
        orders: Orders,
        intake: Intake,
        live: Mapping[int, Live],
        published: Published,
    ) -> None:
        self._context, self._orders, self._intake = context, orders, intake
        self._holdings = Holdings(published, live)
        self.contests = Contests()
        self.validating = Validating(context)

    def screen(self, waiting: Waiting, batch: Batch) -> Findings | None:
        """Go on with the admission rules. None if the batch is now queued again, or parked."""
        poster, period = waiting.caller.link_key, waiting.post.period
        screening = waiting.screening or Screening(self._context, period, batch, waiting.receipts)
        waiting = waiting._replace(screening=screening)
        self._intake.charge_screening(poster, screening.advance())
        if not screening.is_done:
            self._intake.put_back(waiting)
            return None
        if screening.to_validate:
            positions, screening.to_validate = self._worth_validating(waiting, screening), []
            if self.validating.park(waiting, screening, positions):
                return None
        return screening.findings

    def judge(
        self, poster: bytes, period: int, entries: Sequence[bytes], findings: Findings | None
    ) -> tuple[Judgement, Lookup]:
        hashes = key_hashes(entries)
        held, published, locked = self._holdings.find(entries, hashes, period)
        known = Known(held, self.contests.among(hashes, period), published)
        rules, listed = self._context.manifest.rules, self._context.posters.get(poster)
        policy = Policy(
            listed.kinds if listed else frozenset(),
            frozenset(self._orders.kinds.only or rules.kinds),
            self._orders.ending.stopped,
        )
        return clashes.judge(rules, policy, entries, hashes, known, findings), (hashes, locked)

    def _worth_validating(self, waiting: Waiting, screening: Screening) -> list[int]:
        """Not an item that is published or locked, since an honest peer has validated that.

        Nor one that is refused whatever its validator says. Such a one is left undecided, in case
        the reason has passed when the batch is judged.
        """
        poster, period = waiting.caller.link_key, waiting.post.period
        entries, findings = screening.batch.entries, screening.findings
        judgement, (hashes, _) = self.judge(poster, period, entries, findings)
        self._intake.charge(poster, judgement.examined * JUDGEMENT_SECONDS)
        held, published, _ = self._holdings.find(entries, hashes, period)
        admitted = {each.entry for on_key in held.values() for each in on_key}.union(published)
        positions = [p for p in screening.to_validate if entries[p] not in admitted]
        needless = {
            each.position for each in judgement.refusals if each.cause != CLASH or each.firm
        }
        findings.undecided.update(needless.intersection(positions))
        return [position for position in positions if position not in findings.undecided]
