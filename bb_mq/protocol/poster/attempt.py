"""One attempt at a batch, in one period: what the peers said, and what follows for each item.

receipted   t shares on the batch, or on the part of it that t peers endorsed
refused     the peers' refusals rule it out: `refusal.py` has the argument
deferred    a peer has neither endorsed nor refused it, so it goes out in a new attempt
unknown     the peers have answered, and it is none of these
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from bb_mq.crypto import bls, merkle
from bb_mq.errors import Invalid, Refused, Unknown
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.outcome import Outcome
from bb_mq.formats.receipt import Receipt, SignedBatch, hints_of, receipt_message
from bb_mq.formats.rules import Rules
from bb_mq.protocol.poster.holdback import Submission, clash_reason
from bb_mq.protocol.refusal import (
    CLASH,
    CLOSED,
    ENDED,
    FORBIDDEN,
    Objections,
    objection_in,
    ruled_out,
)
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import (
    kind_of,
    labels_of,
    name_of,
    pack_numbers,
    post_message,
    salt_of,
)
from bb_mq.protocol.wire.messages import (
    Claim,
    Endorsement,
    Post,
    Refusal,
    Rejected,
    Share,
    Signed,
    Verdict,
    decode_statement,
)
from bb_mq.protocol.wire.statements import verify_statement

Settled = tuple[Sequence[int], Sequence[Outcome]]  # positions in the submission, and outcomes


@dataclass
class _Target:
    """Items that one threshold signature will cover."""

    mask: int
    tree: merkle.Tree
    shares: dict[int, tuple[bytes, Signed]] = field(default_factory=dict)


@dataclass
class _Answer:
    objections: Objections
    endorsement: Signed | None = None
    endorsed: int = 0
    deferred: int = 0
    reason: str = ""  # if the peer rejected the whole batch


class Attempt:
    def __init__(
        self,
        manifest: Manifest,
        keys: Keys,
        submission: Submission,
        positions: Sequence[int],
        period: int,
        nonce: bytes,
        earlier: Attempt | None,
    ) -> None:
        """`earlier` is the last attempt in which these items went out, if any."""
        self.submission, self.period = submission, period
        self._manifest, self._repeated = manifest, earlier is not None
        # The peers that have bound themselves on each earlier attempt of this period.
        self._answered_all_earlier = set(range(len(manifest.peers)))
        if earlier and earlier.period == period and earlier._manifest is manifest:
            self._answered_all_earlier = {
                p for p, each in earlier.answers.items() if each.objections.binding
            }
        self.positions = sorted(positions, key=submission.entries.__getitem__)
        self._entries = entries = [submission.entries[p] for p in self.positions]
        bodies = [submission.bodies[p] for p in self.positions]
        tree = merkle.Tree(merkle.leaf_hashes(entries))
        self.name = name_of(
            manifest, period, salt_of(keys.link_key, nonce), len(entries), tree.root
        )
        self.post = Post(
            period,
            nonce,
            len(entries),
            tree.root,
            keys.sign(post_message(self.name)),
            labels_of(entries),
            pack_numbers(list(map(len, bodies))),
            b"".join(bodies),
        )
        self.open = masks.full(len(entries))  # the items without an outcome
        self._whole = _Target(self.open, tree)
        self._part: _Target | None = None
        self.answers: dict[int, _Answer] = {}
        self.liars: list[tuple[int, Signed]] = []

    def unsettled(self) -> list[int]:
        return [self.positions[i] for i in masks.positions(self.open)]

    def question_for(self, peer: int) -> Claim | None:
        """The claim to send to this peer when it is slow, or None if we need nothing from it."""
        if peer in self._whole.shares and not self.answers:
            return None
        if self._part is None or peer in self._part.shares:
            return Claim(self.period, self.name)
        proof = tuple(a.endorsement for a in self.answers.values() if a.endorsement)
        return Claim(self.period, self.name, masks.pack(self._part.mask), proof)

    def on_share(self, peer: int, signed: Signed, suspect: bool) -> Iterator[Settled]:
        """A `suspect` peer has sent a bad share before, so its share is checked at once."""
        try:
            share = decode_statement(signed.payload)
        except Invalid:
            return
        for target in filter(None, (self._whole, self._part)):
            size, root = len(target.tree.leaves), target.tree.root
            if isinstance(share, Share) and share == Share(self.period, size, root, share.share):
                target.shares[peer] = share.share, signed
                bls.prepare(share.share)
                message = receipt_message(self._manifest, self.period, size, root)
                if suspect:
                    self._drop_bad_shares(target, message, [peer])
                if signature := self._combine(target, message):
                    yield self._receipts(target, signature)
                return

    def on_answer(self, peer: int, answer: Verdict | Rejected) -> Iterator[Settled]:
        new = _Answer(Objections.of(answer, len(self._entries), peer in self._answered_all_earlier))
        if isinstance(answer, Rejected):
            new.reason = "".join(c if c.isprintable() else "?" for c in answer.reason)
        else:
            self._take_endorsement(peer, answer.endorsement, new)
            if new.endorsement:
                answered = new.endorsed | masks.mask_of(new.objections.refusals)
                new.deferred = self._whole.mask & ~answered
        self.answers[peer] = new
        objections = [each.objections for each in self.answers.values()]
        if refused := self.open & ruled_out(self._manifest.tolerated, objections, self._repeated):
            yield self._settle(refused, list(map(self._cause, masks.positions(refused))))

    def choose_part(self) -> bool:
        """Choose the open items that t peers endorsed, to claim shares on. True if any are new."""
        if self._part is not None or not (mask := self._certified() & self.open):
            return False
        leaves = self._whole.tree.leaves
        whole = mask == self._whole.mask
        self._part = (
            self._whole
            if whole
            else _Target(mask, merkle.Tree([leaves[i] for i in masks.positions(mask)]))
        )
        return True

    def split(self) -> int:
        """The open items that some peer has refused or deferred, and that t have not endorsed."""
        refused = masks.mask_of(
            p for answer in self.answers.values() for p in answer.objections.refusals
        )
        return self.open & refused & ~self._certified() | self.deferred()

    def deferred(self) -> int:
        """The open items that some peer has deferred, and that t have not endorsed."""
        deferred = masks.in_at_least(1, [answer.deferred for answer in self.answers.values()])
        return deferred and self.open & deferred & ~self._certified()

    def needs_new_attempt(self) -> bool:
        """Whether some item is deferred, and only faulty peers need have refused it."""
        refused = [masks.mask_of(each.objections.refusals) for each in self.answers.values()]
        return bool(self.deferred() & ~masks.in_at_least(self._manifest.tolerated + 1, refused))

    def take_deferred(self) -> Sequence[int]:
        """Leave the deferred items to a new attempt, and return their positions."""
        return self._settle(self.deferred(), ())[0]

    def give_up_split(self) -> Settled:
        split = self.split()
        outcomes = []
        for position in masks.positions(split):
            against = sum(
                position in answer.objections.refusals for answer in self.answers.values()
            )
            outcomes.append(
                Unknown(
                    f"neither receipted nor ruled out: {against} of {len(self._manifest.peers)} "
                    f"peers turned it down ({self._cause(position).reason})"
                )
            )
        return self._settle(split, outcomes)

    def _take_endorsement(self, peer: int, signed: Signed | None, answer: _Answer) -> None:
        known = self.answers.get(peer)
        if known and known.endorsement:
            answer.endorsement, answer.endorsed = known.endorsement, known.endorsed
        elif signed and signed.signer == peer:
            verified = verify_statement(self._manifest, signed)
            body = verified.body if verified else None
            if isinstance(body, Endorsement) and body.period == self.period:
                answer.endorsement = signed
                answer.endorsed = masks.unpack(dict(body.rows).get(self.name, b""))

    def _certified(self) -> int:
        endorsed = [answer.endorsed for answer in self.answers.values()]
        return masks.in_at_least(self._manifest.threshold, endorsed)

    def _combine(self, target: _Target, message: bytes) -> bytes | None:
        """Combine t shares and check the result once. Only if that fails is each share checked."""
        manifest = self._manifest
        if len(target.shares) < manifest.threshold:
            return None
        try:
            signature = manifest.combine({p: share for p, (share, _) in target.shares.items()})
        except Invalid:
            signature = b""
        if manifest.signed_by_group(message, signature):
            return signature
        self._drop_bad_shares(target, message, list(target.shares))
        return None

    def _drop_bad_shares(self, target: _Target, message: bytes, peers: list[int]) -> None:
        for peer in peers:
            if not self._manifest.shared_by(peer, message, target.shares[peer][0]):
                self.liars.append((peer, target.shares.pop(peer)[1]))

    def _receipts(self, target: _Target, signature: bytes) -> Settled:
        hints, covered = hints_of(self._manifest), masks.positions(target.mask)
        batch = SignedBatch(hints, self.period, len(covered), signature, target.tree.path)
        receipts = [Receipt(self._entries[p], index, batch) for index, p in enumerate(covered)]
        if target.mask & ~self.open:
            receipts = [r for r, p in zip(receipts, covered, strict=True) if self.open >> p & 1]
        if target is self._part:
            self._part = None
        return self._settle(target.mask & self.open, receipts)

    def _settle(self, mask: int, outcomes: Sequence[Outcome]) -> Settled:
        self.open &= ~mask
        return [self.positions[i] for i in masks.positions(mask)], outcomes

    def _cause(self, position: int) -> Refused:
        """The reason that most of the refusing peers give.

        Faulty peers alone must not make an author believe that a sound item breaks a rule.
        """
        entry, rules = self._entries[position], self._manifest.rules
        given = [
            Refused(answer.reason) if answer.reason else _describe(rules, refusal, entry)
            for answer in self.answers.values()
            if (refusal := answer.objections.refusals.get(position))
        ]
        counts, blamed = Counter(e.reason for e in given), Counter(e.rule for e in given)
        credible = [e for e in given if not e.rule or blamed[e.rule] > self._manifest.tolerated]
        return max(credible or given, key=lambda each: counts[each.reason])


def _is_rival(rules: Rules, named: bytes, entry: bytes) -> bool:
    """Whether `named` really clashes with our entry. A lie must not reach the user's message."""
    key = entry[: entry.index(0)]
    return named[:-32] in [b"%b\0%b\0" % (key, k.encode()) for k in rules.kinds[kind_of(entry)]]


def _describe(rules: Rules, refusal: Refusal, entry: bytes) -> Refused:
    kind = kind_of(entry)
    if refusal.cause == CLASH:
        if _is_rival(rules, refusal.clash, entry):
            return Refused(clash_reason(refusal.clash), clash=True)
        return Refused("clashes with another item", clash=True)
    if (objection := objection_in(refusal)).applies_to(rules, kind):
        return objection.refusal(rules, kind)
    reason = {
        FORBIDDEN: f"this poster may not post items of kind {kind}",
        CLOSED: f"the board takes no items of kind {kind} at present",
        ENDED: "the election has ended",
    }.get(refusal.cause, "the peers refused it when it was posted")
    advice = "; look its key up, since it was posted before" if refusal.held else ""
    return Refused(reason + advice)
