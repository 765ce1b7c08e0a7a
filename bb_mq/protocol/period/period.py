"""One unpublished period as a peer holds it. Each of its parts has a file beside this one.

This class keeps the parts in step: a batch or an endorsement that is added here is stored, counted
and locked together.
"""

from collections.abc import Iterable, Mapping, Sequence

from bb_mq.protocol.context import Context
from bb_mq.protocol.period.batches import StoredBatches
from bb_mq.protocol.period.locks import Locks, Lookup
from bb_mq.protocol.period.numbering import Numbering
from bb_mq.protocol.period.quota import Quota
from bb_mq.protocol.period.tallies import Tallies
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import Batch
from bb_mq.protocol.wire.messages import Endorsement, Row, Signed, decoder, encode
from bb_mq.protocol.wire.statements import Verified, already_verified

_ENDORSEMENT = b"endorsement:"
_decode_signed = decoder(Signed)


class Period:
    def __init__(self, context: Context, number: int, stored: Mapping[bytes, bytes]) -> None:
        self._context = context
        self.number = number
        self.batches = StoredBatches(context.outbox, number, stored)
        self.tallies = Tallies(context.t)
        self.numbering = Numbering(context, number, stored)
        self.locks = Locks(context.manifest.rules)
        self.quota = Quota(context.n)
        self.frozen = False  # once our record is fixed, we give no more shares
        self.completed: list[bytes] = []  # stored batches that have just become wholly certified
        for field, value in stored.items():
            if field.startswith(_ENDORSEMENT):
                signed = _decode_signed(value)
                context.notary.note_stamp(signed)
                self._count(already_verified(signed))

    def is_backed(self, name: bytes) -> bool:
        """Whether some honest peer holds this batch."""
        return name in self.batches.listings or len(self.tallies.endorsers(name)) > self._context.f

    def add_batch(self, batch: Batch, accepted: int = 0, lookup: Lookup | None = None) -> None:
        """Store a batch. Lock the items that we accept, and those that are certified already."""
        self.batches.add(batch)
        self.quota.refund(batch.name)
        mask = accepted | self.tallies.certified(batch.name)
        self.locks.add(batch.name, batch.listing, mask, lookup)

    def endorse(self, rows: Sequence[Row]) -> Signed:
        """Sign and store our own next endorsement."""
        context = self._context
        number = self.numbering.received[context.me]
        own = context.notary.sign(Endorsement(self.number, number, tuple(rows)))
        self._keep(own)
        context.outbox.flush()
        return own.signed

    def offer(self, endorsement: Verified[Endorsement]) -> None:
        """Take an endorsement that its signer sent, if that is within the signer's quota."""
        signer, names = endorsement.signer, [name for name, _ in endorsement.body.rows]
        self._report_conflict(endorsement)
        if endorsement.body.number in self.numbering.by_signer[signer]:
            return
        if any(signer in self.tallies.endorsers(name) for name in names):
            return  # an honest peer endorses a batch once
        if self.quota.has_room(signer) or all(map(self.is_backed, names)):
            self._keep(endorsement)

    def pass_over(self, signed: Signed, body: Endorsement) -> bool:
        """Count off a peer's next endorsement, unchecked, if all its items are certified already.

        It is credited with no item, and is never shown as evidence for one. The store's budget
        does not see it, so it must not be padded.
        """
        signer = signed.signer
        if body.number != self.numbering.received[signer] or len(dict(body.rows)) < len(body.rows):
            return False
        for name, mask in body.rows:
            tally = self.tallies.get(name)
            if not (tally and tally.certified) or signer in tally.endorsed:
                return False
            if masks.unpack(mask) & ~tally.certified or mask.endswith(b"\0"):
                return False
        for name, _ in body.rows:
            self.tallies[name].endorsed[signer] = 0
        self.numbering.add(signed, body.number)
        self.numbering.save_count(signer)
        self._context.notary.save_stamp(signed)
        return True

    def weigh(self, statements: Iterable[Signed]) -> bool:
        """Take those endorsements that together certify something new. True if any did."""
        offers: dict[bytes, list[tuple[Verified[Endorsement], int]]] = {}
        for signed in statements:
            each = self._context.notary.open(signed, Endorsement)
            if each and each.body.period == self.number:
                self._report_conflict(each)
                for name, mask in each.body.rows:
                    offers.setdefault(name, []).append((each, masks.unpack(mask)))
        helped = False
        for name, offered in offers.items():
            endorsed = dict(self.tallies.endorsers(name))
            for each, bits in offered:
                endorsed[each.signer] = endorsed.get(each.signer, 0) | bits
            reached = masks.in_at_least(self._context.t, endorsed.values())
            gained = self.tallies.uncertified(name, reached)
            for each, bits in offered:
                if bits & gained & ~self.tallies.endorsers(name).get(each.signer, 0):
                    self._keep(each)
                    helped = True
        return helped

    def _report_conflict(self, endorsement: Verified[Endorsement]) -> None:
        known = self.numbering.by_signer[endorsement.signer].get(endorsement.body.number)
        notary, signed = self._context.notary, endorsement.signed
        # The known one may have been passed over unchecked, and an accusation must be a proof.
        if known and known.payload != signed.payload and notary.open(known, Endorsement):
            notary.accuse("conflicting endorsements", known, signed)

    def _keep(self, endorsement: Verified[Endorsement]) -> None:
        signed = endorsement.signed
        self._context.outbox.put_later(self.number, _ENDORSEMENT + signed.signature, encode(signed))
        self._count(endorsement)

    def _count(self, endorsement: Verified[Endorsement]) -> None:
        context, signed = self._context, endorsement.signed
        self.numbering.add(signed, endorsement.body.number)
        for name, packed in endorsement.body.rows:
            mask, listing = masks.unpack(packed), self.batches.listings.get(name)
            certified = self.tallies.add(signed, name, mask)
            if self.is_backed(name):
                self.quota.refund(name)
            else:
                self.quota.charge(signed.signer, name)
            if listing and signed.signer == context.me:
                self.locks.add(name, listing, mask)
            if certified and listing:
                self.locks.add(name, listing, certified)
                if self.tallies.certified(name) == masks.full(listing.size):
                    self.completed.append(name)
            elif certified:
                self.batches.missing.setdefault(name, context.now)
