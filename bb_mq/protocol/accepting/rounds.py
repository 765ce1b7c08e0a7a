"""The paper's three posting rounds, on batches, as a peer runs them.

1. `on_post` admits a poster's batch, and `_judge` checks each item for clashes.
2. `endorse` stores the batches with one endorsement for them all, and broadcasts that.
3. `_share` stores t endorsements of some items, and sends the poster a share on them.

A peer judges a batch once. Its verdict is the stored endorsement, and later questions get that.
"""

from collections import defaultdict, deque
from typing import NamedTuple

from msgspec.structs import replace

from bb_mq.crypto import merkle
from bb_mq.errors import Invalid
from bb_mq.formats.receipt import receipt_message
from bb_mq.limits import MAX_DENIED_POSTS, MAX_PERIOD_BATCHES, MAX_REMEMBERED_TREES
from bb_mq.protocol.accepting import clashes
from bb_mq.protocol.accepting.clashes import Policy
from bb_mq.protocol.accepting.intake import Intake, Waiting
from bb_mq.protocol.context import Context
from bb_mq.protocol.outbox import Caller
from bb_mq.protocol.period.index import KeyIndex
from bb_mq.protocol.period.locks import Lookup
from bb_mq.protocol.period.period import Period
from bb_mq.protocol.period.sealing import Sealing
from bb_mq.protocol.refusal import EARLIER, Held
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import (
    Batch,
    Listing,
    key_hashes,
    name_of,
    open_batch,
    post_message,
    salt_of,
)
from bb_mq.protocol.wire.messages import (
    Busy,
    Claim,
    Missing,
    Now,
    Post,
    RawBatch,
    Refusal,
    Rejected,
    Share,
    Shared,
    Verdict,
)

_UNLISTED = "the poster's key is not listed"
_FULL = "the store is full until this period is published"
_OVERLOADED = "too many posts are waiting"


class _Judgement(NamedTuple):
    refusals: list[Refusal]
    lookup: Lookup


class _Waiter(NamedTuple):
    """A poster that gets a share as soon as all of its batch is certified."""

    caller: Caller
    since: float


class Rounds:
    def __init__(
        self, context: Context, sealing: Sealing, periods: dict[int, Period], published: KeyIndex
    ) -> None:
        self._context, self._sealing = context, sealing
        self._periods, self._published = periods, published
        self._reply = context.outbox.reply
        self.intake = Intake()
        self.store_full = False
        self._waiters: defaultdict[int, dict[bytes, _Waiter]] = defaultdict(dict)  # by period, name
        # The leaf hashes of the latest batches with refusals. Their posters will soon claim shares
        # on the other items, which takes a new root.
        self._leaves: deque[tuple[bytes, list[bytes]]] = deque(maxlen=MAX_REMEMBERED_TREES)

    def forget(self, period: int) -> None:
        self._waiters.pop(period, None)

    def on_post(self, caller: Caller, post: Post, obstacle: str | None) -> None:
        """Round 1: queue a listed poster's batch. `obstacle` says why we take no posts, if so."""
        context = self._context
        salt = salt_of(caller.link_key, post.nonce)
        name = name_of(context.manifest, post.period, salt, post.size, post.root)
        if self._answer_if_not_new(caller, post.period, name, obstacle):
            return
        period, poster = self._periods[post.period], context.posters.get(caller.link_key)
        if reason := self._why_busy(caller, period):
            context.outbox.count("busy", post.size)
            self._reply(caller, Busy(name, reason))
        elif poster is None:
            self._deny(caller, period, name)
        elif not context.manifest.signed_by(poster.sign_key, post_message(name), post.signature):
            self._reply(caller, Rejected(name, "the poster's signature is bad", False))
        else:
            self.intake.add(Waiting(name, caller, post, context.now))

    def endorse(self) -> None:
        """Round 2: judge and store the posts that wait, and broadcast one endorsement of all."""
        context, number = self._context, self._sealing.period
        taken: list[tuple[Waiting, list[Refusal]]] = []
        rows = []
        for waiting in self.intake.turn():
            if not (batch := self._open(waiting)):
                continue
            period = self._periods[number]
            refusals, lookup = self._judge(waiting.caller, period, batch.entries)
            context.outbox.count("refused", len(refusals))
            if self._sealing.stopped:  # we never endorse again, so this verdict needs no storing
                self._reply(waiting.caller, Verdict(batch.name, None, tuple(refusals)))
                continue
            mask = masks.full(len(batch.entries)) & ~masks.mask_of(r.position for r in refusals)
            period.add_batch(batch, mask, lookup)
            context.outbox.count("endorsed", mask.bit_count())
            rows.append((batch.name, masks.pack(mask)))
            taken.append((waiting, refusals))
            if refusals:
                self._leaves.append((batch.name, batch.leaves))
        if not rows:
            return
        endorsement = period.endorse(rows)
        context.outbox.broadcast(endorsement)
        for waiting, refusals in taken:
            self._await_share(period, waiting.name, waiting.caller, waiting.since)
            if refusals:
                self._reply(waiting.caller, Verdict(waiting.name, endorsement, tuple(refusals)))

    def give_shares(self, period: Period) -> None:
        """Answer the posters whose whole batches have become certified."""
        context = self._context
        completed, period.completed = period.completed, []
        for name in completed:
            if waiter := self._waiters[period.number].pop(name, None):
                listing = period.batches.listings[name]
                self._share(waiter.caller, period, name, listing, masks.full(listing.size))
                context.outbox.output.latencies.append(context.now - waiter.since)

    def on_claim(self, caller: Caller, claim: Claim, obstacle: str | None) -> None:
        """Give a share on part of a batch, or tell the poster what has become of the batch."""
        period = None if obstacle else self._periods.get(claim.period)
        listing = period.batches.listings.get(claim.name) if period else None
        if period and listing and (mask := masks.unpack(claim.mask)):
            if period.tallies.uncertified(claim.name, mask):
                if self.store_full:  # the attached endorsements would have to be stored
                    self._reply(caller, Busy(claim.name, _FULL))
                    return
                period.weigh(claim.endorsements)
            self._share(caller, period, claim.name, listing, mask)
        elif not self._answer_if_not_new(caller, claim.period, claim.name, obstacle):
            reason = self._why_busy(caller, self._periods[claim.period])
            self._reply(caller, Busy(claim.name, reason) if reason else Missing(claim.name))

    def _share(
        self, caller: Caller, period: Period, name: bytes, batch: Listing, mask: int
    ) -> None:
        """Round 3: send a share on these items, if they are certified and we have not frozen."""
        context = self._context
        if period.frozen:
            self._reply(caller, Now(self._sealing.period))
            return
        if period.tallies.uncertified(name, mask):
            return
        size, root = batch.size, batch.root
        if mask != masks.full(size):
            leaves = dict(self._leaves).get(name) or merkle.leaf_hashes(batch.entries().all())
            subset = [leaves[position] for position in masks.positions(mask)]
            size, root = len(subset), merkle.root(subset)
        # With the endorsements stored, these items are in our record even after a crash.
        context.outbox.flush()
        share = context.keys.share(receipt_message(context.manifest, period.number, size, root))
        signed = context.notary.sign(Share(period.number, size, root, share)).signed
        self._reply(caller, Shared(name, signed))
        context.outbox.count("shared", size)

    def _answer_if_not_new(
        self, caller: Caller, number: int, name: bytes, obstacle: str | None
    ) -> bool:
        """Deal with a batch that we know already, or cannot judge now. False for any other."""
        period = self._periods.get(number)
        if number != self._sealing.period:
            self._reply(caller, Now(self._sealing.period))
        elif obstacle or period is None:
            self._reply(caller, Busy(name, obstacle or "the period is ending"))
        elif name in period.batches.denied:
            self._reply(caller, Rejected(name, _UNLISTED, True))
        elif name in period.batches.listings and self._context.me in period.tallies.endorsers(name):
            self._reply(caller, self._repeat_verdict(caller, period, name))
            self._await_share(period, name, caller, self._context.now)
        else:
            return name in self.intake.names
        return True

    def _repeat_verdict(self, caller: Caller, period: Period, name: bytes) -> Verdict:
        """The stored endorsement says which items were left out. Their causes are found anew."""
        batch, support = period.batches.listings[name], period.tallies[name].support
        signed, accepted = next(s for s in support if s[0].signer == self._context.me)
        refused = masks.positions(masks.full(batch.size) & ~accepted)
        entries = list(map(batch.entries().__getitem__, refused)) if refused else []
        again = self._judge(caller, period, entries).refusals
        causes = {refused[r.position]: replace(r, position=refused[r.position]) for r in again}
        refusals = (causes.get(p) or Refusal(p, EARLIER, True) for p in refused)
        return Verdict(name, signed, tuple(refusals))

    def _await_share(self, period: Period, name: bytes, caller: Caller, since: float) -> None:
        waiters = self._waiters[period.number]
        waiters[name] = _Waiter(caller, waiters[name].since if name in waiters else since)
        if period.tallies.certified(name) == masks.full(period.batches.listings[name].size):
            period.completed.append(name)

    def _why_busy(self, caller: Caller, period: Period) -> str | None:
        if self.store_full or len(period.tallies) >= MAX_PERIOD_BATCHES:
            return _FULL
        return None if self.intake.has_room(caller.link_key) else _OVERLOADED

    def _deny(self, caller: Caller, period: Period, name: bytes) -> None:
        # Stored, so that listing the poster again cannot revive a post that we called refused.
        if binding := len(period.batches.denied) < MAX_DENIED_POSTS:
            period.batches.deny(name)
        self._reply(caller, Rejected(name, _UNLISTED, binding))

    def _open(self, waiting: Waiting) -> Batch | None:
        caller, post = waiting.caller, waiting.post
        if post.period != self._sealing.period or post.period not in self._periods:
            self._reply(caller, Now(self._sealing.period))
            return None
        sent = RawBatch(
            salt_of(caller.link_key, post.nonce), post.labels, post.lengths, post.bodies
        )
        try:
            batch = open_batch(self._context.manifest, post.period, sent)
            if batch.name != waiting.name:
                raise Invalid("the batch is not the one that the poster signed")
        except Invalid as error:
            self._reply(caller, Rejected(waiting.name, str(error)[:200], False))
            return None
        return batch

    def _judge(self, caller: Caller, period: Period, entries: list[bytes]) -> _Judgement:
        rules, hashes = self._context.manifest.rules, key_hashes(entries)
        held = {
            key: [Held(hit.entry, published=True) for hit in hits]
            for key, hits in self._published.find(hashes).items()
        }
        found = {other: other.locks.find(hashes) for other in self._periods.values()}
        for other, locked in found.items():
            for key, hits in locked.items():
                for entry, name, position in hits:
                    certified = other is period and not period.tallies.uncertified(
                        name, 1 << position
                    )
                    held.setdefault(key, []).append(Held(entry, certified_now=certified))
        poster = self._context.posters.get(caller.link_key)
        policy = Policy(
            poster.kinds if poster else frozenset(),
            frozenset(self._sealing.only or rules.kinds),
            self._sealing.stopped,
        )
        refusals = clashes.judge(rules, policy, entries, hashes, held)
        return _Judgement(refusals, (hashes, found[period]))
