"""Faults that wait for their moment. Any blow can fall at any moment."""

from bb_mq.formats.item import Entry
from bb_mq.protocol.wire import messages as m
from tests.simulator.host import FAILED, FAILED_YET_STORED
from tests.simulator.posters import item
from tests.simulator.reading import body_of
from tests.simulator.rivals import KEY

# Each moment is known by what an honest peer sends at it.
MOMENTS = {
    "endorsement": m.Endorsement,
    "share": m.Shared,
    "refusal": m.Verdict,
    "denial": m.Rejected,
    "seal": m.Call,
    "freeze": m.Vote,
    "lock": m.Commit,
    "view change": m.ViewChange,
    "proposal": m.Proposal,
    "checkpoint": m.Cosignature,
    "recovery": m.WantSeal,
    "fetch": m.WantPage,
}


class Ambushes:
    def __init__(self, world):
        self._world, self._rng = world, world.rng
        self._waiting, self._is_over = [], False

    def lay(self, moment=None, *blows):
        """These blows, or one or two by chance, fall on the next peer that comes to the moment."""
        if self._is_over:
            return
        rng = self._rng
        moment = moment or rng.choice(list(MOMENTS))
        on_the_peer = [self.kill, self.restart, self.isolate, self.fail_its_write]
        by_messages = [self.imitate, self.contest, self.post_again]
        blows = blows or rng.sample(on_the_peer + by_messages, rng.choice([1, 2]))
        self._world.log(f"  at the next {moment}: {', '.join(blow.__name__ for blow in blows)}")
        self._waiting.append((moment, blows))
        self._world.on_sent = self._on_sent

    def resume(self):
        self._is_over = False

    def end(self):
        self._is_over, self._world.on_sent = True, None

    def _on_sent(self, host, message):
        kind = type(body_of(message) if type(message) is m.Signed else message)
        for moment, blows in [each for each in self._waiting if MOMENTS[each[0]] is kind]:
            self._waiting.remove((moment, blows))
            self._world.log(f"{host.index} is ambushed at its {moment}")
            self._world.reached[f"ambush at a {moment}"] += 1
            for blow in blows:
                blow(host, message)

    def kill(self, host, _):
        host.crash(self._rng.uniform(0, 3))

    def restart(self, host, _):
        """It comes back at once, and lists every poster again."""
        host.crash(0)
        host.admit(self._world.access)

    def isolate(self, host, _):
        self._world.network.isolate(host.index)

    def fail_its_write(self, host, _):
        host.doom = host.commits + 1, self._rng.choice([FAILED, FAILED_YET_STORED]), 0

    def imitate(self, _, message):
        self._world.adversary.imitate(message)
        self._world.adversary.meddle()

    def contest(self, *_):
        """Post rivals of the latest items, as soon as the next period may be open."""
        world = self._world
        batches = list(world.oracle.batches.values())[-4:]
        keys = sorted({Entry.parse(entry).key for _, entries in batches for entry in entries})
        rivals = [item("vote", key, "contesting") for key in keys if key != KEY]

        def post():
            world.rogue.post(world.everyone, rivals, world.open_period())

        if rivals:
            world.after(self._rng.choice([0, 0.125, 0.25]), post)

    def post_again(self, host, _):
        """The network repeats the latest posts, once the peer has had time to come back."""
        world = self._world
        for source, post in world.network.overheard.posts[-3:]:
            world.after(
                self._rng.uniform(0.25, 3),
                lambda source=source, post=post: world.network.carry(source, [host.index], post),
            )
