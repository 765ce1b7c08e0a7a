"""Weakened protocols. The simulator must catch each, or its silence would mean nothing."""

import inspect
import sys
import textwrap
from contextlib import ExitStack, contextmanager
from functools import cache
from pkgutil import resolve_name
from typing import NamedTuple
from unittest.mock import patch

from bb_mq.formats.receipt import receipt_message
from bb_mq.protocol.accepting.rounds import Rounds
from bb_mq.protocol.closing.agreement import Agreement
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from tests.simulator.host import Host


class Variant(NamedTuple):
    patches: tuple = ()  # a dotted name, and what stands in for it
    edits: tuple = ()
    size: tuple[int, int] | None = None  # n and t
    host: type = Host
    aim: str = ""  # the fault or workload that shows it up, which then comes in every run

    def limited(self, values):
        """With other values for these limits, wherever the protocol has imported them."""
        patches = [(place, value) for name, value in values.items() for place in _places_of(name)]
        return self._replace(patches=(*self.patches, *patches))

    @contextmanager
    def applied(self):
        with ExitStack() as stack:
            for name, value in (*self.patches, *map(Edit.patch, self.edits)):
                stack.enter_context(patch(name, value))
            yield


@cache
def _places_of(name):
    modules = [each for each in sys.modules if each.startswith(("bb_mq.protocol.", "bb_mq.limits"))]
    places = [f"{each}.{name}" for each in modules if hasattr(sys.modules[each], name)]
    assert places, f"the protocol has no {name}"
    return places


class Edit(NamedTuple):
    """A function with one piece of its text replaced. `bb_mq.protocol.` may be left out."""

    function: str
    old: str
    new: str = ""

    def patch(self):
        name = ("" if self.function.startswith("bb_mq.") else "bb_mq.protocol.") + self.function
        function, scope = resolve_name(name), {}
        source = textwrap.dedent(inspect.getsource(function))
        assert source.count(self.old) == 1, f"{name} has changed, so rewrite this variant"
        exec(source.replace(self.old, self.new), function.__globals__, scope)
        return name, scope[function.__name__]


def edited(*edit, aim=""):
    return Variant(edits=(Edit(*edit),), aim=aim)


class SharesAtOnce(Rounds):
    """No second round: a peer that accepts a batch gives its share without hearing the others."""

    def _broadcast_endorsement(self, period, group):
        super()._broadcast_endorsement(period, group)
        context = self._context
        for (name, caller, post, *_), mask, _ in group:
            if mask == masks.full(post.size):
                covered = period.number, post.size, post.root
                share = context.keys.share(receipt_message(context.manifest, *covered))
                signed = context.notary.sign(m.Share(*covered, share)).signed
                self._reply(caller, m.Shared(name, signed))


class DecidesOnVotes(Agreement):
    """The paper's closing: sign the board as soon as t hashes match. It even shows the others."""

    def _lock(self):
        if votes := self._matching(self._in_view(m.Vote)):
            self._decide(votes[0].body.value, tuple(vote.signed for vote in votes))

    def on_decision(self, votes):
        vote = self._context.notary.open_certificate(votes, m.Vote)
        if vote and vote.period == self._period.number:
            self._decide(vote.value, tuple(votes))


class SendsFirst(Host):
    def finish(self, output):
        self.release(output)
        self.commit(output.writes)


_AGREEMENT = "closing.agreement.Agreement"
_SETTLE = "accepting.validating._Parked.settle"
_HANDOVER = "orders.handover.Handover"
_SIGNPOSTS = "poster.signposts.Signposts"
REAL = Variant()
VARIANTS = {
    "no-second-round": Variant(patches=(("bb_mq.protocol.peer.Rounds", SharesAtOnce),)),
    "low-threshold": Variant(size=(3, 2)),
    "no-locks": Variant(patches=(("bb_mq.protocol.closing.closing.Agreement", DecidesOnVotes),)),
    "patient-copy": Variant(patches=(("bb_mq.board.reading.ranking.MAX_PACE_RATIO", 1e9),)),
    "send-before-store": Variant(host=SendsFirst, aim="fail_a_write"),
    "unchecked-order": edited(
        "orders.orders.Orders.on_order",
        "context.manifest.signed_by(order.operator, message, order.signature)",
        "True",
    ),
    "repeated-signer": edited(
        "notary.Notary.open_quorum", "len({s.signer for s in statements}) == "
    ),
    "lock-of-another-period": edited(f"{_AGREEMENT}._is_sound", "vote.period == body.period and "),
    "older-view-changes": edited(f"{_AGREEMENT}._is_sound", "change.body.view == body.view and "),
    "lowest-lock": edited(
        f"{_AGREEMENT}._value_of", "max(changes,", "min(changes,", aim="crown_a_liar"
    ),
    "decision-of-another-period": edited(
        f"{_AGREEMENT}.on_decision", " and commit.period == self._period.number"
    ),
    "denial-not-stored": edited(
        "period.batches.StoredBatches.deny",
        "self._outbox.put(",
        "(lambda *_: None)(",
        aim="revoke_a_poster",
    ),
    "firm-clash-of-another-period": edited(
        "accepting.holdings.Holdings.find", "open_period - number", "0"
    ),
    "no-meter": edited("meter.Meter.spend", "if self._account:", "if False:", aim="floods"),
    "no-quota": edited("period.quota.Quota.charge", "+= signer not in signers", "+= 0"),
    "padding-taken": edited("period.door.Door._is_first_and_unpadded", "not new.is_padded and "),
    "any-number-of-pieces": edited(
        "period.door.Door._fits", "used_bytes < allowance.limit_bytes", "True"
    ),
    "endorsement-of-another-period": edited(
        "period.door.Door._read", "body.period != self._period.number or ", aim="crown_a_liar"
    ),
    "no-deferring": edited(
        "accepting.clashes._gives_way", "not item.has_lock_now()", "False", aim="rivals"
    ),
    "final-order-never-lapses": edited(
        "orders.ending.Ending._has_lapsed", "order.period < settled", "False", aim="orders"
    ),
    "kinds-not-passed-on": edited(
        "orders.orders.Orders.on_news", "if news.kinds:", "if False:", aim="orders"
    ),
    "stops-on-an-order": edited(
        "orders.ending.Ending.add", "ORDERS])))", "ORDERS]), stopped=True))", aim="orders"
    ),
    "no-pause": edited(
        "peer.Peer._pause_for_orders", "closing.may_be_final(", "False and (", aim="orders"
    ),
    "recovery-on-few-seals": edited("recovery.Recovery.on_seal", ">= context.t", "> context.f"),
    "no-signature-check": Variant(
        patches=(("bb_mq.formats.envelope.Envelope.is_signed", lambda *_: True),), aim="admission"
    ),
    "tie-ignored": edited(
        "accepting.screening.check_body", 'tied_to not in ("", key)', "False", aim="admission"
    ),
    "after-from-a-tally": edited(
        "accepting.clashes._follows_prerequisite",
        "each.is_published for each in item.prerequisites()",
        "each.is_published or each.certified for each in item.prerequisites()",
        aim="admission",
    ),
    "later-receipt": edited(
        "accepting.screening.Screening._check_receipt",
        "receipt.period > self._period",
        "False",
        aim="admission",
    ),
    "unreadable-roll-passes": edited(
        "accepting.screening.Screening.advance",
        "findings.undecided.add(position)",
        aim="admission",
    ),
    "failure-passes": edited(_SETTLE, "if result.failed:", "if False:", aim="admission"),
    "failure-is-invalid": edited(
        _SETTLE,
        "findings.undecided.add(position)",
        'findings.objections[position] = Objection("invalid")',
        aim="admission",
    ),
    "liars-cause-believed": edited("poster.attempt.Attempt._cause", "credible or given", "given"),
    "f-plus-1-approvals": edited(
        "closing.records.Records.union",
        "said = set(map(self.carried, distinct))",
        "said = [*map(self.handover, digests)]; "
        "said = {each for each in said if each and said.count(each) > self._context.f} "
        "or set(map(self.carried, distinct))",
        aim="handover: too few",
    ),
    "opens-before-indexing": edited(
        "peer.Peer._obstacle",
        "< self._publishing.released",
        "< self._publishing.released >= self.context.manifest.first_period",
        aim="handover: slow index",
    ),
    "old-keys-sign-new-receipts": edited(
        "bb_mq.formats.receipt.Receipt._signer",
        "manifest.of_period(self.period)",
        "{hints_of(m): m for m in manifest.chain}.get(self._batch.hints, manifest)",
        aim="handover",
    ),
    "old-keys-sign-new-checkpoints": edited(
        "bb_mq.formats.checkpoint.Checkpoint.verify",
        "_signer_of(manifest, note, head)",
        "next((m for m in manifest.chain if note.signature_by(m.group_vkey)), manifest)",
        aim="handover",
    ),
    "old-keys-outbid-new-ones": Variant(
        patches=(("bb_mq.board.reading.reader._apply_handovers", lambda *_: None),), aim="handover"
    ),
    "old-keys-prove-after": edited(
        "accepting.screening.Screening._check_receipt",
        "is_inherited or ",
        aim="handover: admission",
    ),
    "no-pause-for-a-handover": edited(
        "peer.Peer._pause_for_orders", " or closing.may_hand_over(endorsed)", aim="handover"
    ),
    "hands-over-after-endorsing": edited(
        "orders.orders.Orders.to_carry", "not endorsed_after and ", aim="handover"
    ),
    "recovery-forgets-the-handover": edited(
        "recovery.Recovery.on_seal", " inherited,", aim="handover: lost store"
    ),
    "handover-reopens-the-kinds": edited(
        "orders.orders.Orders.to_carry", "self.kinds.only", "()", aim="handover: cancellations"
    ),
    "successor-reopens-the-kinds": edited(
        "orders.kinds._first_state",
        "manifest.takeover is None",
        "True",
        aim="handover: cancellations",
    ),
    "approval-never-expires": edited(
        f"{_HANDOVER}.is_ordered",
        " or period > self.approval.last_period",
        aim="handover: expiring",
    ),
    "successor-not-ready": edited(
        f"{_HANDOVER}.is_ordered", " and ready >= self.approval.successor.threshold", aim="handover"
    ),
    "unchecked-handover-order": edited(
        f"{_HANDOVER}.on_order",
        "context.manifest.signed_by(order.operator, message, order.signature)",
        "True",
        aim="handover",
    ),
    "waits-for-a-sealed-post": edited(
        "peer.Peer.turn", " if number == sealing.period else set()", aim="handover"
    ),
    "one-signpost-believed": edited(
        f"{_SIGNPOSTS}.on_signpost", "alike > self._manifest.tolerated and ", aim="handover"
    ),
    "one-signposts-proof-ignored": edited(
        f"{_SIGNPOSTS}.successor",
        "- self._tried)",
        "- self._tried) * (len(self._latest) > self._manifest.tolerated)",
        aim="handover",
    ),
}
