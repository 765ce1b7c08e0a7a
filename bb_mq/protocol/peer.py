"""One peer: it routes each message to the part that it concerns, and keeps them in step.

A shell feeds it messages, then calls `turn`, commits the writes, and only then sends. After a
crash, or a write of unknown outcome, the shell makes a new `Peer` from what the store holds.
"""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from bb_mq.admission.checks import Authors
from bb_mq.errors import Invalid
from bb_mq.formats.checkpoint import Checkpoint, Head
from bb_mq.formats.directory import Access
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import receipt_message
from bb_mq.limits import MAX_PERIOD_BATCHES
from bb_mq.protocol.accepting.holdings import Published
from bb_mq.protocol.accepting.rounds import Rounds
from bb_mq.protocol.accepting.validating import Job, Result
from bb_mq.protocol.closing.closing import Closing
from bb_mq.protocol.closing.publishing import Publishing
from bb_mq.protocol.closing.timestamps import Timestamps
from bb_mq.protocol.context import Context, Timing
from bb_mq.protocol.meter import MESSAGE_SECONDS, PAIRING_SECONDS, Purpose
from bb_mq.protocol.migration import migrate
from bb_mq.protocol.orders.handover import Approval
from bb_mq.protocol.orders.orders import Orders
from bb_mq.protocol.outbox import LASTING, Caller, Output, Tables
from bb_mq.protocol.period.live import Live
from bb_mq.protocol.period.schedule import Schedule
from bb_mq.protocol.period.sealing import Sealing
from bb_mq.protocol.recovery import Recovery
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.batch import Listing
from bb_mq.protocol.wire.states import CATCHING_UP, State

DEFAULT_TIMING = Timing()


class Peer:
    def __init__(
        self,
        manifest: Manifest,
        me: int,
        keys: Keys,
        stored: Tables,
        *,
        published: Published,
        now: float,
        nonce: bytes,
        rolls: Mapping[str, Authors] | None = None,
        new_store: bool = False,
        schedule: Schedule | None = None,
        operators_to_end: int = 1,
        close_when_full: bool = False,
        timing: Timing = DEFAULT_TIMING,
    ) -> None:
        """`nonce` is fresh for each instance. `new_store` vouches that we have never signed.

        `rolls` has one for each kind whose items are signed. `manifest` must have taken over.
        """
        assert manifest.has_taken_over
        migrated = migrate(stored.get(LASTING, {}))
        lasting = stored.get(LASTING, {}) | migrated
        self.context = context = Context(manifest, me, keys, timing, lasting)
        context.now, context.rolls = now, rolls or {}
        for name, value in migrated.items():
            context.outbox.put(LASTING, name, value)
        self._recovery = Recovery(context, lasting, new_store, nonce)
        self._sealing = Sealing(context, schedule, lasting)
        self._orders = Orders(context, operators_to_end, lasting)
        self._publishing = Publishing(context, lasting)
        self._timestamps = Timestamps(context)
        self._live: dict[int, Live] = {}
        self._closing: Closing | None = None
        self._rounds = Rounds(context, self._sealing, self._orders, self._live, published)
        self._close_when_full = close_when_full
        self._installed = 0, b"", False
        self._beat_at = now
        for number in sorted(stored.keys() - {LASTING}):
            self._live[number] = Live.load(context, number, stored[number])
        self._follow_seal(stored)

    @property
    def awaits_publisher(self) -> bool:
        return self._publishing.is_waiting

    @property
    def last_signed(self) -> m.Cosignature | None:
        """Our signature on the last period that we have built ourselves."""
        return self._publishing.last_signed

    @property
    def is_outvoted(self) -> bool:
        return self._publishing.is_outvoted

    @property
    def open_body_bytes(self) -> int:
        """The size of the unpublished bodies that were posted to us."""
        return sum(live.period.batches.usage.counted.body_bytes for live in self._live.values())

    def held_batches(self, period: int) -> list[tuple[bytes, Listing]]:
        live = self._live.get(period)
        return list(live.period.batches.listings.items()) if live else []

    def lacks_bodies(self, period: int) -> bool:
        """Whether we are still fetching any that we had stored."""
        batches = self._live[period].period.batches if period in self._live else None
        return batches is not None and any(name in batches.listings for name in batches.missing)

    # From the shell

    def admit(self, access: Access) -> None:
        self.context.admit(access)

    def approve(self, approval: Approval | None) -> None:
        """Our organisation approves one successor at a time."""
        self._orders.handover.approve(approval)

    def set_store_full(self, full: bool) -> None:
        self.context.store_full = full

    def set_budget(self, body_bytes: int, free_memory_bytes: int) -> None:
        """The budget for memory is what our batches hold, by estimate, plus what is still free."""
        held_bytes = sum(
            each.period.batches.usage.total.memory_bytes for each in self._live.values()
        )
        self.context.budget = replace(
            self.context.budget, body_bytes=body_bytes, memory_bytes=held_bytes + free_memory_bytes
        )

    def on_bodies_lost(self, period: int, name: bytes) -> bool:
        """A stored batch's bodies do not match their hashes. True if we now fetch them again."""
        return period in self._live and self._live[period].period.lose_bodies(name)

    def next_validation(self, now: float) -> Job | None:
        """A job for a validator worker. The shell must come back with a result for each."""
        self.context.now = now
        return self._rounds.validating.next_job()

    def on_validated(self, entry: bytes, result: Result, now: float) -> None:
        self.context.now = now
        self._rounds.validating.on_result(entry, result)

    def recover(self) -> None:
        if self._recovery.recover():
            self._release(list(self._live))

    def on_staged(self, period: int, head: Head) -> None:
        self._publishing.on_staged(period, head)

    def on_installed(self, period: int, checkpoint: Checkpoint, final: bool) -> None:
        """Our board now ends with this period. Until `on_published`, its locks stay."""
        self._installed = period, checkpoint.note, final
        self._timestamps.on_installed(period, checkpoint.head)

    def on_published(
        self, period: int, checkpoint: Checkpoint, final: bool, handed_over: bool = False
    ) -> None:
        """Our board ends with this period, and `published` finds all of it.

        `handed_over` says that it is our last. We are told of no later one.
        """
        self.on_installed(period, checkpoint, final)
        self._publishing.on_published(period, checkpoint, final, handed_over)
        self._orders.handover.is_decided |= handed_over
        if final:
            self._orders.ending.stop()
        # What we locked is either on the board, or has no receipt and can no longer get one.
        self._release([number for number in self._live if number <= period])
        self._beat_at = self.context.now

    # From the network

    def on_request(self, caller: Caller, request: m.Request, now: float) -> None:
        self.context.now = now
        match request:
            case m.Post():
                self._rounds.on_post(caller, request, self._obstacle())
            case m.PostAfter():
                self._rounds.on_post(caller, request.post, self._obstacle(), request.receipts)
            case m.Claim():
                starting = "starting" if self._recovery.state is State.STARTING else None
                self._rounds.on_claim(caller, request, self._obstacle() or starting)
            case m.Hello():
                self.context.outbox.reply(caller, m.Now(self._sealing.period))
            case _ if not self._may_spend(caller.link_key, Purpose.REQUESTS):
                pass
            case m.Accuse():
                self._on_accuse(request.share)
            case m.Order() | m.HandoverOrder():
                self._on_order(request)
            case m.Ready():
                self._orders.handover.on_ready(caller.link_key, request)
            case m.WantStatus():
                if report := self._orders.handover.report():
                    self.context.outbox.reply(caller, report)
                self.context.outbox.reply(caller, self._orders.report())
                self.context.outbox.reply(caller, self.status())

    def on_peer(self, peer: int, message: m.PeerMessage, now: float) -> None:
        context = self.context
        context.now = now
        if isinstance(message, m.Signed) and (number := _period_endorsed(message)) is not None:
            self._on_endorsement(peer, message, number)
            return
        if not self._may_spend(peer, _purpose_of(message)):
            return
        match message:
            case m.Signed():
                self._on_statement(message)
            case m.Heartbeat():
                self._on_heartbeat(peer, message)
            case m.OrderNews():
                if self._orders.on_news(message):
                    self._beat()
            case m.HandoverOrder():
                self._on_order(message)
            case m.Time():
                self._timestamps.on_time(peer, message)
            case m.WantSeal():
                if self._recovery.state is State.SIGNING:
                    context.outbox.send(peer, m.Seal(message.nonce, self._sealing.seal))
            case m.Seal():
                self._recovery.on_seal(peer, message)
            case _ if self._recovery.is_intact and message.period in self._live:
                self._on_period_message(peer, message)

    def turn(self, now: float, wall: float) -> Output:
        """Do all that has become possible. `wall` is Unix time, for the schedule and readers."""
        context, sealing, publishing = self.context, self._sealing, self._publishing
        context.now, orders = now, self._orders
        context.meter.end()
        self._recovery.step(sealing.period, publishing.period, publishing.final)
        signing = self._recovery.state is State.SIGNING
        # A peer that the first release has stopped must not sign this. The others' copy of its
        # order would then lapse, and leave it stopped alone.
        if signing and not orders.ending.stopped and orders.switchover.sign(sealing.period):
            self._beat()
        orders.follow(sealing.period, publishing.period)
        is_over = publishing.final or publishing.handed_over
        may_call = signing and publishing.period == sealing.period - 1 and not is_over
        if is_filling := may_call and sealing.call is None and self._is_filling():
            context.outbox.output.full_period = sealing.period
        sealing.step(wall, may_call, is_filling or orders.is_due(sealing.open_seconds))
        self._follow_seal({})
        build = None
        if signing:
            self._pause_for_orders()
            if not (self._obstacle() or self._rounds.paused):
                self._rounds.endorse()
            for number, (period, _, repair) in self._live.items():
                self._rounds.give_shares(period)
                if number >= sealing.period - 1:
                    # A post that still waits at the seal is never taken, nor even looked at after
                    # a handover. So it is no reason to put off fetching its batch.
                    coming = self._rounds.intake.names if number == sealing.period else set()
                    repair.fetch_batches(coming, urgent=period.frozen)
                if number == sealing.period:
                    repair.seek_certificates()
            if self._closing:
                build = self._closing.step(self._has_endorsed())
                self._pause_for_orders()
        publishing.step(build, signing)
        if signing:
            self._timestamps.sign(wall, publishing.known_period)
        if now >= self._beat_at:
            self._beat()
        return context.outbox.take()

    def deadline(self) -> float:
        """When `turn` is next due, if no message comes first."""
        context = self.context
        has_posts = self._rounds.intake.names and not self._rounds.paused
        if self._recovery.state is State.SIGNING and has_posts:
            return self._beat_at if self._obstacle() else context.now
        if self._closing or self._publishing.is_waiting or self._rounds.validating.parked:
            return min(self._beat_at, context.now + context.timing.tick_seconds)
        return self._beat_at

    def status(self) -> m.Status:
        publishing, state = self._publishing, self._recovery.state
        behind = publishing.period < max(publishing.released, self._sealing.period - 2)
        published, note, final = self._installed
        return m.Status(
            state=CATCHING_UP if state is State.SIGNING and behind else state.value,
            period=self._sealing.period,
            published=published,
            view=self._closing.agreement.view if self._closing else None,
            final=final,
            busy=self._is_full(),
            only=self._orders.kinds.only or None,
            rejoins_after=self._recovery.rejoins_after,
            hears=tuple(self.context.heard()),
            accused=tuple(m.Accusation(*each) for each in self.context.notary.offences),
            checkpoint=note,
        )

    def _obstacle(self) -> str | None:
        """Why we may judge no post now, in the words that its poster is told."""
        if not self._recovery.is_intact:
            return self._recovery.state.value
        if self._orders.handover.is_decided:
            return "the board is being handed to other peers"
        return CATCHING_UP if self._publishing.period < self._publishing.released else None

    def _is_full(self) -> bool:
        context, live = self.context, self._live.get(self._sealing.period)
        if live and len(live.period.tallies) >= MAX_PERIOD_BATCHES:
            return True
        return context.store_full or self.open_body_bytes >= context.budget.body_bytes

    def _is_filling(self) -> bool:
        """Whether `close_when_full` says to end the open period. It never ends an empty one."""
        live = self._live.get(self._sealing.period) if self._close_when_full else None
        if live is None or not live.period.batches.listings:
            return False
        context, usage = self.context, live.period.batches.usage
        return context.store_full or usage.is_half_of(context.budget, context.fetch_ratio)

    def _has_endorsed(self) -> bool:
        """Whether we have endorsed anything in the open period."""
        return self._live[self._sealing.period].period.numbering.received[self.context.me] > 0

    def _pause_for_orders(self) -> None:
        """What a pending order would forbid must wait for the sealed period's decision."""
        closing, rounds = self._closing, self._rounds
        if closing is None or self._orders.ending.stopped:
            rounds.paused, rounds.paused_kinds = False, frozenset()
        else:
            endorsed = self._has_endorsed()
            rounds.paused = closing.may_be_final(endorsed) or closing.may_hand_over(endorsed)
            rounds.paused_kinds = closing.kinds_in_doubt()

    def _may_spend(self, sender: int | bytes, purpose: Purpose) -> bool:
        """Start charging for a message. False if it must be dropped, as its sender is overdrawn."""
        meter = self.context.meter
        if has_room := meter.begin(sender, purpose, self.context.now):
            meter.spend(MESSAGE_SECONDS)
        return has_room

    def _on_endorsement(self, peer: int, signed: m.Signed, number: int) -> None:
        live = self._live.get(number) if self._recovery.is_intact else None
        if live and self.context.meter.begin(peer, Purpose.ENDORSEMENTS, self.context.now):
            live.door.offer(peer, signed)

    def _on_statement(self, signed: m.Signed) -> None:
        statement: Any = self.context.notary.open_any(signed)
        match statement and statement.body:
            case m.Call():
                self._sealing.on_call(statement)
            case m.Cosignature():
                self._publishing.on_cosignature(statement)
            case m.Vote() | m.Commit() | m.ViewChange() | m.Proposal() if self._closing:
                self._closing.agreement.on_statement(statement)

    def _on_order(self, order: m.Order | m.HandoverOrder) -> None:
        orders = self._orders
        if (
            orders.on_order(order)
            if isinstance(order, m.Order)
            else orders.on_handover_order(order)
        ):
            self._beat()  # ahead of our call, so that whoever follows the call knows the order

    def _on_heartbeat(self, peer: int, beat: m.Heartbeat) -> None:
        self.context.heard_at[peer] = self.context.now
        self._recovery.on_heartbeat(beat)
        if beat.period > self._sealing.period:
            self._sealing.on_seal(beat.seal)
        self._follow_seal({})
        for order in beat.orders:
            self._on_order(order)
        for signed in beat.statements:
            self._on_statement(signed)
        self._publishing.on_note(peer, beat.checkpoint)
        for number, count in dict(beat.endorsed).items():
            if number in self._live and self._recovery.is_intact:
                self._live[number].repair.on_count(peer, count)
        if closing := self._closing:
            if beat.period > closing.period.number:
                closing.sealed_peers.add(peer)
            if beat.decision and not closing.agreement.decided:
                closing.agreement.on_decision(beat.decision)

    def _on_period_message(self, peer: int, message: m.PeriodWant | m.PeriodAnswer) -> None:
        repair, closing = self._live[message.period].repair, self._closing
        if closing and closing.period.number != message.period:
            closing = None
        match message:
            case m.WantEndorsements():
                repair.on_want_endorsements(peer, message)
            case m.Endorsements():
                repair.on_endorsements(peer, message)
            case m.WantBatches():
                repair.on_want_batches(peer, message)
            case m.Batches():
                repair.on_batches(message)
            case m.WantEvidence():
                repair.on_want_evidence(peer, message)
            case m.Evidence():
                (closing or repair).on_evidence(message)
            case m.WantPage() if closing:
                closing.records.on_want_page(peer, message)
            case m.Page() if closing:
                closing.records.on_page(message)
            case m.KindsPage() if closing and self._orders.switchover.is_done:
                closing.records.on_first_page(message)  # the first release cannot decode it
            case m.HandoverPage() if closing and self._orders.reads_handovers:
                closing.records.on_first_page(message)

    def _on_accuse(self, signed: m.Signed) -> None:
        manifest = self.context.manifest
        if (signed.signer, "bad share") in self.context.notary.offences:
            return
        if claimed := self.context.notary.open(signed, m.Share):
            share = claimed.body
            message = receipt_message(manifest, share.period, share.size, share.root)
            self.context.meter.spend(PAIRING_SECONDS)
            if not manifest.shared_by(claimed.signer, message, share.share):
                self.context.notary.accuse("bad share", signed)

    def _follow_seal(self, stored: Tables) -> None:
        """Hold the open period and, until it is published, close the one before.

        An older one was published by f + 1 honest peers before the latest seal. We copy it from
        them, and keep it meanwhile only for its locks.
        """
        self._orders.follow(self._sealing.period, self._publishing.period)
        if not self._recovery.is_intact:
            self._closing = None
            return
        current = self._sealing.period
        for number in (current - 1, current):
            if number > self._publishing.released and number not in self._live:
                self._live[number] = Live.load(self.context, number, {})
        sealed = self._live.get(current - 1)
        is_stale = (sealed and sealed.period) is not (self._closing and self._closing.period)
        if is_stale:
            self._closing, self._beat_at = None, self.context.now
            if sealed:
                self._closing = Closing(
                    self.context, self._orders, sealed, stored.get(current - 1, {})
                )
        for number, each in self._live.items():
            each.period.frozen |= number < current - 1

    def _release(self, numbers: list[int]) -> None:
        for number in numbers:
            del self._live[number]
            self._rounds.forget(number)
            self.context.outbox.drop(number)
            if self._closing and self._closing.period.number == number:
                self._closing = None

    def _beat(self) -> None:
        """Broadcast a heartbeat, and all else that is repeated in case it was lost."""
        context, sealing, publishing = self.context, self._sealing, self._publishing
        self._beat_at = context.now + context.timing.heartbeat_seconds
        self._recovery.ask_for_seals()
        stamps = context.notary.save_stamps()
        context.outbox.flush()
        agreement = self._closing.agreement if self._closing else None
        said = (sealing.call, *(agreement.statements if agreement else ()), publishing.cosignature)
        live = [each.period for n, each in self._live.items() if n >= sealing.period - 1]
        beat = m.Heartbeat(
            period=sealing.period,
            seal=sealing.seal,
            endorsed=tuple(
                (period.number, period.numbering.received[context.me]) for period in live
            ),
            statements=tuple(filter(None, said)),
            decision=agreement.decision if agreement else (),
            checkpoint=publishing.checkpoint.note if publishing.checkpoint else b"",
            orders=self._orders.for_heartbeat(),
            stamps=stamps,
        )
        if self._timestamps.own:
            context.outbox.broadcast(self._timestamps.own)
        for order in self._orders.handover.orders.values():
            context.outbox.broadcast(order)
        context.outbox.broadcast(self._orders.news())
        context.outbox.broadcast(beat)


def _period_endorsed(signed: m.Signed) -> int | None:
    """The period of a statement that claims to be an endorsement. None for any other."""
    try:
        body = m.decode_statement(signed.payload)
    except Invalid:
        return None
    return body.period if isinstance(body, m.Endorsement) else None


def _purpose_of(message: m.PeerMessage) -> Purpose:
    if isinstance(message, m.PeriodWant | m.WantSeal):
        return Purpose.REQUESTS
    return Purpose.ANSWERS if isinstance(message, m.PeriodAnswer | m.Seal) else Purpose.STATEMENTS
