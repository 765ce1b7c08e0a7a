"""The one door through which other peers' endorsements come in.

Each passes the same checks: `_read` decodes it and holds it to this period, and `_verify` checks
its signature before any of its items is counted. It also needs a reason to be let in:

    late      Its items are all certified already. It is only counted off, and credited with none.
    ordinary  It is as an honest peer would make it, and within its signer's quota.
    needed    It completes a certificate that a poster has claimed, or that a record holds.

A needed endorsement need not be ordinary, since an honest peer may have counted it, and a receipt
may rest on it. Such *excess* has bounds of its own.
"""

from collections import Counter, deque
from collections.abc import Container, Hashable, Iterable, Mapping
from typing import NamedTuple

from bb_mq.errors import Invalid
from bb_mq.limits import MAX_EARLY_ENDORSEMENTS
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import (
    BYTE_SECONDS,
    LOCK_SECONDS,
    MESSAGE_SECONDS,
    ROW_SECONDS,
    SIGNATURE_SECONDS,
    Purpose,
)
from bb_mq.protocol.period.period import Period
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.messages import Endorsement, Signed, decode_statement
from bb_mq.protocol.wire.statements import Verified

_CONFLICT = "conflicting endorsements"


class _Candidate(NamedTuple):
    """An endorsement of this period, whose signature has not been checked yet."""

    signed: Signed
    body: Endorsement
    rows: dict[bytes, int]
    is_padded: bool  # it repeats a batch, or has a mask that is longer than its items need


class _Allowance(NamedTuple):
    """Excess is let in until each signer's has reached the limit, in this account."""

    account: Hashable
    limit_bytes: float


class Door:
    def __init__(self, context: Context, period: Period) -> None:
        self._context, self._period = context, period
        # By signer: those past its quota, which wait for their batches to reach us.
        self._early: dict[int, deque[_Candidate]] = {}
        self._excess_bytes: Counter[tuple[Hashable, int]] = Counter()  # by account and signer

    def offer(self, peer: int, signed: Signed) -> None:
        """An endorsement that this peer has sent as its own, unasked or to fill a gap."""
        if signed.signer == peer and (new := self._read(signed)):
            self._offer(new)

    def retry(self) -> None:
        """New batches have been stored, so endorsements that came before them may be ordinary."""
        context = self._context
        for signer, early in self._early.items():
            for _ in range(len(early)):
                if context.meter.begin(signer, Purpose.ENDORSEMENTS, context.now):
                    context.meter.spend(_reading_seconds(early[0].body))
                    self._offer(early.popleft())
        context.meter.end()

    def claim(self, poster: bytes, name: bytes, mask: int, statements: Iterable[Signed]) -> None:
        """A poster's proof of some items of a batch.

        An honest poster has one endorsement of the batch from each peer. So one in excess is all
        that each poster may bring, for each batch and signer.
        """
        self._take_needed(statements, {name: mask}, _Allowance((poster, name), limit_bytes=1))

    def evidence(
        self, statements: Iterable[Signed], wanted: Mapping[bytes, int], limit_bytes: float
    ) -> None:
        """A peer's proof of the `wanted` items, for which we have asked.

        `limit_bytes` bounds all the excess of one signer that has come this way.
        """
        self._take_needed(statements, wanted, _Allowance(None, limit_bytes))

    def _read(self, signed: Signed) -> _Candidate | None:
        meter = self._context.meter
        try:
            body = decode_statement(signed.payload)
        except Invalid:
            body = None
        if not isinstance(body, Endorsement):
            meter.spend(SIGNATURE_SECONDS + len(signed.payload) * BYTE_SECONDS)
            return None
        meter.spend(_reading_seconds(body))
        if body.period != self._period.number or signed.signer >= self._context.n:
            return None
        rows = masks.by_name(body.rows)
        is_padded = len(rows) < len(body.rows) or b"\0" in [mask[-1:] for _, mask in body.rows]
        return _Candidate(signed, body, rows, is_padded)

    def _verify(self, new: _Candidate) -> bool:
        """Check the signature. Accuse the signer if it has used this number for another."""
        notary, signed = self._context.notary, new.signed
        if not notary.verify(signed):
            return False
        # The earlier one may have been counted off unchecked, and an accusation must be a proof.
        if (earlier := self._conflict(new)) and notary.verify(earlier):
            notary.accuse(_CONFLICT, earlier, signed)
        return True

    def _offer(self, new: _Candidate) -> None:
        period, signer = self._period, new.signed.signer
        if new.body.number in period.numbering.by_signer[signer]:
            if self._conflict(new):
                self._verify(new)
        elif not self._is_first_and_unpadded(new):
            return
        elif self._is_late(new):
            period.count_off(new.signed, new.body)
            self._context.meter.refund(_reading_seconds(new.body))
        elif not self._is_within_quota(new):
            self._early.setdefault(signer, deque(maxlen=MAX_EARLY_ENDORSEMENTS)).append(new)
        elif self._verify(new):
            self._let_in(new, is_ordinary=True)

    def _take_needed(
        self, statements: Iterable[Signed], wanted: Mapping[bytes, int], allowance: _Allowance
    ) -> None:
        """Let in those that together certify wanted items."""
        tallies, meter = self._period.tallies, self._context.meter
        lacking = {name: tallies.uncertified(name, mask) for name, mask in wanted.items()}
        meter.spend(len(lacking) * ROW_SECONDS)
        candidates = [
            new
            for new in filter(None, map(self._read, statements))
            if self._adds_to(new, lacking) and self._fits(new, allowance) and self._verify(new)
        ]
        gained = self._would_certify(candidates, lacking)
        for new in candidates:
            if self._adds_to(new, gained) and self._fits(new, allowance):
                if not (is_ordinary := self._is_ordinary(new)):
                    signed = new.signed
                    self._excess_bytes[allowance.account, signed.signer] += len(signed.payload)
                    meter.spend(len(new.rows.keys() & gained) * LOCK_SECONDS)
                self._let_in(new, is_ordinary, gained)

    def _let_in(self, new: _Candidate, is_ordinary: bool, certifies: Container[bytes] = ()) -> None:
        signed = new.signed
        if is_ordinary:  # there is one for each batch and signer, so it is free
            checking_seconds = SIGNATURE_SECONDS + len(signed.payload) * BYTE_SECONDS
            self._context.meter.refund(_reading_seconds(new.body) + checking_seconds)
        self._period.keep(Verified(signed.signer, new.body, signed), certifies)

    def _conflict(self, new: _Candidate) -> Signed | None:
        """Another endorsement with the same signer and number, unless we have accused it of one."""
        signed = new.signed
        earlier = self._period.numbering.by_signer[signed.signer].get(new.body.number)
        if earlier is None or (signed.signer, _CONFLICT) in self._context.notary.offences:
            return None
        return earlier if earlier.payload != signed.payload else None

    def _is_ordinary(self, new: _Candidate) -> bool:
        return self._is_first_and_unpadded(new) and self._is_within_quota(new)

    def _is_first_and_unpadded(self, new: _Candidate) -> bool:
        """An honest peer does not pad, and endorses each batch once."""
        tallies = filter(None, map(self._period.tallies.get, new.rows))
        return not new.is_padded and not [t for t in tallies if new.signed.signer in t.endorsed]

    def _is_within_quota(self, new: _Candidate) -> bool:
        period = self._period
        return period.quota.has_room(new.signed.signer) or all(map(period.is_backed, new.rows))

    def _is_late(self, new: _Candidate) -> bool:
        """With all peers up, n - t endorsements of each batch come too late to matter."""
        period = self._period
        for name, mask in new.rows.items():
            if not (certified := period.tallies.certified(name)) or mask & ~certified:
                return False
        return new.body.number == period.numbering.received[new.signed.signer]

    def _fits(self, new: _Candidate, allowance: _Allowance) -> bool:
        used_bytes = self._excess_bytes[allowance.account, new.signed.signer]
        return used_bytes < allowance.limit_bytes or self._is_ordinary(new)

    def _adds_to(self, new: _Candidate, items: Mapping[bytes, int]) -> bool:
        """Whether it endorses any of these items that its signer is not credited with yet."""
        signer, endorsers = new.signed.signer, self._period.tallies.endorsers
        return any(
            mask & items[name] & ~endorsers(name).get(signer, 0)
            for name, mask in new.rows.items()
            if name in items
        )

    def _would_certify(
        self, candidates: list[_Candidate], items: Mapping[bytes, int]
    ) -> dict[bytes, int]:
        """Which of these items would have t endorsements, if we let all the candidates in."""
        endorsed: dict[bytes, dict[int, int]] = {}
        for new in candidates:
            for name in filter(items.__contains__, new.rows):
                by_peer = endorsed.setdefault(name, dict(self._period.tallies.endorsers(name)))
                by_peer[new.signed.signer] = by_peer.get(new.signed.signer, 0) | new.rows[name]
        return {
            name: gained
            for name, by_peer in endorsed.items()
            if (gained := items[name] & masks.in_at_least(self._context.t, by_peer.values()))
        }


def _reading_seconds(body: Endorsement) -> float:
    return MESSAGE_SECONDS + 2 * len(body.rows) * ROW_SECONDS
