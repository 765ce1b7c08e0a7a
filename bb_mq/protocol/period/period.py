"""One unpublished period as a peer holds it. Each of its parts has a file beside this one.

This class keeps the parts in step: a batch or an endorsement that is added here is stored, counted
and locked together.
"""

from collections.abc import Container, Mapping, Sequence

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
        self.tallies = Tallies(context.t, context.f)
        self.numbering = Numbering(context, number, stored)
        self.locks = Locks(context.manifest.rules)
        self.quota = Quota(context)
        self.frozen = False  # once our record is fixed, we give no more shares
        self.completed: list[bytes] = []  # stored batches that have just become wholly certified
        self._load(stored)

    def is_backed(self, name: bytes) -> bool:
        """Whether some honest peer holds this batch."""
        return name in self.batches.listings or len(self.tallies.endorsers(name)) > self._context.f

    def add_batch(
        self,
        batch: Batch,
        accepted: int = 0,
        lookup: Lookup | None = None,
        poster: bytes | None = None,
    ) -> None:
        """Store a batch. Lock the items that we accept, and those that are certified already."""
        self.batches.add(batch, poster)
        self.quota.refund(batch.name)
        mask = accepted | self.tallies.certified(batch.name)
        self.locks.add(batch.name, batch.listing, mask, lookup)

    def lose_bodies(self, name: bytes) -> bool:
        """Have a stored batch fetched again. True if that is news.

        One with no certified item is left as it is: nobody needs it yet, and nobody else may have
        it. Should it be published after all, the damage is found again.
        """
        context, missing = self._context, self.batches.missing
        if name in missing or not (self.tallies.certified(name) and context.others):
            return False
        missing[name] = context.now
        return True

    def endorse(self, rows: Sequence[Row]) -> Signed:
        """Sign and store our own next endorsement."""
        context = self._context
        number = self.numbering.received[context.me]
        own = context.notary.sign(Endorsement(self.number, number, tuple(rows)))
        self.keep(own)
        context.outbox.flush()
        return own.signed

    def keep(self, endorsement: Verified[Endorsement], exempt: Container[bytes] = ()) -> None:
        """Store and count an endorsement of our own, or one that `door.py` has let in.

        `exempt` names the batches that count whatever the quota: it completes their certificates.
        """
        signed = endorsement.signed
        self._context.outbox.put_later(self.number, _ENDORSEMENT + signed.signature, encode(signed))
        self._count(endorsement, exempt)

    def count_off(self, signed: Signed, body: Endorsement) -> None:
        """Note that a late endorsement has come. It is not stored, and is evidence for nothing."""
        for name, _ in body.rows:
            self.tallies[name].endorsed[signed.signer] = 0
        self.numbering.add(signed, body.number)
        self.numbering.save_count(signed.signer)
        self._context.notary.save_stamp(signed)

    def _count(self, endorsement: Verified[Endorsement], exempt: Container[bytes]) -> None:
        """Rows past the signer's quota are left out, but for those of the `exempt` batches."""
        context, signed = self._context, endorsement.signed
        self.numbering.add(signed, endorsement.body.number)
        has_room = self.quota.has_room(signed.signer)
        for name, mask in masks.by_name(endorsement.body.rows).items():
            listing = self.batches.listings.get(name)
            if not (listing or has_room or name in exempt or self.is_backed(name)):
                continue
            certified = self.tallies.add(signed, name, mask)
            if not listing:
                self._charge_unless_backed(signed.signer, name)
            if listing and signed.signer == context.me:
                self.locks.add(name, listing, mask)
            if certified and listing:
                self.locks.add(name, listing, certified)
                if self.tallies.certified(name) == masks.full(listing.size):
                    self.completed.append(name)
            elif certified:
                self.batches.missing.setdefault(name, context.now)

    def _charge_unless_backed(self, signer: int, name: bytes) -> None:
        if self.is_backed(name):
            self.quota.refund(name)
        else:
            self.quota.charge(signer, name)

    def _load(self, stored: Mapping[bytes, bytes]) -> None:
        endorsements = [
            already_verified(_decode_signed(value))
            for field, value in stored.items()
            if field.startswith(_ENDORSEMENT)
        ]
        # They come in any order, so first find the batches that they will turn out to back.
        signers: dict[bytes, int] = {}
        for each in endorsements:
            for name, _ in each.body.rows:
                signers[name] = signers.get(name, 0) | 1 << each.signer
        backed = {name for name, peers in signers.items() if peers.bit_count() > self._context.f}
        for each in endorsements:
            self._context.notary.note_stamp(each.signed)
            self._count(each, backed)
