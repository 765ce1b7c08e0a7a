"""The faulty peers and the rogue poster, acting as one: they forge, replay and invent messages."""

from functools import partial
from typing import get_args

from msgspec.structs import replace

from bb_mq.limits import MAX_BATCH_ITEMS, MAX_ENDORSEMENT_ROWS
from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.batch import name_of, post_message, salt_of
from tests.simulator.forging import STATEMENTS, Forger, as_received
from tests.simulator.posters import item
from tests.simulator.reading import body_of

_REQUESTS = get_args(m.Request)
# A heartbeat carries more than any other message, so it comes up more often.
FROM_A_PEER = (*get_args(m.PeerMessage), *STATEMENTS, *_REQUESTS, *[m.Heartbeat] * 5)
_REPLIES = get_args(m.Reply)
# Under these, a flood need not be large to overrun a peer that keeps no account.
FLOOD_LIMITS = {"MAX_WORK_BURST_SECONDS": 0.001, "MAX_UNBACKED_ROWS": 16, "MAX_DENIED_POSTS": 4}
WAYS_IN = [m.Signed, m.Endorsements, m.Evidence, m.Claim]
PADDINGS = ["made-up rows", "repeated rows", "one real row"]
_FLOOD_MESSAGES, _STUFFED_ENDORSEMENTS = 60, 12
_MOST_ROWS, _LONGEST_MASK = MAX_ENDORSEMENT_ROWS, b"\xff" * (MAX_BATCH_ITEMS // 8)


class Adversary:
    def __init__(self, world):
        self._world, self._rng = world, world.rng
        self.forger = Forger(world)
        self._liars = [host for host in world.hosts if host.lies]
        self._peers = [host.index for host in world.honest]
        self.pieces = {}  # by batch name: the liars' endorsements, each of one item

    def meddle(self):
        """Send a few messages of any type, to some peers or posters."""
        world, rng = self._world, self._rng
        for _ in range(rng.choice([2, 4, 8])):
            if not self._liars or rng.random() < 0.2:
                self.send(world.rogue, self._some_peers(), self.concoct(rng.choice(_REQUESTS)))
            elif rng.random() < 0.1:
                reply = self.concoct(rng.choice(_REPLIES))
                self.send(rng.choice(self._liars), world.poster_places, reply)
            else:
                message = self.concoct(rng.choice(FROM_A_PEER))
                self.send(rng.choice(self._liars), self._some_peers(), message)

    def flood(self, kind=None, count=_FLOOD_MESSAGES):
        """Send one peer a burst of messages of one type: the same few, or all different."""
        world, rng = self._world, self._rng
        kind = kind or rng.choice(FROM_A_PEER if self._liars else _REQUESTS)
        sender = rng.choice(self._liars + [world.rogue] * (kind in _REQUESTS))
        distinct = [self.concoct(kind) for _ in range(rng.choice([1, 3, 10]))]
        if kind in STATEMENTS and rng.random() < 0.5:
            body = body_of(distinct[0]) or self.forger.invent(kind)
            distinct = [sender.sign(self.forger.forge(body)) for _ in range(_FLOOD_MESSAGES)]
        self._burst(sender, distinct, count // len(distinct))

    def stuff(self, way=None, padding=None):
        """Send one peer the largest endorsements, of real or made-up batches, by any way in."""
        world, rng = self._world, self._rng
        if not self._liars:
            return
        liar, period = rng.choice(self._liars), max(world.open_period() - rng.randrange(2), 1)
        real = [name for name, (number, _) in world.oracle.batches.items() if number == period]
        way, padding = way or rng.choice(WAYS_IN), padding or rng.choice(PADDINGS)
        messages = []
        for number in range(_STUFFED_ENDORSEMENTS):
            name = rng.choice(real) if real and padding != "made-up rows" else rng.randbytes(32)
            rows = [(name, _LONGEST_MASK)] * _MOST_ROWS
            if padding != "repeated rows":
                rows[1:] = [(rng.randbytes(32), _LONGEST_MASK) for _ in rows[1:]]
            signed = liar.sign(m.Endorsement(period, number, tuple(rows)))
            if way is m.Claim:
                messages.append(m.Claim(period, name, masks.pack(1 << number), (signed,)))
            else:
                messages.append(signed if way is m.Signed else way(period, (signed,)))
        self._burst(world.rogue if way is m.Claim else liar, messages)

    def splinter(self, way=None, size=None, filler_rows=None):
        """Leave a batch short of t by the liars' endorsements, and give those one item at a time.

        `filler_rows` of made-up batches make each piece large. The liars also show these pieces
        whenever they are asked for evidence.
        """
        world, rng, period = self._world, self._rng, self._world.open_period()
        if not self._liars:
            return
        way, size = way or rng.choice(WAYS_IN), size or rng.choice([3, 8, 24])
        filler_rows = rng.choice([0, 0, 1]) if filler_rows is None else filler_rows
        holders = rng.sample(self._peers, world.t - len(self._liars))
        items = [item("file", f"piece {world.tick} {number}") for number in range(size)]
        name = world.rogue.post(holders, items, period)

        def piece(liar, position):
            body = liar.endorsement(name, 1 << position)
            filler = [(rng.randbytes(32), _LONGEST_MASK) for _ in range(filler_rows)]
            return liar.sign(replace(body, rows=(*body.rows, *filler)))

        by_item = [tuple(piece(liar, at) for liar in self._liars) for at in range(size)]
        self.pieces[name] = [signed for pieces in by_item for signed in pieces]

        def show(position):
            if way is m.Claim:
                claim = m.Claim(period, name, masks.pack(1 << position), by_item[position])
                self.send(world.rogue, holders, claim)
                return
            for liar, signed in zip(self._liars, by_item[position], strict=True):
                self.send(liar, self._peers, signed if way is m.Signed else way(period, (signed,)))

        world.log(f"the liars endorse a batch of {size} in pieces, by {way.__name__}")
        world.reached["endorsement in pieces"] += 1
        for position in range(size):
            world.after(0.25 + position / 32, partial(show, position))

    def _burst(self, sender, messages, times=1):
        world, victim = self._world, self._rng.choice(self._peers)
        world.log(f"{sender.index} floods {victim}")
        world.reached["flood"] += 1
        world.is_flooded = True
        world.after(0.25, lambda: setattr(world, "is_flooded", False))
        for message in messages:
            self.send(sender, [victim], message, times)

    def imitate(self, message):
        """Follow a message that was just sent with forgeries of it."""
        for liar in self._liars:
            for _ in range(3):
                self.send(liar, self._some_peers(), self.forger.forge(message))

    def reveal(self, name):
        """Show all that can be shown for a batch, and stand by a record that has it."""
        world = self._world
        period, mask = world.oracle.batches[name][0], world.oracle.certifiable(name)
        for liar in self._liars if mask else ():
            liar.say(self._peers, liar.endorsement(name))
            liar.say(self._peers, m.ViewChange(period, 1, liar.record(period, [(name, mask)]), ()))

    def show(self, order, peers):
        """By any of the ways in which an order can come."""
        beat, news = (
            m.Heartbeat(0, (), (), (), (), b"", (order,), ()),
            m.OrderNews((), (order,), None),
        )
        if self._liars and self._rng.random() < 0.7:
            message = self._rng.choice([beat, news]) if type(order) is m.Order else order
            self.send(self._rng.choice(self._liars), peers, message)
        else:
            self.send(self._world.rogue, peers, order)

    def concoct(self, kind):
        """A replayed, forged or invented message of this type, or statement in its envelope."""
        rng, forger = self._rng, self.forger
        if rng.random() < 0.85 and (heard := forger.replay(kind)):
            return heard if rng.random() < 0.2 else forger.forge(heard)
        made = forger.invent(kind)
        return rng.choice(self._liars).sign(made) if kind in STATEMENTS else made

    def send(self, sender, targets, message, times=1):
        """Forgeries are not overheard, or they would crowd out what is worth replaying."""
        world = self._world
        if (message := as_received(message)) is None:
            return
        if type(message) is m.Post:
            message = self._as_own_post(sender, message)
        elif type(message) is m.PostAfter and world.admission:
            message = replace(message, post=self._as_own_post(sender, message.post))
        elif type(message) is m.Claim:
            world.oracle.on_claim(message.name, int.from_bytes(message.mask, "little"))
        kind = type(body_of(message) if type(message) is m.Signed else message)
        world.reached[f"forged: {kind.__name__}"] += 1
        world.network.carry(sender.index, [*targets] * times, message)

    def _as_own_post(self, sender, post):
        """The rogue is listed, so what it signs has been posted, whoever first wrote the items."""
        world, keys = self._world, sender.keys
        salt = salt_of(keys.link_key, post.nonce)
        name = name_of(world.manifest, post.period, salt, post.size, post.root)
        signs = sender is world.rogue and self._rng.random() < 0.7
        entries = world.oracle.entries_under(post.root)
        if entries and (signs or name not in world.oracle.batches):
            world.oracle.on_batch(name, post.period, entries, sender.permitted if signs else ())
        return replace(post, signature=keys.sign(post_message(name))) if signs else post

    def _some_peers(self):
        rng = self._rng
        return rng.sample(self._peers, rng.choice([1, len(self._peers), len(self._peers)]))
