"""Whether each step of an honest peer has the grounds that the protocol asks for.

A step without grounds seldom breaks a promise in the same run, since that takes more bad luck.
So this finds in a few seeds what the promises alone would show in thousands. It knows every
statement that was ever signed, and uses none of the product's checks.
"""

from collections import defaultdict

from msgspec.structs import astuple

from bb_mq.protocol.refusal import ENDED
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.orders import first_page_digest
from tests.simulator.reading import body_of, describe, name_entry


class Grounds:
    def __init__(self, world):
        self._world, self._t = world, world.t
        self.lacking = None  # the first step that had none
        self.orders = set()  # all that an operator has signed
        self.news = {}  # by honest host: its latest `OrderNews` since it started
        self._genuine = set()
        self._signers = defaultdict(set)  # by statement
        self._proposals = defaultdict(list)  # by period and view: those of its leader
        self.decided = {}  # by period
        self._endorsed = defaultdict(dict)  # by period and name, then by peer
        self._turned_down = defaultdict(int)  # by peer and name: the items refused for good

    def on_signed(self, host, signed, body):
        peer, kind = host.index, type(body)
        self._genuine.add(signed)
        self._signers[body].add(peer)
        if kind is m.Endorsement:
            for name, mask in body.rows:
                by_peer = self._endorsed[body.period, name]
                by_peer[peer] = by_peer.get(peer, 0) | masks.unpack(mask)
        elif kind is m.Proposal and peer == (body.period + body.view) % self._world.n:
            self._proposals[body.period, body.view].append(body)
        elif kind is m.Commit and self._has_t(body):
            self.decided[body.period] = body.value
        if not host.lies and not self._may_sign(host, body):
            self._lacks(f"peer {peer} signed {describe(body)}")

    def on_sent(self, host, message):
        kind = type(message)
        if flaw := self._world.consent.on_sent(host, message):
            self._lacks(f"peer {host.index} {flaw}")
        elif kind is m.Heartbeat:
            if not self.orders.issuperset(message.orders):
                self._lacks(f"peer {host.index} passes on an order that no operator gave")
            is_later = message.period > self._world.manifest.first_period
            if is_later and not self._is_certificate(message.seal, m.Call):
                self._lacks(f"peer {host.index} is in period {message.period} without a seal")
            if message.decision and not self._is_decision(message.decision, message.period - 1):
                self._lacks(f"peer {host.index} decided on {describe(message.decision)}")
        elif kind is m.OrderNews and message != self.news.get(host):
            self.news[host] = message
            if not self._is_sound_news(message):
                self._lacks(f"peer {host.index} sends {describe(message)}")
        elif kind is m.Rejected and message.binding:
            self._turned_down[host.index, message.name] = -1
        elif kind is m.Verdict:
            if self._world.admission:
                self._world.admission.on_verdict(host, message)
            for refusal in message.refusals:
                self._turned_down[host.index, message.name] |= 1 << refusal.position
                if refusal.cause == ENDED and not self._has_ended():
                    self._lacks(f"peer {host.index} has stopped, and that was not decided")
                if refusal.firm and not self._is_firm(message.name, refusal.clash):
                    self._lacks(f"peer {host.index} calls {name_entry(refusal.clash)} firm")

    def on_staged(self, staged):
        if not all(self._is_certified(staged.period, *row) for row in staged.rows.items()):
            self._lacks(f"period {staged.period} was decided with an item that is not certified")

    def has_switched(self, host):
        """Whether it knows that all have upgraded."""
        upgraded = self.news[host].upgraded if host in self.news else ()
        return len(upgraded) == self._world.n or self._world.predecessor is not None

    def _lacks(self, what):
        if self.lacking is None:
            self.lacking = what
            self._world.log(f"NO GROUNDS: {what}")

    def _may_sign(self, host, body):
        match body:
            case m.Endorsement():
                if host.indexed_period < self._world.manifest.first_period - 1:
                    return False
                return not self._is_paused(host, body.period) and all(
                    self._may_endorse(host, body.period, *row) for row in body.rows
                )
            case m.Share():
                if self._has_sent(host, m.Vote, body.period):
                    return False  # its record is frozen
                entries = self._world.oracle.entries_under(body.root)
                return entries and self._certified_entries(body.period).issuperset(entries)
            case m.Vote(view=view) if view > 0:
                return any(self._leads_to(p, body) for p in self._proposals[body.period, view])
            case m.Vote() if body.value.final:
                return self._may_end(host, body.period)
            case m.Commit():
                return self._has_t(m.Vote(body.period, body.view, body.value))
            case m.ViewChange():
                return self._is_sound_change(body, body.period, body.view)
            case m.Proposal():
                return body in self._proposals[body.period, body.view] and self._changes(body)
            case m.Cosignature():
                return body.period in self.decided
        return True

    # Items

    def _may_endorse(self, host, period, name, mask):
        oracle, admission = self._world.oracle, self._world.admission
        if admission and not admission.may_endorse(name, masks.unpack(mask)):
            return False
        keeps_its_word = not masks.unpack(mask) & self._turned_down[host.index, name]
        return oracle.batches[name][0] == period and (
            keeps_its_word or host.index in oracle.excused
        )

    def _certified(self, period, name):
        return masks.in_at_least(self._t, self._endorsed[period, name].values())

    def _is_certified(self, period, name, mask):
        return not mask & ~self._certified(period, name)

    def _certified_entries(self, period):
        return {
            entries[position]
            for name, (number, entries) in self._world.oracle.batches.items()
            if number == period
            for position in masks.positions(self._certified(period, name))
        }

    def _is_firm(self, name, entry):
        oracle = self._world.oracle
        return any(entry in board.log for board in oracle.checkpoints.values()) or (
            entry in self._certified_entries(oracle.batches[name][0])
        )

    # Orders

    def _has_ended(self):
        return any(value.final for value in self.decided.values())

    def _has_sent(self, host, kind, period):
        """These statements of its own, unless it may have forgotten them."""
        oracle = self._world.oracle
        sent = () if host.index in oracle.excused else oracle.overheard[kind, period]
        return [body_of(signed) for signed in sent if signed.signer == host.index]

    def _may_end(self, host, period):
        """Whether it may mark its record final."""
        world, endings = self._world, [order for order in self.orders if order.final]
        if self._has_ended():
            return True
        if self._has_sent(host, m.Endorsement, period + 1):
            return False
        if not self.has_switched(host):
            return bool(endings)
        standing = {order.operator for order in endings if period - 1 <= order.period <= period}
        return len(standing) >= world.operators_to_end

    def _is_paused(self, host, period):
        carried, decided = self._world.consent.carried, self.decided.get(period - 1)
        records = [vote.value for vote in self._has_sent(host, m.Vote, period - 1) if not vote.view]
        if decided:
            return carried(decided) and any(map(carried, records))
        return any(each.final or carried(each) for each in records)

    def _is_sound_news(self, news):
        upgraded = {each.signer for each in news.upgraded if type(body_of(each)) is m.Upgraded}
        return (
            self._genuine.issuperset(news.upgraded)
            and len(upgraded) == len(news.upgraded)
            and self.orders.issuperset(news.endings)
            and (news.kinds is None or self._is_sound_kinds(*astuple(news.kinds)))
        )

    def _is_sound_kinds(self, page, commits):
        ordered = [(o.period, o.issued_ms, o.only) for o in self.orders if o.period <= page.period]
        if takeover := self._world.manifest.takeover:
            is_all = len(takeover.open_kinds) == len(self._world.manifest.rules.kinds)
            ordered.append((takeover.end.period + 1, 0, () if is_all else takeover.open_kinds))
        return (
            self._is_decision(commits, page.period)
            and body_of(commits[0]).value.digest == first_page_digest(page)
            and (page.kinds == m.OpenKinds() or astuple(page.kinds) in ordered)
        )

    # The agreement

    def _has_t(self, body):
        return len(self._signers[body]) >= self._t

    def _is_quorum(self, statements, kind):
        return (
            self._genuine.issuperset(statements)
            and len({signed.signer for signed in statements}) >= self._t
            and all(type(body_of(signed)) is kind for signed in statements)
        )

    def _is_certificate(self, statements, kind):
        return self._is_quorum(statements, kind) and len({s.payload for s in statements}) == 1

    def _is_decision(self, commits, period):
        return self._is_certificate(commits, m.Commit) and body_of(commits[0]).period == period

    def _is_sound_change(self, change, period, view):
        if (change.period, change.view) != (period, view):
            return False
        if not change.lock:
            return True
        vote = body_of(change.lock[0])
        is_lock = self._is_certificate(change.lock, m.Vote)
        return is_lock and vote.period == period and vote.view < view

    def _changes(self, proposal):
        """Its view changes, or None unless they are all sound."""
        if not self._is_quorum(proposal.changes, m.ViewChange):
            return None
        changes = list(map(body_of, proposal.changes))
        is_sound = all(self._is_sound_change(c, proposal.period, proposal.view) for c in changes)
        return changes if is_sound else None

    def _leads_to(self, proposal, vote):
        if not (changes := self._changes(proposal)):
            return False
        if locks := [body_of(change.lock[0]) for change in changes if change.lock]:
            return vote.value == max(locks, key=lambda lock: lock.view).value
        return vote.value.final == all(change.record.final for change in changes)
