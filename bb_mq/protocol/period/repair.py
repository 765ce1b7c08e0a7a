"""Making up for lost messages in one period: missed endorsements, and batches that we lack."""

from collections.abc import Container
from itertools import islice, takewhile

from bb_mq.errors import Invalid
from bb_mq.limits import MAX_EVIDENCE_BYTES, MAX_LIST_ENTRIES, MAX_TRANSFER_BYTES
from bb_mq.protocol.context import Context
from bb_mq.protocol.outbox import Transfer
from bb_mq.protocol.period.period import Period
from bb_mq.protocol.period.sources import SourcePicker
from bb_mq.protocol.wire.batch import Listing, open_batch
from bb_mq.protocol.wire.messages import (
    Batches,
    Endorsement,
    Endorsements,
    Signed,
    WantBatches,
    WantEndorsements,
)


class Repair:
    def __init__(self, context: Context, period: Period) -> None:
        self._context, self._period = context, period
        self._announced = [0] * context.n
        self._sources = SourcePicker(context, first=(context.me + 1) % context.n)

    def has_all_from(self, peer: int) -> bool:
        """Whether we hold as many of its endorsements as its last heartbeat announced."""
        return self._period.numbering.received[peer] >= self._announced[peer]

    def on_count(self, peer: int, count: int) -> None:
        self._announced[peer] = count
        if not self.has_all_from(peer):
            want = WantEndorsements(self._period.number, self._period.numbering.received[peer])
            self._context.outbox.send(peer, want)

    def on_want_endorsements(self, peer: int, want: WantEndorsements) -> None:
        own = self._period.numbering.by_signer[self._context.me]
        chosen: list[Signed] = []
        size_bytes = 0
        for number in range(want.start, want.start + MAX_LIST_ENTRIES):
            if number not in own or size_bytes > MAX_EVIDENCE_BYTES:
                break
            chosen.append(own[number])
            size_bytes += len(own[number].payload)
        self._context.charge(peer, size_bytes)
        self._context.outbox.send(peer, Endorsements(want.period, tuple(chosen)))

    def on_endorsements(self, peer: int, answer: Endorsements) -> None:
        period = self._period
        before = period.numbering.received[peer]
        if self.has_all_from(peer):
            return
        for signed in answer.endorsements:
            each = self._context.notary.open(signed, Endorsement)
            if not each or each.body.period != period.number:
                break
            period.offer(each)
        if period.numbering.received[peer] > before:
            self.on_count(peer, self._announced[peer])

    def fetch_batches(self, queued: Container[bytes], urgent: bool) -> None:
        """Ask for the certified batches that we lack, but for those in our own queue of posts.

        Unless `urgent`, first give the poster's own copy time to arrive.
        """
        context, period = self._context, self._period
        if not period.batches.missing or not self._sources.is_free():
            return
        latest = context.now - (0 if urgent else context.timing.fetch_seconds)
        overdue = takewhile(
            lambda name: period.batches.missing[name] <= latest, period.batches.missing
        )
        if names := tuple(islice((n for n in overdue if n not in queued), MAX_LIST_ENTRIES)):
            source = self._sources.choose(list(period.tallies.endorsers(names[0])))
            context.outbox.send(source, WantBatches(period.number, names))

    def on_want_batches(self, peer: int, want: WantBatches) -> None:
        chosen: list[tuple[bytes, Listing]] = []
        size_bytes = 0
        for name in want.names:
            if listing := self._period.batches.listings.get(name):
                weight_bytes = listing.weight_bytes()
                if chosen and size_bytes + weight_bytes > MAX_TRANSFER_BYTES:
                    break
                chosen.append((name, listing))
                size_bytes += weight_bytes
        self._context.charge(peer, size_bytes)
        if chosen:
            self._context.outbox.output.transfers.append(Transfer(peer, want.period, chosen))

    def on_batches(self, answer: Batches) -> None:
        """Its t endorsements are reason enough to take a batch, even if we list no such poster."""
        period = self._period
        for raw in answer.batches if period.batches.missing else ():
            try:
                batch = open_batch(self._context.manifest, period.number, raw, certified=True)
            except Invalid:
                return
            if batch.name in period.batches.missing:
                period.add_batch(batch)
                self._sources.answered()
