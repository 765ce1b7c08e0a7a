"""Weakened protocols. The simulator must catch each, or its silence would mean nothing."""

from contextlib import ExitStack, contextmanager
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
    size: tuple[int, int] | None = None  # n and t
    host: type = Host

    @contextmanager
    def applied(self):
        with ExitStack() as stack:
            for name, value in self.patches:
                stack.enter_context(patch(name, value))
            yield


class SharesAtOnce(Rounds):
    """No second round: a peer that accepts a batch gives its share without hearing the others."""

    def _await_share(self, period, name, caller, since):
        context, tally = self._context, period.tallies[name]
        listing = period.batches.listings[name]
        size, root = listing.size, listing.root
        if tally.endorsed[context.me] == masks.full(size):
            share = context.keys.share(receipt_message(context.manifest, period.number, size, root))
            signed = context.notary.sign(m.Share(period.number, size, root, share)).signed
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


REAL = Variant()
VARIANTS = {
    "no-second-round": Variant(patches=(("bb_mq.protocol.peer.Rounds", SharesAtOnce),)),
    "low-threshold": Variant(size=(3, 2)),
    "no-locks": Variant(patches=(("bb_mq.protocol.closing.closing.Agreement", DecidesOnVotes),)),
    "send-before-store": Variant(host=SendsFirst),
}
