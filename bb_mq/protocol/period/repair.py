"""Making up for lost messages in one period: asking for what we lack, and answering the others.

An answer is bounded, and its asker is charged for the work of making it, even if it is empty.
"""

from collections.abc import Container
from itertools import islice, takewhile

from bb_mq.errors import Invalid
from bb_mq.limits import (
    MAX_EVIDENCE_BYTES,
    MAX_LIST_ENTRIES,
    MAX_TRANSFER_BYTES,
    MAX_TRANSFER_ITEMS,
)
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import BYTE_SECONDS, MESSAGE_SECONDS, ROW_SECONDS
from bb_mq.protocol.outbox import Transfer
from bb_mq.protocol.period.door import Door
from bb_mq.protocol.period.period import Period
from bb_mq.protocol.period.sources import SourcePicker
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import Listing, open_batch
from bb_mq.protocol.wire.messages import (
    Batches,
    Endorsements,
    Evidence,
    Signed,
    WantBatches,
    WantEndorsements,
    WantEvidence,
)


class Repair:
    def __init__(self, context: Context, period: Period, door: Door) -> None:
        self._context, self._period, self._door = context, period, door
        self.has_seen_contest = False
        self._announced = [0] * context.n
        self._batch_sources = SourcePicker(context, first=(context.me + 1) % context.n)
        self._evidence_sources = SourcePicker(context)
        self._unproven: dict[bytes, int] = {}  # the items whose evidence we last asked for

    # Gaps in a peer's endorsements

    def has_all_from(self, peer: int) -> bool:
        """Whether we hold as many of its endorsements as its last heartbeat announced."""
        return self._period.numbering.received[peer] >= self._announced[peer]

    def on_count(self, peer: int, count: int) -> None:
        self._announced[peer] = count
        if not self.has_all_from(peer) and self._period.quota.has_room(peer):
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
        self._context.meter.spend(len(chosen) * ROW_SECONDS + size_bytes * BYTE_SECONDS)
        self._context.outbox.send(peer, Endorsements(want.period, tuple(chosen)))

    def on_endorsements(self, peer: int, answer: Endorsements) -> None:
        before = self._period.numbering.received[peer]
        for signed in answer.endorsements:
            if self.has_all_from(peer) or not self._context.meter.has_room():
                break
            self._door.offer(peer, signed)
        if self._period.numbering.received[peer] > before:
            self.on_count(peer, self._announced[peer])

    # Certificates that a third peer completed

    def seek_certificates(self) -> None:
        """Ask whether items that we did not endorse, but f + 1 others did, are certified elsewhere.

        Their last endorser may have gone down, or may have told only some of us. It matters only
        if we hold a stray lock against such an item, so we ask only once we have seen a contest.
        """
        context, tallies = self._context, self._period.tallies
        if not (self.has_seen_contest and self._evidence_sources.is_free()):
            return
        self._unproven = tallies.nearly_certified(context.me, MAX_LIST_ENTRIES)
        if rows := tuple((name, masks.pack(mask)) for name, mask in self._unproven.items()):
            source = self._evidence_sources.choose(list(tallies.endorsers(rows[0][0])))
            context.outbox.send(source, WantEvidence(self._period.number, rows))

    def on_want_evidence(self, peer: int, want: WantEvidence) -> None:
        endorsements, steps = self._period.tallies.evidence(masks.by_name(want.rows))
        size_bytes = sum(len(signed.payload) for signed in endorsements)
        rows = 2 * (len(want.rows) + steps)
        self._context.meter.spend(rows * ROW_SECONDS + size_bytes * BYTE_SECONDS)
        if endorsements:
            self._context.outbox.send(peer, Evidence(want.period, endorsements))

    def on_evidence(self, answer: Evidence) -> None:
        """No receipt depends on our knowing these certificates, so they bring in no excess."""
        if self._unproven:
            self._door.evidence(answer.endorsements, self._unproven, limit_bytes=0)

    # Batches

    def fetch_batches(self, queued: Container[bytes], urgent: bool) -> None:
        """Ask for the certified batches that we lack, but for those in our own queue of posts.

        Unless `urgent`, first give the poster's own copy time to arrive.
        """
        context, missing = self._context, self._period.batches.missing
        if not missing or not self._batch_sources.is_free():
            return
        latest = context.now - (0 if urgent else context.timing.fetch_seconds)
        overdue = takewhile(lambda name: missing[name] <= latest, missing)
        if names := tuple(islice((n for n in overdue if n not in queued), MAX_LIST_ENTRIES)):
            source = self._batch_sources.choose(list(self._period.tallies.endorsers(names[0])))
            context.outbox.send(source, WantBatches(self._period.number, names))

    def on_want_batches(self, peer: int, want: WantBatches) -> None:
        chosen: list[tuple[bytes, Listing]] = []
        batches, size_bytes, items = self._period.batches, 0, 0
        for name in dict.fromkeys(want.names):
            if name not in batches.missing and (listing := batches.listings.get(name)):
                weight_bytes = listing.weight_bytes()
                if chosen and (
                    size_bytes + weight_bytes > MAX_TRANSFER_BYTES or items >= MAX_TRANSFER_ITEMS
                ):
                    break
                chosen.append((name, listing))
                size_bytes, items = size_bytes + weight_bytes, items + listing.size
        rows = len(want.names) + items  # each item is checked against its hash
        work_seconds = len(chosen) * MESSAGE_SECONDS + rows * ROW_SECONDS
        self._context.meter.spend(work_seconds + 2 * size_bytes * BYTE_SECONDS)
        if chosen:
            self._context.outbox.output.transfers.append(Transfer(peer, want.period, chosen))

    def on_batches(self, answer: Batches) -> None:
        """Its t endorsements are reason enough to take a batch, even if we list no such poster.

        A batch's name is known only once it is hashed. One that we did not lack is charged for.
        """
        period, meter, items = self._period, self._context.meter, 0
        for raw in answer.batches:
            if not (period.batches.missing and meter.has_room() and items < MAX_TRANSFER_ITEMS):
                return
            size, size_bytes = len(raw.lengths) // 4, len(raw.labels) + len(raw.bodies)
            items += size
            work_seconds = MESSAGE_SECONDS + 4 * size * ROW_SECONDS + 3 * size_bytes * BYTE_SECONDS
            meter.spend(work_seconds)
            try:
                batch = open_batch(self._context.manifest, period.number, raw, certified=True)
            except Invalid:
                return
            if batch.name in period.batches.missing:
                period.add_batch(batch)
                meter.refund(work_seconds)
                self._batch_sources.answered()
