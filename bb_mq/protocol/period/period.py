"""One unpublished period as a peer holds it: batches, endorsements, and the locks on their keys.

An item is *certified* once it has t endorsements in one period.
"""

from collections.abc import Iterable, Mapping, Sequence

from bb_mq.limits import MAX_EVIDENCE_BYTES, MAX_LIST_ENTRIES, MAX_UNBACKED_ROWS
from bb_mq.protocol.context import Context
from bb_mq.protocol.notary import Verified, already_verified
from bb_mq.protocol.outbox import Caller
from bb_mq.protocol.period.index import Found, KeyIndex
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import Batch, Listing, decode_listing, key_hashes
from bb_mq.protocol.wire.messages import Endorsement, Row, Signed, decoder, encode

LISTING, _ENDORSEMENT, _DENIED, _RECEIVED = b"batch:", b"endorsement:", b"denied:", b"received:"
_decode_signed = decoder(Signed)


class Tally:
    """All that is known of one batch. `listing` is None until the batch itself arrives."""

    __slots__ = ("backed", "certified", "endorsed", "listing", "locked", "support", "waiter")

    def __init__(self) -> None:
        self.listing: Listing | None = None
        self.endorsed: dict[int, int] = {}  # a mask for each peer
        self.support: list[tuple[Signed, int]] = []  # each endorsement, with its mask
        self.certified = 0
        self.locked = 0
        self.backed = False  # some honest peer holds the batch
        self.waiter: tuple[Caller, float] | None = None  # for a share on all of it, since when


class Period:
    def __init__(self, context: Context, number: int, stored: Mapping[bytes, bytes]) -> None:
        self._context = context
        self.number = number
        self.tallies: dict[bytes, Tally] = {}
        self.locks = KeyIndex(context.manifest.rules)
        self.denied: set[bytes] = set()  # names of posts by unlisted posters
        self.frozen = False  # the record is fixed, so no more shares
        self.lacking: dict[bytes, float] = {}  # certified batches that we do not hold, since when
        self.ripe: list[bytes] = []  # newly certified in full, and waited for
        self.numbered: list[dict[int, Signed]] = [{} for _ in range(context.n)]
        self.received = [0] * context.n  # from each peer, how many endorsements without a gap
        self._unbacked_rows = [0] * context.n
        self._load(stored)

    def hold(self, batch: Batch) -> Tally:
        """Store a batch, once."""
        tally = self._tally(batch.name)
        if tally.listing is None:
            self._context.outbox.put(self.number, LISTING + batch.name, encode(batch.listing))
            self._context.outbox.put_bodies(self.number, batch.name, batch.bodies)
            self._list(batch.name, batch.listing)
        return tally

    def deny(self, name: bytes) -> None:
        self.denied.add(name)
        self._context.outbox.put(self.number, _DENIED + name, b"")

    def lock(
        self, name: bytes, mask: int, looked_up: tuple[list[int], Found] | None = None
    ) -> None:
        """Refuse, from now on, whatever clashes with these items.

        Locks are not stored: they follow from the stored batches and endorsements.
        """
        tally = self.tallies[name]
        if tally.listing and (new := mask & ~tally.locked):
            tally.locked |= new
            entries = tally.listing.entries()
            if looked_up is None:
                hashes = key_hashes(entries.all())
                looked_up = hashes, self.locks.find(hashes)
            self.locks.add(entries, looked_up[0], masks.positions(new), looked_up[1], name)

    def endorse(self, rows: Sequence[Row]) -> Signed:
        context = self._context
        own = context.notary.sign(Endorsement(self.number, self.received[context.me], tuple(rows)))
        self._keep(own)
        context.outbox.settle()
        return own.signed

    def offer(self, endorsement: Verified[Endorsement]) -> None:
        """Take an endorsement on its signer's word, unless a liar could go on so for ever."""
        signer = endorsement.signer
        if self._is_known(endorsement):
            return
        tallies = [self.tallies.get(name) for name, _ in endorsement.body.rows]
        if any(tally and signer in tally.endorsed for tally in tallies):
            return  # an honest peer endorses a batch once
        if self._unbacked_rows[signer] < MAX_UNBACKED_ROWS or all(t and t.backed for t in tallies):
            self._keep(endorsement)

    def pass_over(self, signed: Signed, body: Endorsement) -> bool:
        """Count off a peer's next endorsement, unchecked, if all its items are certified already.

        It is credited with no item, and is never shown as evidence for one. The store's budget
        does not see it, so it must not be padded.
        """
        signer = signed.signer
        if body.number != self.received[signer] or len(dict(body.rows)) < len(body.rows):
            return False
        for name, mask in body.rows:
            tally = self.tallies.get(name)
            if not (tally and tally.certified) or signer in tally.endorsed:
                return False
            if masks.unpack(mask) & ~tally.certified or mask.endswith(b"\0"):
                return False
        for name, _ in body.rows:
            self.tallies[name].endorsed[signer] = 0
        self._number(signed, body.number)
        count = self.received[signer].to_bytes(8)
        self._context.outbox.put_later(self.number, _RECEIVED + bytes([signer]), count)
        self._context.notary.save_stamp(signed)
        return True

    def weigh(self, statements: Iterable[Signed]) -> bool:
        """Take those endorsements that together certify something new. True if any did."""
        offers: dict[bytes, list[tuple[Verified[Endorsement], int]]] = {}
        for signed in statements:
            each = self._context.notary.open(signed, Endorsement)
            if each and each.body.period == self.number:
                self._is_known(each)
                for name, mask in each.body.rows:
                    offers.setdefault(name, []).append((each, masks.unpack(mask)))
        helped = False
        for name, offered in offers.items():
            tally = self.tallies.get(name) or Tally()
            endorsed = dict(tally.endorsed)
            for each, bits in offered:
                endorsed[each.signer] = endorsed.get(each.signer, 0) | bits
            gained = masks.in_at_least(self._context.t, endorsed.values()) & ~tally.certified
            for each, bits in offered:
                if gained and bits & gained & ~self._tally(name).endorsed.get(each.signer, 0):
                    self._keep(each)
                    helped = True
        return helped

    def uncertified(self, name: bytes, mask: int) -> int:
        tally = self.tallies.get(name)
        return mask & ~tally.certified if tally else mask

    def evidence(self, rows: Iterable[Row]) -> tuple[Signed, ...]:
        """Endorsements that certify these items, or as many of the first as fit one message."""
        chosen: dict[Signed, None] = {}
        size_bytes = 0
        for name, mask in rows:
            tally = self.tallies.get(name) or Tally()
            unproven = masks.unpack(mask) & tally.certified
            while unproven:
                item, proven = unproven & -unproven, unproven
                by_signer = {s.signer: (s, bits) for s, bits in tally.support if bits & item}
                for signed, bits in list(by_signer.values())[: self._context.t]:
                    proven &= bits
                    size_bytes += 0 if signed in chosen else len(signed.payload)
                    chosen[signed] = None
                unproven &= ~proven
                if (
                    size_bytes > MAX_EVIDENCE_BYTES
                    or len(chosen) + self._context.t > MAX_LIST_ENTRIES
                ):
                    return tuple(chosen)
        return tuple(chosen)

    def _is_known(self, endorsement: Verified[Endorsement]) -> bool:
        known = self.numbered[endorsement.signer].get(endorsement.body.number)
        notary, signed = self._context.notary, endorsement.signed
        # The known one may have been passed over, and an accusation must be a proof.
        if known and known.payload != signed.payload and notary.open(known, Endorsement):
            notary.accuse("conflicting endorsements", known, signed)
        return known is not None

    def _keep(self, endorsement: Verified[Endorsement]) -> None:
        signed = endorsement.signed
        self._context.outbox.put_later(self.number, _ENDORSEMENT + signed.signature, encode(signed))
        self._count(endorsement)

    def _number(self, signed: Signed, number: int) -> None:
        signer = signed.signer
        self.numbered[signer].setdefault(number, signed)
        while self.received[signer] in self.numbered[signer]:
            self.received[signer] += 1

    def _count(self, endorsement: Verified[Endorsement]) -> None:
        context, signer = self._context, endorsement.signer
        self._number(endorsement.signed, endorsement.body.number)
        for name, mask in endorsement.body.rows:
            tally, bits = self._tally(name), masks.unpack(mask)
            if not tally.backed and signer not in tally.endorsed:
                self._unbacked_rows[signer] += 1
            tally.endorsed[signer] = tally.endorsed.get(signer, 0) | bits
            tally.support.append((endorsement.signed, bits))
            if len(tally.endorsed) > context.f:
                self._back(tally)
            if signer == context.me:
                self.lock(name, bits)
            if bits & ~tally.certified:
                self._certify(name, tally, masks.in_at_least(context.t, tally.endorsed.values()))

    def _certify(self, name: bytes, tally: Tally, certified: int) -> None:
        if certified == tally.certified:
            return
        tally.certified = certified
        self.lock(name, certified)
        if tally.listing is None:
            self.lacking.setdefault(name, self._context.now)
        elif tally.waiter and certified == masks.full(tally.listing.size):
            self.ripe.append(name)

    def _list(self, name: bytes, listing: Listing) -> None:
        tally = self._tally(name)
        tally.listing = listing
        self._back(tally)
        self.lacking.pop(name, None)

    def _back(self, tally: Tally) -> None:
        if not tally.backed:
            tally.backed = True
            for signer in tally.endorsed:
                self._unbacked_rows[signer] -= 1

    def _tally(self, name: bytes) -> Tally:
        return self.tallies.get(name) or self.tallies.setdefault(name, Tally())

    def _load(self, stored: Mapping[bytes, bytes]) -> None:
        for field, value in stored.items():
            if field.startswith(LISTING):
                self._list(field.removeprefix(LISTING), decode_listing(value))
            elif field.startswith(_DENIED):
                self.denied.add(field.removeprefix(_DENIED))
            elif field.startswith(_RECEIVED):
                self.received[field[-1]] = int.from_bytes(value)
        for field, value in stored.items():
            if field.startswith(_ENDORSEMENT):
                signed = _decode_signed(value)
                self._context.notary.note_stamp(signed)
                self._count(already_verified(signed))
