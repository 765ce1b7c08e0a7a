"""The agreement that closes one sealed period: which record gets published.

    freeze   store our record; give no share after this
    vote     view 0: for our own record (the paper's optimistic round)
             view v: for what follows from the t view changes that v's leader shows: the value of
             the highest lock among them, or else the union of their records (the paper's fallback)
    lock     on t matching votes in our view: store them, and commit
    decide   on t matching commits of any one view
    leave    on a timeout, or once view 0 cannot succeed, or when f + 1 peers are further on

A decision means that f + 1 honest peers locked its value, so any t later view changes hold that
lock or a later one for the same value. Any t records hold every receipted item. Each step is
stored before it is sent, and `statements` is repeated with the heartbeats.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from bb_mq.protocol.closing.records import Records
from bb_mq.protocol.context import Context
from bb_mq.protocol.period.period import Period
from bb_mq.protocol.wire.messages import (
    AgreementStatement,
    Commit,
    Fields,
    Proposal,
    Signed,
    Value,
    ViewChange,
    Vote,
    decoder,
    encode,
)
from bb_mq.protocol.wire.statements import Verified, already_verified

_FIELD = b"agreement"
_MAX_GROWTH_VIEWS = 20


class _State(Fields, frozen=True):
    record: Value | None = None
    view: int = 0
    said: tuple[Signed, ...] = ()  # our latest statement of each kind
    lock: tuple[Signed, ...] = ()  # t votes
    decision: tuple[Signed, ...] = ()  # t commits


_decode = decoder(_State)


class Agreement:
    def __init__(
        self, context: Context, period: Period, records: Records, stored: Mapping[bytes, bytes]
    ) -> None:
        self._context, self._period, self._records = context, period, records
        self._state: _State = _decode(stored[_FIELD]) if _FIELD in stored else _State()
        period.frozen = self._state.record is not None
        # Only each peer's latest statement of each kind is kept, so a liar cannot pile them up.
        self._latest: dict[type, dict[int, Verified[Any]]] = {
            kind: {} for kind in (Vote, Commit, ViewChange, Proposal)
        }
        self._first_records: dict[int, Verified[ViewChange]] = {}
        self._deadline: float | None = None
        self._halfway = 0.0  # to the deadline
        self.decided: Value | None = None
        for signed in self._state.said:
            self._note(already_verified(signed))
        if self._state.decision:
            self.decided = already_verified(self._state.decision[0]).body.value

    @property
    def view(self) -> int:
        return self._state.view

    @property
    def statements(self) -> tuple[Signed, ...]:
        return () if self.decided else self._state.said

    @property
    def decision(self) -> tuple[Signed, ...]:
        return self._state.decision

    @property
    def record(self) -> Value | None:
        """Our own, once we have frozen."""
        return self._state.record

    def freeze(self, record: Value) -> None:
        """Fix our record, and vote for it in view 0: the paper's optimistic round."""
        self._period.frozen = True
        self._change(record=record)
        self._say(Vote(self._period.number, 0, record))

    def on_statement(self, statement: Verified[AgreementStatement]) -> None:
        known = self._latest[type(statement.body)].get(statement.signer)
        if known is statement or not self._is_sound(statement):
            return
        if isinstance(statement.body, Proposal):  # it may show view changes that we have missed
            for change in statement.body.changes:
                self._note(already_verified(change))
        self._note(statement)

    def on_decision(self, commits: Sequence[Signed]) -> None:
        commit = self._context.notary.open_certificate(commits, Commit)
        if commit and commit.period == self._period.number:
            self._decide(commit.value, tuple(commits))

    def step(self) -> None:
        if self.decided or self._state.record is None:
            return
        self._start_clock()
        if (view := self._next_view()) > self.view:
            self._deadline = None
            self._change(view=view)
            self._say(ViewChange(self._period.number, view, self._state.record, self._state.lock))
        if self.view > 0:
            self._propose(self._state.record)
            self._vote()
        self._lock()
        if commits := self._matching(list(self._latest[Commit].values())):
            self._decide(commits[0].body.value, tuple(each.signed for each in commits))

    def _next_view(self) -> int:
        """The view that we should be in now."""
        context, view = self._context, self.view
        views = sorted((each.body.view for each in self._latest[ViewChange].values()), reverse=True)
        if len(views) > context.f and views[context.f] > view:
            return int(views[context.f])
        timed_out = self._deadline is not None and context.now >= self._deadline
        return view + 1 if timed_out or (view == 0 and self._is_hopeless()) else view

    def _start_clock(self) -> None:
        """A view's clock runs only once t peers have come this far, so nobody runs ahead alone."""
        context, view = self._context, self.view
        arrived = sum(each.body.view >= view for each in self._latest[ViewChange].values())
        if self._deadline is None and (view == 0 or arrived >= context.t):
            growth = context.timing.view_growth ** min(view, _MAX_GROWTH_VIEWS)
            self._deadline = context.now + context.timing.view_seconds * growth
            self._halfway = (context.now + self._deadline) / 2

    def _is_hopeless(self) -> bool:
        """Whether no value can get t votes in this view, however the remaining peers vote."""
        counts = Counter(vote.body.value for vote in self._in_view(Vote))
        undeclared = self._context.n - counts.total()
        return max(counts.values(), default=0) + undeclared < self._context.t

    def _propose(self, own: Value) -> None:
        context = self._context
        if self._leader(self.view) != context.me or self._has_said(Proposal):
            return
        changes = self._in_view(ViewChange)
        if any(change.body.lock for change in changes):
            changes.sort(key=lambda change: _lock_view(change.body), reverse=True)
        else:
            changes = self._best_records(changes, own)
        if len(changes) >= context.t:
            chosen = tuple(change.signed for change in changes[: context.t])
            self._say(Proposal(self._period.number, self.view, chosen))

    def _best_records(
        self, changes: list[Verified[ViewChange]], own: Value
    ) -> list[Verified[ViewChange]]:
        """Those whose records we hold, the best first; or none, while it is worth waiting.

        An order takes effect only if all t records carry it. So that one liar cannot veto an order
        by answering first, we wait for up to half the view for t records that carry what ours does.
        """
        context, records = self._context, self._records

        def carries(record: Value) -> tuple[bool, bool]:
            ours = records.carried(own.digest)
            is_same = ours is not None and records.carried(record.digest) == ours
            return record.final and own.final, is_same

        held = [c for c in changes if records.obtain(c.body.record.digest, c.signer)]
        held.sort(key=lambda c: (carries(c.body.record), c.body.record.final), reverse=True)
        alike = sum(carries(change.body.record) >= carries(own) for change in held)
        is_early = self._deadline is None or context.now < self._halfway
        return [] if alike < context.t and len(held) < context.n and is_early else held

    def _vote(self) -> None:
        proposals = self._in_view(Proposal)
        if proposals and not self._has_said(Vote) and (value := self._value_of(proposals[0])):
            self._say(Vote(self._period.number, self.view, value))

    def _value_of(self, proposal: Verified[Proposal]) -> Value | None:
        """The value that a proposal stands for, or None while we lack one of its records."""
        changes: list[ViewChange] = [already_verified(s).body for s in proposal.body.changes]
        highest = max(changes, key=_lock_view)
        if highest.lock:
            locked: Vote = already_verified(highest.lock[0]).body
            return locked.value
        digests = [change.record.digest for change in changes]
        held = [self._records.obtain(digest, proposal.signer) for digest in digests]
        if not all(held):
            return None
        return Value(self._records.union(digests), all(change.record.final for change in changes))

    def _lock(self) -> None:
        if not self._has_said(Commit) and (votes := self._matching(self._in_view(Vote))):
            self._change(lock=tuple(vote.signed for vote in votes))
            self._say(Commit(self._period.number, self.view, votes[0].body.value))

    def _decide(self, value: Value, commits: tuple[Signed, ...]) -> None:
        self.decided = value
        self._change(decision=commits)

    def _is_sound(self, statement: Verified[AgreementStatement]) -> bool:
        """Whether the statement is about this period, and all that it quotes bears it out."""
        notary, body = self._context.notary, statement.body
        if body.period != self._period.number:
            return False
        if isinstance(body, ViewChange):
            vote = notary.open_certificate(body.lock, Vote)
            earlier = vote is not None and vote.period == body.period and vote.view < body.view
            return body.view > 0 and (earlier or not body.lock)
        if isinstance(body, Proposal):
            if statement.signer != self._leader(body.view):
                return False
            changes = notary.open_quorum(body.changes, ViewChange)
            return changes is not None and all(
                change.body.view == body.view and self._is_sound(change) for change in changes
            )
        return True

    def _note(self, statement: Verified[Any]) -> None:
        """Keep a sound statement, or accuse its signer if it has said otherwise."""
        body, accuse = statement.body, self._context.notary.accuse
        if isinstance(body, ViewChange):
            first = self._first_records.setdefault(statement.signer, statement)
            if first.body.record != body.record:
                accuse("conflicting records", first.signed, statement.signed)
                return
        latest = self._latest[type(body)]
        known = latest.get(statement.signer)
        if known is None or known.body.view < body.view:
            latest[statement.signer] = statement
        elif known.body.view == body.view and known.body != body:
            accuse(f"conflicting {body.__struct_config__.tag}s", known.signed, statement.signed)

    def _say(self, body: AgreementStatement) -> None:
        own = self._context.notary.sign(body)
        self._note(own)
        me = self._context.me
        self._change(said=tuple(each[me].signed for each in self._latest.values() if me in each))
        self._context.outbox.broadcast(own.signed)

    def _has_said(self, kind: type) -> bool:
        own = self._latest[kind].get(self._context.me)
        return own is not None and own.body.view >= self.view

    def _in_view(self, kind: type) -> list[Verified[Any]]:
        return [each for each in self._latest[kind].values() if each.body.view == self.view]

    def _matching[Tallied: (Vote, Commit)](
        self, statements: Sequence[Verified[Tallied]]
    ) -> list[Verified[Tallied]]:
        """Return t of these statements that say the same, or an empty list."""
        t = self._context.t
        for body, count in Counter(each.body for each in statements).most_common(1):
            if count >= t:
                return [each for each in statements if each.body == body][:t]
        return []

    def _leader(self, view: int) -> int:
        return (self._period.number + view) % self._context.n

    def _change(self, **changes: object) -> None:
        self._state = msgspec.structs.replace(self._state, **changes)
        self._context.outbox.put(self._period.number, _FIELD, encode(self._state))


def _lock_view(change: ViewChange) -> int:
    return int(already_verified(change.lock[0]).body.view) if change.lock else -1
