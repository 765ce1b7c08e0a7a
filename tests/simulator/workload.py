"""What posters do while the faults rage. Keys are few, so clashes are many."""

from msgspec.structs import replace

from bb_mq.protocol.wire import masks
from bb_mq.protocol.wire import messages as m
from tests.simulator.posters import item

_KINDS = ["vote"] * 6 + ["audit", "audit", "cancel", "file"]


class Workload:
    def __init__(self, world):
        self._world, self._rng = world, world.rng
        self._keys = self._rng.choice([2, 5, 12])
        self.submissions = []

    def post(self):
        poster, timeout_seconds = self._rng.choice(self._world.posters), self._rng.choice([3, 12])
        self.submissions.append(poster.submit(self._items(), timeout_seconds))

    def race(self):
        """Two honest posters at once, with items that partly clash."""
        items = self._items()
        rivals = [item("vote", items[0].key, "rival"), *self._items()[1:]]
        for poster, batch in zip(self._world.posters, (items, rivals), strict=True):
            self.submissions.append(poster.submit(batch, 12))

    def equivocate(self):
        """A listed poster sends clashing batches to different peers, and then claims shares."""
        world, rng, key = self._world, self._rng, self._key()
        honest = rng.sample([host.index for host in world.honest], len(world.honest))
        liars = [host.index for host in world.hosts if host.lies]
        cut = rng.choice([len(honest) // 2, world.t - len(liars), rng.randint(0, len(honest))])
        period = world.open_period()
        for body, peers in zip("xy", (honest[:cut], honest[cut:]), strict=True):
            items = [item("vote", key, body), *self._items()[1:]]
            post, name = world.rogue.batch(items, period)
            world.rogue.send(peers + liars, post)
            world.after(rng.uniform(0.2, 2), lambda name=name: self.claim(name))
            if rng.random() < 0.5:
                world.after(rng.uniform(0, 6), lambda p=post: world.rogue.send(world.everyone, p))

    def leave_short(self):
        """Post to so few that the liars can choose if, when and for whom the item reaches t."""
        world = self._world
        peers = self._rng.sample([host.index for host in world.honest], world.t - max(world.f, 1))
        world.rogue.post(peers, [item("file", self._key(), str(world.tick))], world.open_period())

    def claim(self, name=None):
        """Ask for shares on part of anybody's batch, with all the endorsements that can be had."""
        world, rng, batches = self._world, self._rng, self._world.oracle.batches
        if not batches:
            return
        name = name or rng.choice(list(batches)[-6:])
        period, entries = batches[name]
        proof = world.endorsements_of(name)
        mask = rng.choice([masks.full(len(entries)), rng.randrange(1, 2 << len(entries))])
        peers = rng.sample(world.everyone, rng.randint(1, world.n))
        world.rogue.send(peers, m.Claim(period, name, masks.pack(mask), tuple(proof[:16])))

    def intrude(self):
        """Posts and orders that no peer may act on."""
        world, period = self._world, self._world.open_period()
        items = [item("vote", self._key(), "intruder")]
        match self._rng.randrange(5):
            case 0:
                world.stranger.post(world.everyone, items, period)
            case 1:
                world.rogue.post(world.everyone, items, period, forged=True)
            case 2:
                post, _ = world.rogue.batch(self._items(), period)
                world.rogue.send(world.everyone, replace(post, bodies=post.bodies.upper()))
            case 3:
                booth = world.nodes[world.poster_places[1]]
                booth.post(world.everyone, [item("file", self._key(), "intruder")], period)
            case 4:
                world.rogue.order(world.everyone, period, final=True)

    def _key(self):
        return f"k{self._rng.randrange(self._keys)}"

    def _items(self):
        rng = self._rng
        count = rng.choice([1, 1, 2, 3, 5])
        return [item(rng.choice(_KINDS), self._key(), rng.choice("aab")) for _ in range(count)]
