"""The faulty peers and the rogue poster, acting as one: they forge, replay and invent messages."""

from typing import get_args

from msgspec.structs import replace

from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.batch import name_of, post_message, salt_of
from tests.simulator.forging import STATEMENTS, Forger, as_received
from tests.simulator.reading import body_of

_REQUESTS = get_args(m.Request)
# A heartbeat carries more than any other message, so it comes up more often.
_FROM_A_PEER = (*get_args(m.PeerMessage), *STATEMENTS, *_REQUESTS, *[m.Heartbeat] * 5)
_REPLIES = get_args(m.Reply)


class Adversary:
    def __init__(self, world):
        self._world, self._rng = world, world.rng
        self.forger = Forger(world)
        self._liars = [host for host in world.hosts if host.lies]
        self._peers = [host.index for host in world.honest]

    def meddle(self):
        """Send a few messages of any type, to some peers or posters."""
        world, rng = self._world, self._rng
        for _ in range(rng.choice([2, 4, 8])):
            if not self._liars or rng.random() < 0.2:
                self.send(world.rogue, self._some_peers(), self.concoct(rng.choice(_REQUESTS)))
            elif rng.random() < 0.1:
                posters = [poster.index for poster in world.posters]
                self.send(rng.choice(self._liars), posters, self.concoct(rng.choice(_REPLIES)))
            else:
                message = self.concoct(rng.choice(_FROM_A_PEER))
                self.send(rng.choice(self._liars), self._some_peers(), message)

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

    def concoct(self, kind):
        """A replayed, forged or invented message of this type, or statement in its envelope."""
        rng, forger = self._rng, self.forger
        if rng.random() < 0.85 and (heard := forger.replay(kind)):
            return heard if rng.random() < 0.2 else forger.forge(heard)
        made = forger.invent(kind)
        return rng.choice(self._liars).sign(made) if kind in STATEMENTS else made

    def send(self, sender, targets, message):
        """Forgeries are not overheard, or they would crowd out what is worth replaying."""
        world = self._world
        if (message := as_received(message)) is None:
            return
        if type(message) is m.Post:
            message = self._as_own_post(sender, message)
        elif type(message) is m.Claim:
            world.oracle.on_claim(message.name, int.from_bytes(message.mask, "little"))
        kind = type(body_of(message) if type(message) is m.Signed else message)
        world.reached[f"forged: {kind.__name__}" if kind in _FROM_A_PEER else "forged: other"] += 1
        world.network.carry(sender.index, targets, message)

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
