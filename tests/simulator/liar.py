"""A faulty peer for random runs: a real `Peer` whose words are changed on their way out.

Each liar draws some of `TRICKS`, and keeps them up after the network has healed. Liars overhear
all that the others send, so they can act together.
"""

import orjson
from msgspec.structs import replace

from bb_mq.admission.checks import CAUSES
from bb_mq.crypto import merkle
from bb_mq.formats.checkpoint import Head
from bb_mq.limits import MAX_LIST_ENTRIES
from bb_mq.protocol.orders.kinds import kinds_of
from bb_mq.protocol.refusal import CLASH
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.batch import name_of, salt_of
from tests.simulator.host import Host
from tests.simulator.puppet import Puppet
from tests.simulator.reading import body_of, signed_in

TRICKS = {
    "endorses anything": 0.7,  # clashes too, shown to some peers, early or late
    "lies to posters": 0.5,  # whatever it told the peers
    "sends bad shares": 0.3,
    "agrees with everyone": 0.5,  # each peer gets its own vote back, with a commit
    "forges records": 0.5,  # a different one for each peer, and never its lock
    "leads badly": 0.6,
    "has favourites": 0.4,  # and tells the others nothing
    "garbles answers": 0.3,
    "forges anything": 0.5,  # now and then, a forgery goes ahead of what it sends
    "never upgrades": 0.25,  # but a forgery may say that it has
    "falls silent": 0.2,
}
_FORGED_SHARE = 0.15
_SINCE_THE_FIRST_RELEASE = m.HandoverOrder, m.HandoverPage, m.Ready


def some_liars(rng, n, t):
    """Mostly f of them."""
    return rng.sample(range(n), rng.choice([n - t, n - t, rng.randrange(n - t)]))


class Liar(Puppet):
    start, run = Host.start, Host.run

    def __init__(self, world, index):
        super().__init__(world, index)
        self.rng = world.rng
        self.tricks = [trick for trick, chance in TRICKS.items() if self.rng.random() < chance]
        self._favourites = self._some(self.others)
        self._silent_from = self.rng.uniform(2, 16) if "falls silent" in self.tricks else None
        self._met, self._records = set(), {}
        world.log(f"{index} is a liar that {', '.join(self.tricks) or 'behaves'}")

    @property
    def is_first_release(self):
        return "never upgrades" in self.tricks and not self.world.predecessor

    def receive(self, source, message):
        kind = type(message)
        if kind in _SINCE_THE_FIRST_RELEASE and self.is_first_release:
            return
        if kind in (m.Post, m.PostAfter, m.Claim):
            if self._on_request(source, message.post if kind is m.PostAfter else message):
                return
        elif kind is m.WantEvidence and "forges records" in self.tricks:
            names = [name for name, _ in message.rows if name in self.world.oracle.batches]
            proof = [each for name in names for each in self.world.endorsements_of(name)]
            self.send([source], m.Evidence(message.period, tuple(proof[:MAX_LIST_ENTRIES])))
            return
        elif kind is m.Signed or kind is m.Heartbeat:
            for signed in signed_in(message):
                if signed.signer == source and signed not in self._met:
                    self._met.add(signed)
                    if not self.world.hosts[source].lies:
                        self._on_statement(source, body_of(signed))
        if kind is m.Claim or kind is m.Evidence:  # the peer inside must not meet our forgeries
            genuine = tuple(e for e in message.endorsements if e.signer != self.index or e.stamp)
            message = replace(message, endorsements=genuine)
        self.serve_page(source, message)
        super().receive(source, message)

    def release(self, output):
        """What the real peer inside wants to say."""
        output.broadcasts = list(filter(None, map(self._edit, output.broadcasts)))
        if "garbles answers" in self.tricks:
            output.sends = [(peer, self._garble(message)) for peer, message in output.sends]
            for peer, period, batches in output.transfers:
                whole = tuple(listing.with_bodies(b"?" * 3) for _, listing in batches)
                self.send([peer], m.Batches(period, whole))
            output.transfers = []
        if "lies to posters" in self.tricks:
            output.replies = [(caller, self._mislead(reply)) for caller, reply in output.replies]
        super().release(output)

    def send(self, targets, message):
        if self._silent_from and self.world.now > self._silent_from:
            return
        if "has favourites" in self.tricks:
            targets = [each for each in targets if each in self._favourites or each >= self.world.n]
        if "forges anything" in self.tricks and self.rng.random() < _FORGED_SHARE:
            adversary = self.world.adversary
            adversary.send(self, self._some(targets), adversary.forger.forge(message))
        super().send(targets, message)

    # Rounds

    def _on_request(self, poster, request):
        """True if the real peer is not to see it."""
        world, rng = self.world, self.rng
        if type(request) is m.Post:
            salt = salt_of(world.nodes[poster].keys.link_key, request.nonce)
            name = name_of(world.manifest, request.period, salt, request.size, request.root)
            asked = 0
        else:
            name, asked = request.name, masks.unpack(request.mask)
        if name not in world.oracle.batches:
            return True  # one of the adversary's own forgeries
        period, entries = world.oracle.batches[name]
        endorses, endorsement = "endorses anything" in self.tricks, None
        if endorses or "lies to posters" in self.tricks:
            mask = rng.getrandbits(len(entries) + 1) if rng.random() < 0.2 else None
            endorsement = self.sign(self.endorsement(name, mask, rng.choice([None, None, 0])))
        if endorses and name not in self._met:
            self._met.add(name)
            self.send(self._some(self.others), endorsement)
            world.after(rng.uniform(0, 6), lambda: self.send(self._some(self.others), endorsement))
        if "lies to posters" in self.tricks:
            self.send([poster], self._false_verdict(name, entries, endorsement))
        elif endorses:
            self.send([poster], m.Verdict(name, endorsement, ()))
        bad = "sends bad shares" in self.tricks
        if bad or (endorses and rng.random() < 0.7):
            chosen = [entry for i, entry in enumerate(entries) if asked >> i & 1] or entries
            share = self.share(period, len(chosen), merkle.root(merkle.leaf_hashes(chosen)), bad)
            self.send([poster], m.Shared(name, self.sign(share)))
        return endorses

    def _false_verdict(self, name, entries, endorsement):
        rng = self.rng
        if rng.random() < 0.2:
            return rng.choice([m.Rejected(name, "no", True), m.Busy(name, "no"), m.Missing(name)])
        cause = rng.choice([CLASH, *CAUSES]) if self.world.admission else CLASH
        refusals = tuple(
            m.Refusal(position, cause, False, entries[0], True)
            for position in range(len(entries))
            if rng.random() < 0.7
        )
        return m.Verdict(name, rng.choice([endorsement, None]), refusals)

    def _mislead(self, reply):
        if type(reply) is m.Now:
            return m.Now(self.rng.choice([0, reply.period, reply.period + 1, 2**62]))
        return reply

    # Closing

    def _on_statement(self, source, body):
        kind, period = type(body), body.period
        if "agrees with everyone" in self.tricks:
            if kind is m.Call:
                self.say([source], body)
                self.say(self._some(self.others), m.Call(period + 1))
            elif kind is m.Vote or kind is m.Commit:
                self.say([source], m.Vote(period, body.view, body.value))
                self.say(self._some([source]), m.Commit(period, body.view, body.value))
            elif kind is m.Cosignature and self.rng.random() < 0.5:
                self.say([source], self.cosignature(period, Head(body.size, body.root)))
        if kind is m.Cosignature and "sends bad shares" in self.tricks:
            self.say([source], self.cosignature(period, Head(body.size, body.root), bad=True))
        if kind is m.ViewChange:
            if "forges records" in self.tricks and (period, body.view) not in self._met:
                self._met.add((period, body.view))
                for peer in self.others:
                    view = body.view + self.rng.choice([0, 0, 0, 0, 1, 1000])
                    self.say([peer], self._forged_change(period, view))
            if "leads badly" in self.tricks:
                self._lead_badly(period, body.view)

    def _forged_change(self, period, view):
        """Peers ignore a signer's second record, so mostly the first is kept to."""
        rng, heard = self.rng, self.world.oracle.overheard
        record = self._forged_record(period)
        if rng.random() < 0.7:
            record = self._records.setdefault(period, record)
        lock = ()
        if rng.random() < 0.5:  # seldom a sound one
            stale = map(body_of, heard[m.Vote, period - 1][-1:])
            model = rng.choice([None, m.Vote(period, max(view - 1, 0), record), *stale])
            lock = self.world.adversary.forger.quorum(m.Vote, model)
        return m.ViewChange(period, view, record, lock)

    def _forged_record(self, period):
        rng, oracle = self.rng, self.world.oracle
        names = sorted(name for name, (number, _) in oracle.batches.items() if number == period)
        provable = [(name, mask) for name in names if (mask := oracle.certifiable(name))]
        unproven = [(name, 1) for name in names]
        foreign = [(n, mask) for n in sorted(oracle.batches) if (mask := oracle.certifiable(n))]
        rows = rng.choice(
            [[], [], provable, provable, self._some(provable), unproven, provable * 2, foreign]
        )
        if rng.random() < 0.15:
            return m.Value(rng.randbytes(32), False)  # which nobody can obtain
        decided = [news.kinds.page.kinds for news in self.world.grounds.news.values() if news.kinds]
        ordered = [kinds_of(each) for each in self.world.network.overheard.messages[m.Order][-2:]]
        made_up = m.OpenKinds(period, 0, ("file",))
        kinds = rng.choice([None, None, made_up, m.OpenKinds(), *decided[:1], *ordered])
        if self.world.heirs and rng.random() < 0.6:  # approved or not; it may reopen the polls
            heir, only = rng.choice(self.world.heirs).manifest, rng.choice([(), (), ("cancel",)])
            terms = m.HandoverTerms(heir.board_id, orjson.dumps(heir.fields()), only)
            self.world.reached["handover: in a forged record"] += 1
            return self.record(period, rows, rng.random() < 0.2, terms)
        return self.record(period, rows, rng.random() < 0.5, kinds)

    def _lead_badly(self, period, view):
        """Show each peer another choice of view changes, leaving locks out where it can."""
        world, rng = self.world, self.rng
        ahead = (self.index - period - view) % world.n  # how many views until it leads
        if ahead and rng.random() < (0.5 if ahead == 1 else 0.9):
            return
        heard = world.oracle.overheard[m.ViewChange, period]
        current = [signed for signed in heard if body_of(signed).view == view]
        liars = [host for host in world.hosts if host.lies]
        if len(current) + len(liars) < world.t:
            return
        for peer in self._some(self.others):
            rng.shuffle(current)
            current.sort(key=lambda signed: bool(body_of(signed).lock))
            own = [each.sign(self._forged_change(period, view)) for each in liars]
            changes = (own + current)[: world.t]
            if rng.random() < 0.4:
                model = rng.choice([None, body_of(own[0]), body_of(heard[0])])
                changes = world.adversary.forger.quorum(m.ViewChange, model)
            self.say([peer], m.Proposal(period, view + rng.choice([0, ahead]), tuple(changes)))

    def _edit(self, message):
        if type(message) is m.Signed:
            return None if self._hides(message) else message
        if type(message) is m.OrderNews:
            upgraded = tuple(signed for signed in message.upgraded if not self._hides(signed))
            return replace(message, upgraded=upgraded)
        if type(message) is not m.Heartbeat:
            return message
        said = tuple(signed for signed in message.statements if not self._hides(signed))
        message = replace(message, statements=said)
        if "garbles answers" in self.tricks and self.rng.random() < 0.5:
            counts = tuple((period, count + 3) for period, count in message.endorsed)
            note = message.checkpoint.replace(b"\n", b"\n9", 1)
            if self.rng.random() < 0.1:
                seal = self.world.adversary.forger.quorum(m.Call, m.Call(message.period))
                message = replace(message, seal=seal)
            return replace(message, period=message.period + 1, endorsed=counts, checkpoint=note)
        return message

    def _hides(self, signed):
        trick = _REPLACED_BY.get(type(body_of(signed)))
        return trick in self.tricks

    def _garble(self, message):
        match message:
            case m.Page():
                return replace(message, rows=message.rows[1:])
            case m.Evidence() | m.Endorsements():
                return replace(message, endorsements=message.endorsements[1:])
            case m.Seal():
                return replace(message, calls=())
        return message

    def _some(self, things):
        return [each for each in things if self.rng.random() < 0.6]


_REPLACED_BY = {
    m.Vote: "agrees with everyone",
    m.Commit: "agrees with everyone",
    m.Cosignature: "agrees with everyone",
    m.ViewChange: "forges records",
    m.Proposal: "leads badly",
    m.Upgraded: "never upgrades",
}
