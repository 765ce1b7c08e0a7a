"""Checking one batch against the admission rules, a little at a time.

Thousands of signatures take longer than a turn may last. So a batch goes back to the head of its
poster's queue between steps, and other posters get their share of the time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from bb_mq.admission.checks import Objection, check_body, payload_of, proves_prerequisite
from bb_mq.errors import Invalid, Unavailable
from bb_mq.formats.item import Entry, Item
from bb_mq.formats.receipt import Receipt, signature_of
from bb_mq.limits import MAX_REMEMBERED_OBJECTIONS, MAX_SCREENING_SECONDS
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import BYTE_SECONDS, PAIRING_SECONDS, ROW_SECONDS, SIGNATURE_SECONDS
from bb_mq.protocol.wire.batch import Batch, unpack_numbers


@dataclass
class Findings:
    """By position in a batch. An item that is in none of these has passed."""

    objections: dict[int, Objection] = field(default_factory=dict)
    unproven: set[int] = field(default_factory=set)  # it has `after`, and no receipt for that
    undecided: set[int] = field(default_factory=set)  # some rule could not be checked for now

    def positions(self) -> set[int]:
        return self.objections.keys() | self.unproven | self.undecided

    def among(self, positions: Sequence[int]) -> Findings:
        """For a batch of only these items."""
        new = {position: at for at, position in enumerate(positions)}
        return Findings(
            {new[p]: each for p, each in self.objections.items() if p in new},
            {new[p] for p in self.unproven if p in new},
            {new[p] for p in self.undecided if p in new},
        )


class Screening:
    def __init__(
        self, context: Context, period: int, batch: Batch, receipts: Sequence[str]
    ) -> None:
        """`receipts` has what the poster sent for `after`, by position."""
        self._context, self._period, self._receipts = context, period, receipts
        self._bounds = list(accumulate(unpack_numbers(batch.listing.body_lengths), initial=0))
        self._next = 0
        self._signatures: set[bytes] = set()  # of the receipts so far, which many may share
        self.batch = batch
        self.findings = Findings()
        self.to_validate: list[int] = []

    @property
    def is_done(self) -> bool:
        """Whether every check is made, except those of the validators."""
        return self._next == len(self.batch.entries)

    def advance(self) -> float:
        """Take one step, and return the seconds of work in it."""
        manifest, rolls, findings = self._context.manifest, self._context.rolls, self.findings
        rules, entries, seconds = manifest.rules, self.batch.entries, 0.0
        while seconds < MAX_SCREENING_SECONDS and (position := self._next) < len(entries):
            self._next += 1
            key, kind, _ = entries[position][:-32].decode().split("\0")
            seconds += ROW_SECONDS
            if (admit := rules.admit.get(kind)) is None:
                continue
            body = self._body(position)
            if admit.authors:
                seconds += SIGNATURE_SECONDS + len(body) * BYTE_SECONDS
            try:
                objection = check_body(manifest, rolls, key, kind, body)
            except Unavailable:
                findings.undecided.add(position)
                continue
            if objection:
                findings.objections[position] = objection
                continue
            if admit.validator:
                self.to_validate.append(position)
            if admit.after:
                seconds += self._check_receipt(position, key, kind)
        return seconds

    def for_validator(self, position: int) -> Item:
        key, kind, _ = Entry.parse(self.batch.entries[position])
        payload = payload_of(self._context.manifest.rules, kind, self._body(position))
        return Item(kind=kind, key=key, body=payload)

    def _body(self, position: int) -> bytes:
        return self.batch.bodies[self._bounds[position] : self._bounds[position + 1]]

    def _check_receipt(self, position: int, key: str, kind: str) -> float:
        text = self._receipts[position] if position < len(self._receipts) else ""
        try:
            receipt = Receipt.parse(text)
        except Invalid:
            self.findings.unproven.add(position)
            return len(text) * ROW_SECONDS / 32
        manifest = self._context.manifest
        # All that our predecessors truly receipted is on our board, so their keys need no trust.
        is_inherited = receipt.period < manifest.first_period and manifest.succeeds
        if is_inherited or not proves_prerequisite(manifest, key, kind, receipt):
            self.findings.unproven.add(position)
        elif receipt.period > self._period:  # the item would be published before what it follows
            self.findings.undecided.add(position)
        elif signature_of(receipt) in self._signatures:
            return SIGNATURE_SECONDS / 2
        else:
            self._signatures.add(signature_of(receipt))
        return PAIRING_SECONDS


class RecentFindings:
    """Of the latest batches, so that a poster who asks again is told why items were left out."""

    def __init__(self) -> None:
        self._by_name: dict[bytes, Findings] = {}
        self._weight = 0

    def add(self, name: bytes, findings: Findings) -> None:
        self._by_name[name] = findings
        self._weight += self._weight_of(findings)
        while self._weight > MAX_REMEMBERED_OBJECTIONS and self._by_name:
            self._weight -= self._weight_of(self._by_name.pop(next(iter(self._by_name))))

    def among(self, name: bytes, positions: Sequence[int]) -> Findings:
        """If they are forgotten, all are undecided, and so their poster posts them again."""
        if findings := self._by_name.get(name):
            return findings.among(positions)
        return Findings(undecided=set(range(len(positions))))

    @staticmethod
    def _weight_of(findings: Findings) -> int:
        return 8 + len(findings.positions())
