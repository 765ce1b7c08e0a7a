"""The paper's three posting rounds, on batches, as a peer runs them.

1. `on_post` queues a listed poster's batch. In the next turn `_take` checks each item for clashes,
   once it has been screened against any admission rules.
2. `endorse` stores that turn's batches with one endorsement for them all, and broadcasts that.
   The other peers' endorsements come in by `period/door.py`, and `Period` counts them.
3. `_share` stores t endorsements of some items, and sends the poster a share on them.

A peer judges a batch once. Its verdict is the stored endorsement, and later questions get that.
One verdict and one share on each batch are free. A poster is charged for whatever it asks beyond.
"""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from bb_mq.crypto import merkle
from bb_mq.errors import Invalid
from bb_mq.formats.receipt import receipt_message
from bb_mq.limits import MAX_DENIED_POSTS, MAX_PERIOD_BATCHES, MAX_REMEMBERED_TREES
from bb_mq.protocol.accepting.holdings import Published
from bb_mq.protocol.accepting.intake import Intake, Waiting
from bb_mq.protocol.accepting.judging import Judging
from bb_mq.protocol.accepting.quarantine import Quarantine
from bb_mq.protocol.accepting.screening import RecentFindings
from bb_mq.protocol.context import Context
from bb_mq.protocol.meter import (
    BYTE_SECONDS,
    JUDGEMENT_SECONDS,
    MESSAGE_SECONDS,
    ROW_SECONDS,
    SHARE_SECONDS,
    SIGNATURE_SECONDS,
    Purpose,
)
from bb_mq.protocol.orders.orders import Orders
from bb_mq.protocol.outbox import Caller
from bb_mq.protocol.period.live import Live
from bb_mq.protocol.period.period import Period
from bb_mq.protocol.period.sealing import Sealing
from bb_mq.protocol.room import Room, has_had_share
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire.batch import (
    Batch,
    Listing,
    kind_of,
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
_SHARE_USED = "this poster has used its share of the store until this period is published"
_OVERLOADED = "too many posts are waiting"
_PENDING = "an operator's order awaits the peers' decision"
_VALIDATING = "the items wait for its validators"
_UNCHECKED = "it cannot check the admission rules at present"
_OVERDRAWN = "this poster asks too often"


@dataclass(slots=True)
class _Waiter:
    """A poster that gets a share as soon as all of its batch is certified."""

    caller: Caller
    since: float
    has_claimed: bool = False  # a share on part of the batch


class _Judged(NamedTuple):
    waiting: Waiting
    mask: int
    refusals: list[Refusal]


class Rounds:
    def __init__(
        self,
        context: Context,
        sealing: Sealing,
        orders: Orders,
        live: Mapping[int, Live],
        published: Published,
    ) -> None:
        self._context, self._sealing, self._orders, self._live = context, sealing, orders, live
        self._reply, self._meter = context.outbox.reply, context.meter
        self.intake = Intake()
        # While the period before awaits its decision: whether all posts must wait, or which kinds.
        self.paused = False
        self.paused_kinds: frozenset[str] = frozenset()
        self._judging = Judging(context, orders, self.intake, live, published)
        self.validating = self._judging.validating
        self._findings = RecentFindings()
        self._waiters: defaultdict[int, dict[bytes, _Waiter]] = defaultdict(dict)  # by period, name
        self._quarantines: defaultdict[int, Quarantine] = defaultdict(lambda: Quarantine(context.t))
        # The leaf hashes of the latest batches with refusals. Their posters will soon claim shares
        # on the other items, which takes a new root.
        self._leaves: deque[tuple[bytes, list[bytes]]] = deque(maxlen=MAX_REMEMBERED_TREES)

    def forget(self, period: int) -> None:
        self._waiters.pop(period, None)
        self._quarantines.pop(period, None)

    def on_post(
        self, caller: Caller, post: Post, obstacle: str | None, receipts: tuple[str, ...] = ()
    ) -> None:
        """Round 1: queue a listed poster's batch. `obstacle` says why we take no posts, if so."""
        context = self._context
        salt = salt_of(caller.link_key, post.nonce)
        name = name_of(context.manifest, post.period, salt, post.size, post.root)
        if not self._meter.begin(caller.link_key, Purpose.POSTS, context.now):
            obstacle = obstacle or _OVERDRAWN
        if self._answer_if_not_new(caller, post.period, name, obstacle):
            if waiter := self._waiters.get(post.period, {}).get(name):
                waiter.caller = caller  # only its own poster can post a batch under this name
            return
        period, poster = self._live[post.period].period, context.posters.get(caller.link_key)
        if reason := self._why_busy(caller, period):
            context.outbox.count("busy", post.size)
            self._reply(caller, Busy(name, reason))
        elif poster is None:
            self._deny(caller, period, name)
        elif not context.manifest.signed_by(poster.sign_key, post_message(name), post.signature):
            self._meter.spend(SIGNATURE_SECONDS)
            self._reply(caller, Rejected(name, "the poster's signature is bad", False))
        else:
            self.intake.add(Waiting(name, caller, post, context.now, receipts))

    def endorse(self) -> None:
        """Finish round 1 for the posts that wait, and start round 2 with one endorsement of all."""
        number = self._sealing.period
        together: list[_Judged] = []
        quarantined: list[_Judged] = []
        if self.validating.parked and number in self._live:
            certified = self._live[number].period.tallies.certified
            for waiting in self.validating.release(number, certified):
                self.intake.resume(waiting)
        for waiting in self.intake.turn():
            if (batch := self._open(waiting)) and (judged := self._take(waiting, batch)):
                tallies, poster = self._live[number].period.tallies, waiting.caller.link_key
                has_room = self._quarantines[number].add(poster, batch.name, tallies)
                (together if has_room else quarantined).append(judged)
        for group in filter(None, (together, quarantined)):
            self._broadcast_endorsement(self._live[number].period, group)
        if together or quarantined:
            self._live[number].door.retry()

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
        if not self._admit_claim(caller, claim):
            obstacle = obstacle or _OVERDRAWN
        live = None if obstacle else self._live.get(claim.period)
        listing = live.period.batches.listings.get(claim.name) if live else None
        if live and listing and (mask := masks.unpack(claim.mask)):
            if live.period.tallies.uncertified(claim.name, mask):
                if self._context.store_full:  # the attached endorsements would have to be stored
                    self._reply(caller, Busy(claim.name, _FULL))
                    return
                if caller.link_key in self._context.posters:
                    live.door.claim(caller.link_key, claim.name, mask, claim.endorsements)
            self._share(caller, live.period, claim.name, listing, mask)
        elif not self._answer_if_not_new(caller, claim.period, claim.name, obstacle):
            reason = self._why_busy(caller, self._live[claim.period].period)
            self._reply(caller, Busy(claim.name, reason) if reason else Missing(claim.name))

    def _admit_claim(self, caller: Caller, claim: Claim) -> bool:
        """Start charging for this claim, unless it is its poster's first on part of the batch."""
        waiter = self._waiters.get(claim.period, {}).get(claim.name) if claim.mask else None
        if waiter and waiter.caller.link_key == caller.link_key and not waiter.has_claimed:
            waiter.has_claimed = True
            self._meter.end()
            return True
        return self._meter.begin(caller.link_key, Purpose.CLAIMS, self._context.now)

    def _take(self, waiting: Waiting, batch: Batch) -> _Judged | None:
        """Judge a batch, and store it with locks on the items that we accept."""
        live, count = self._live[self._sealing.period], self._context.outbox.count
        poster, findings = waiting.caller.link_key, None
        if self._context.manifest.rules.admit:
            findings = self._judging.screen(waiting, batch)
            if findings is None:
                return None
        judgement, lookup = self._judging.judge(poster, live.period.number, batch.entries, findings)
        count("refused", len(judgement.refusals))
        self.intake.charge(poster, judgement.examined * JUDGEMENT_SECONDS)
        if self._orders.ending.stopped:  # we never endorse again, so this verdict needs no storing
            self._reply(waiting.caller, Verdict(batch.name, None, tuple(judgement.refusals)))
            return None
        unchecked = findings.undecided.intersection(judgement.deferred) if findings else ()
        if len(unchecked) == len(batch.entries):  # so there is nothing to store
            self._reply(waiting.caller, Busy(batch.name, _UNCHECKED))
            return None
        for position in judgement.contenders:
            contests = self._judging.contests
            contests.note(lookup[0][position], batch.entries[position], live.period.number)
            live.repair.has_seen_contest = True
        mask = masks.full(len(batch.entries))
        if judgement.deferred or judgement.refusals:
            left_out = [*judgement.deferred, *(each.position for each in judgement.refusals)]
            mask &= ~masks.mask_of(left_out)
            self._leaves.append((batch.name, batch.leaves))
            if findings:
                self._findings.add(batch.name, findings)
        live.period.add_batch(batch, mask, lookup, poster)
        count("endorsed", mask.bit_count())
        return _Judged(waiting, mask, judgement.refusals)

    def _broadcast_endorsement(self, period: Period, group: Sequence[_Judged]) -> None:
        endorsement = period.endorse([(each.waiting.name, masks.pack(each.mask)) for each in group])
        self._context.outbox.broadcast(endorsement)
        for (name, caller, post, since, *_), mask, refusals in group:
            self._waiters[period.number][name] = _Waiter(caller, since)
            if period.tallies.certified(name) == masks.full(post.size):
                period.completed.append(name)
            if mask != masks.full(post.size):
                self._reply(caller, Verdict(name, endorsement, tuple(refusals)))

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
        self._meter.spend(SHARE_SECONDS + SIGNATURE_SECONDS)
        size, root = batch.size, batch.root
        if mask != masks.full(size):
            self._meter.spend(3 * size * ROW_SECONDS + len(batch.joined_entries) * BYTE_SECONDS)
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
        period = self._live[number].period if number in self._live else None
        if number != self._sealing.period:
            self._reply(caller, Now(self._sealing.period))
        elif obstacle or period is None:
            self._reply(caller, Busy(name, obstacle or "the period is ending"))
        elif name in period.batches.denied:
            self._reply(caller, Rejected(name, _UNLISTED, True))
        elif name in period.batches.listings and self._context.me in period.tallies.endorsers(name):
            self._reply(caller, self._repeat_verdict(caller, period, name))
            self._repeat_share(caller, period, name)
        elif name in self.validating.parked:
            self._reply(caller, Busy(name, _VALIDATING))
        else:
            return name in self.intake.names
        return True

    def _repeat_verdict(self, caller: Caller, period: Period, name: bytes) -> Verdict:
        """The stored endorsement says which items were left out. Their causes are found anew.

        An item whose cause has passed is shown as deferred, so that its poster tries again.
        """
        batch, support = period.batches.listings[name], period.tallies[name].support
        signed, accepted = next(s for s in support if s[0].signer == self._context.me)
        self._meter.spend(MESSAGE_SECONDS + len(signed.payload) * BYTE_SECONDS)
        left_out = masks.positions(masks.full(batch.size) & ~accepted)
        if not left_out:
            return Verdict(name, signed, ())
        self._meter.spend(batch.size * ROW_SECONDS / 8 + len(left_out) * JUDGEMENT_SECONDS)
        entries = list(map(batch.entries().__getitem__, left_out))
        has_rules = self._context.manifest.rules.admit
        findings = self._findings.among(name, left_out) if has_rules else None
        judgement, _ = self._judging.judge(caller.link_key, period.number, entries, findings)
        refusals = (replace(r, position=left_out[r.position]) for r in judgement.refusals)
        return Verdict(name, signed, tuple(refusals))

    def _repeat_share(self, caller: Caller, period: Period, name: bytes) -> None:
        """Give a share on the whole batch now, or else once it is certified."""
        listing, waiters = period.batches.listings[name], self._waiters[period.number]
        if period.tallies.certified(name) == masks.full(listing.size):
            self._share(caller, period, name, listing, masks.full(listing.size))
        elif name not in waiters:
            waiters[name] = _Waiter(caller, self._context.now)
        elif waiters[name].caller.link_key == caller.link_key:  # nobody else may divert the share
            waiters[name].caller = caller

    def _why_busy(self, caller: Caller, period: Period) -> str | None:
        if self.paused:
            return _PENDING
        context, poster = self._context, caller.link_key
        own, total = self.intake.waiting(poster)
        for live in self._live.values():
            usage = live.period.batches.usage
            own, total = own.plus(usage.by_poster.get(poster, Room())), total.plus(usage.counted)
        if context.store_full or total.body_bytes >= context.budget.body_bytes:
            return _FULL
        if len(period.tallies) >= MAX_PERIOD_BATCHES:
            return _FULL
        is_shared = len(context.posters) > 1
        if is_shared and has_had_share(own, total, context.budget, context.fetch_ratio):
            return _SHARE_USED
        return None if self.intake.has_room(caller.link_key) else _OVERLOADED

    def _deny(self, caller: Caller, period: Period, name: bytes) -> None:
        # Stored, so that listing the poster again cannot revive a post that we called refused.
        if binding := len(period.batches.denied) < MAX_DENIED_POSTS:
            period.batches.deny(name)
        self._reply(caller, Rejected(name, _UNLISTED, binding))

    def _open(self, waiting: Waiting) -> Batch | None:
        caller, post = waiting.caller, waiting.post
        if post.period != self._sealing.period or post.period not in self._live:
            self._reply(caller, Now(self._sealing.period))
            return None
        try:
            batch = waiting.screening.batch if waiting.screening else self._read(waiting)
        except Invalid as error:
            self._reply(caller, Rejected(waiting.name, str(error)[:200], False))
            return None
        if self.paused_kinds and not self.paused_kinds.isdisjoint(map(kind_of, batch.entries)):
            self._reply(caller, Busy(batch.name, _PENDING))
            return None
        return batch

    def _read(self, waiting: Waiting) -> Batch:
        post, salt = waiting.post, salt_of(waiting.caller.link_key, waiting.post.nonce)
        sent = RawBatch(salt, post.labels, post.lengths, post.bodies)
        batch = open_batch(self._context.manifest, post.period, sent)
        if batch.name != waiting.name:
            raise Invalid("the batch is not the one that the poster signed")
        return batch
