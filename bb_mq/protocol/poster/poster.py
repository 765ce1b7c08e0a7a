"""A poster's side of the protocol: items and replies go in; requests and outcomes come out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import repeat
from math import inf

from bb_mq.errors import Refused, Unknown
from bb_mq.formats.item import Item
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import receipt_message
from bb_mq.protocol.poster.attempt import Attempt, Settled
from bb_mq.protocol.poster.holdback import Holdback, Submission
from bb_mq.protocol.poster.prerequisites import Prerequisites, Shelf
from bb_mq.protocol.poster.submitting import prepare
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.batch import kind_of

_FIRST_RETRY_SECONDS = 0.25
_LAST_RETRY_SECONDS = 2.0
# How long to wait for the slowest peers, once t have answered and are split.
_SPLIT_GRACE_SECONDS = 2.0
_SILENCE_SECONDS = 3 * _LAST_RETRY_SECONDS


@dataclass
class PosterOutput:
    sends: list[tuple[Sequence[int], m.Request]] = field(default_factory=list)
    finished: list[Submission] = field(default_factory=list)
    awaited: list[bytes] = field(default_factory=list)  # receipts' messages, to hash ahead of time
    liars: list[int] = field(default_factory=list)  # each peer, the first time it sends a bad share


@dataclass
class _Pending:
    """An attempt that has items without an outcome, and its timers."""

    attempt: Attempt
    request: m.Post | m.PostAfter
    started_at: float
    retry_at: float
    pause_seconds: float = _FIRST_RETRY_SECONDS
    split_at: float = inf
    deferrals: int = 0  # how many earlier attempts at these items have ended with them deferred
    posted: set[int] = field(default_factory=set)  # peers sent the bodies since the last retry
    asked_all: bool = False


class Poster:
    def __init__(
        self, manifest: Manifest, keys: Keys, seed: bytes, shelf: Shelf | None = None
    ) -> None:
        """`seed` is fresh and random for each instance.

        Without a `shelf`, an item that comes after another must bring that one's receipt.
        """
        self._keys, self._nonce = keys, seed
        self._holdback = Holdback(manifest.rules)
        # For each, the time from which a reply shows that its peer is answering.
        self._submissions: dict[Submission, float] = {}
        self._pending: dict[bytes, _Pending] = {}
        self._overtaken: list[Attempt] = []  # to go out again, once we know the open period
        self._output = PosterOutput()
        self.follow(manifest, shelf)

    def follow(self, manifest: Manifest, shelf: Shelf | None = None) -> None:
        """From now on post to these peers, who have been handed the board."""
        self._manifest, self._peers = manifest, range(len(manifest.peers))
        self._holdback.rules = manifest.rules
        self._prerequisites = Prerequisites(manifest.rules, shelf)
        self._overtake()
        self._period = 0  # the open period, or 0 until t peers have told us theirs
        self._periods: dict[int, int] = {}  # what each peer says is open
        self._heard_at: dict[int, float] = {}
        self._busy: dict[int, str] = {}
        self._denied: set[int] = set()
        self._liars: set[int] = set()
        self._hello_at = -inf
        self._output.sends, self._output.liars = [], []

    def submit(
        self, items: Sequence[Item], now: float, deadline: float, patient: bool = True
    ) -> Submission:
        """Take at most one batch of items.

        Unless `patient`, they end as unknown at once if fewer than t peers have lately answered.
        """
        since = now
        if not patient and len(self._answering(now)) < self._manifest.threshold:
            deadline, since = now, -inf
        submission, positions = prepare(self._manifest.rules, items, deadline)
        self._submissions[submission] = since
        self._holdback.add(submission, positions)
        return submission

    def on_connected(self, peer: int) -> None:
        self._denied.discard(peer)
        self._periods.pop(peer, None)
        self._send([peer], m.Hello())

    def on_denied(self, peer: int) -> None:
        """The peer does not admit our link key."""
        self._denied.add(peer)

    def on_reply(self, peer: int, reply: m.Reply, now: float) -> None:
        self._heard_at[peer] = now
        if isinstance(reply, m.Now):
            self._on_period(peer, reply.period, now)
        elif isinstance(reply, m.BatchReply) and reply.name in self._pending:
            self._on_news(peer, self._pending[reply.name], reply, now)

    def turn(self, now: float) -> PosterOutput:
        for submission in [each for each in self._submissions if now >= each.deadline]:
            self._time_out(submission, now)
        for pending in list(self._pending.values()):
            if now >= pending.split_at:
                self._end_split(pending, now)
            elif now >= pending.retry_at:
                self._retry(pending, now)
        self._launch_ready(now)
        if self._submissions and now >= self._hello_at:
            self._hello_at = now + (_LAST_RETRY_SECONDS if self._period else _FIRST_RETRY_SECONDS)
            self._send(self._peers, m.Hello())
        output, self._output = self._output, PosterOutput()
        output.finished, self._holdback.finished = self._holdback.finished, []
        for submission in output.finished:
            del self._submissions[submission]
        return output

    def deadline(self) -> float:
        if not self._submissions:
            return inf
        timers = [min(pending.retry_at, pending.split_at) for pending in self._pending.values()]
        return min(self._hello_at, *timers, *(each.deadline for each in self._submissions))

    def _launch_ready(self, now: float) -> None:
        holdback, shut_out = self._holdback, len(self._denied) > self._manifest.tolerated
        while holdback.ready and (self._period or shut_out):
            submission = next(iter(holdback.ready))
            positions = holdback.ready.pop(submission)
            if shut_out:
                refused = Refused("the poster's key is not listed, or has been revoked")
                holdback.settle(submission, positions, repeat(refused))
            else:
                for some in filter(None, self._apart(submission, positions)):
                    self._launch(submission, some, now)

    def _apart(self, submission: Submission, positions: list[int]) -> list[list[int]]:
        """Items that need no validator go in a batch of their own, and so wait for none."""
        if not (validated := self._manifest.rules.validators):
            return [positions]
        groups: list[list[int]] = [[], []]
        for position in positions:
            groups[kind_of(submission.entries[position]) in validated].append(position)
        return groups

    def _launch(
        self,
        submission: Submission,
        positions: Sequence[int],
        now: float,
        earlier: Attempt | None = None,
        deferrals: int = 0,
    ) -> None:
        self._nonce = sha256(self._nonce).digest()
        attempt = Attempt(
            self._manifest, self._keys, submission, positions, self._period, self._nonce, earlier
        )
        post, receipts = attempt.post, self._prerequisites.receipts(submission, attempt.positions)
        request = m.PostAfter(post, receipts) if receipts else post
        self._pending[attempt.name] = _Pending(
            attempt, request, now, now + _FIRST_RETRY_SECONDS, deferrals=deferrals
        )
        self._send(self._peers, request)
        self._output.awaited.append(
            receipt_message(self._manifest, post.period, post.size, post.root)
        )

    def _on_period(self, peer: int, period: int, now: float) -> None:
        before = self._periods.get(peer, 0)
        self._periods[peer] = max(period, before)
        if before < period == self._period:  # it has just joined us, and missed what is in flight
            for pending in self._pending.values():
                self._send([peer], m.Claim(period, pending.attempt.name))
        if len(self._periods) < self._manifest.threshold:
            return
        # An honest peer has come at least as far as the (f + 1)th highest.
        reached = sorted(self._periods.values(), reverse=True)[self._manifest.tolerated]
        if reached > self._period:
            self._period = reached
            self._prerequisites.on_period(reached)
            self._overtake()
            overtaken, self._overtaken = self._overtaken, []
            for attempt in overtaken:
                self._launch(attempt.submission, attempt.unsettled(), now, attempt)

    def _overtake(self) -> None:
        self._overtaken += [pending.attempt for pending in self._pending.values()]
        self._pending = {}

    def _on_news(self, peer: int, pending: _Pending, reply: m.BatchReply, now: float) -> None:
        attempt = pending.attempt
        self._busy.pop(peer, None)
        # A peer that is busy, or lacks the batch, may yet settle a split, so we wait for it. But
        # one without validators is busy for ever, so it must not hold up an item that the others
        # could take in a new attempt.
        is_there = isinstance(reply, m.Busy | m.Missing) and peer not in attempt.answers
        if is_there and not attempt.needs_new_attempt():
            pending.split_at = inf
        match reply:
            case m.Busy():
                self._busy[peer] = "".join(filter(str.isprintable, reply.reason))
            case m.Missing() if peer not in pending.posted:
                pending.posted.add(peer)
                self._send([peer], pending.request)
            case m.Shared():
                self._settle(pending, attempt.on_share(peer, reply.share, peer in self._liars))
                self._report_liars(attempt)
            case m.Verdict() | m.Rejected():
                self._settle(pending, attempt.on_answer(peer, reply))
        if attempt.open and attempt.answers:
            self._follow_up(pending, now)

    def _follow_up(self, pending: _Pending, now: float) -> None:
        """The batch has not gone through whole, so get receipts for the part that can."""
        attempt, answered = pending.attempt, len(pending.attempt.answers)
        if attempt.choose_part():
            self._ask(attempt, self._peers)
        elif not pending.asked_all:
            self._ask(attempt, [peer for peer in self._peers if peer not in attempt.answers])
        pending.asked_all = True
        if answered >= self._manifest.threshold and attempt.split():
            grace = _SPLIT_GRACE_SECONDS + 2 * (now - pending.started_at)
            due_at = now + grace * (answered < len(self._peers))
            if attempt.deferred():
                pause = min(_FIRST_RETRY_SECONDS * (1 + pending.deferrals), _LAST_RETRY_SECONDS)
                due_at = max(due_at, pending.started_at + pause)
            pending.split_at = min(pending.split_at, due_at)

    def _end_split(self, pending: _Pending, now: float) -> None:
        """Post the deferred items again. The others that the peers are split on are unknown."""
        attempt, pending.split_at = pending.attempt, inf
        if positions := attempt.take_deferred():
            self._launch(attempt.submission, positions, now, attempt, pending.deferrals + 1)
        self._settle(pending, [attempt.give_up_split()])

    def _retry(self, pending: _Pending, now: float) -> None:
        """Ask, rather than post again: a busy peer is not sent the bodies until it has room."""
        pending.pause_seconds = min(pending.pause_seconds * 1.5, _LAST_RETRY_SECONDS)
        jitter = 0.75 + pending.attempt.name[0] / 512
        pending.retry_at = now + pending.pause_seconds * jitter
        pending.posted.clear()
        self._ask(pending.attempt, self._peers)

    def _ask(self, attempt: Attempt, peers: Iterable[int]) -> None:
        for peer in peers:
            if question := attempt.question_for(peer):
                self._send([peer], question)

    def _settle(self, pending: _Pending, results: Iterable[Settled]) -> None:
        for positions, outcomes in results:
            self._prerequisites.note(pending.attempt.submission, positions, outcomes)
            self._holdback.settle(pending.attempt.submission, positions, outcomes)
        if not pending.attempt.open:
            del self._pending[pending.attempt.name]

    def _report_liars(self, attempt: Attempt) -> None:
        while attempt.liars:
            peer, share = attempt.liars.pop()
            if peer not in self._liars:
                self._liars.add(peer)
                self._output.liars.append(peer)
                self._send(self._peers, m.Accuse(share))

    def _time_out(self, submission: Submission, now: float) -> None:
        manifest, answering = self._manifest, self._answering(now, self._submissions[submission])
        if len(answering) < manifest.threshold:
            submission.cut_off = True
            why = f"{len(answering)} peers answer, and a receipt takes {manifest.threshold}"
        elif self._busy:
            peer, reason = min(self._busy.items())
            why = f"{manifest.peers[peer].name} is busy ({reason})"
        elif any(p.deferrals for p in self._pending.values() if p.attempt.submission is submission):
            why = "the peers defer it until an earlier item under its key is settled"
            if manifest.rules.admit:
                why += ", or until they can check its admission rules"
        else:
            why = "too few peers sent their shares"
        self._pending = {
            name: a for name, a in self._pending.items() if a.attempt.submission is not submission
        }
        self._overtaken = [each for each in self._overtaken if each.submission is not submission]
        self._holdback.ready.pop(submission, None)
        positions = [p for p, outcome in enumerate(submission.outcomes) if outcome is None]
        self._holdback.settle(submission, positions, repeat(Unknown(f"timed out: {why}")))

    def _answering(self, now: float, since: float = -inf) -> list[int]:
        since = max(since, now - _SILENCE_SECONDS)
        return [peer for peer, at in self._heard_at.items() if at >= since]

    def _send(self, peers: Sequence[int], request: m.Request) -> None:
        self._output.sends.append((peers, request))
