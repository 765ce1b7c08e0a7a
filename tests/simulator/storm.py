"""The bad time of one set of peers: faults, posts, forgeries and orders, all at once."""

from tests.simulator.ambushes import Ambushes
from tests.simulator.faults import Faults
from tests.simulator.orders import Orders
from tests.simulator.relays import Relays
from tests.simulator.rivals import Rivals
from tests.simulator.workload import Workload


class Storm:
    def __init__(self, world, aim, floods):
        self.world, self.aim, self.floods = world, aim, floods
        ambushes, self.workload = Ambushes(world), Workload(world)
        self.faults, self.orders = Faults(world, ambushes, aim), Orders(world, ambushes)
        self.relays = Relays(world) if world.admission else None
        self.rivals = None
        self.faults.tend()

    def sound(self):
        """The liars carry on. A peer whose rollback nobody can see is asked for nothing."""
        return [each for each in self.world.honest if self.faults.damaged.get(each) != "unnoticed"]

    def rage(self, seconds):
        world, rng, workload = self.world, self.world.rng, self.workload
        rates = {
            self.faults.strike: rng.choice([0.4, 0.8, 1.5]),
            world.adversary.meddle: rng.choice([0, 0.5, 1.5]),
            world.adversary.flood: 0.5 * self.floods,
            world.adversary.stuff: 0.2 * self.floods,
            world.adversary.splinter: 0.04,
            workload.post: 0.3,
            workload.race: 0.1,
            workload.equivocate: 0.15,
            workload.leave_short: 0.2,
            workload.claim: 0.15,
            workload.intrude: 0.1,
            self.orders.close: 0.1 if world.schedule else 0.3,
        }
        if relays := self.relays:
            rates |= {workload.post: 0.1, workload.race: 0, relays.post: 0.4, relays.forge: 0.5}
        for action, per_second in rates.items():
            for _ in range(int(per_second * seconds + rng.random())):
                world.after(rng.uniform(0, seconds - 0.5), action)
        if not world.heirs:  # a handover brings its own
            self._plan_orders_or_rivals(seconds)
        self.faults.resume()
        world.run(seconds)
        self.faults.end()

    def _plan_orders_or_rivals(self, seconds):
        world, rng, orders, aim = self.world, self.world.rng, self.orders, self.aim
        if aim != "rivals" and (rng.random() < 0.35 or aim == "orders"):
            for _ in range(rng.choice([1, 1, 2, 3])):
                action = rng.choice([orders.give, orders.withhold])
                world.after(rng.uniform(0, seconds - 0.5), action)
        elif not world.predecessor and (rng.random() < 0.15 or aim == "rivals"):
            self.rivals = Rivals(world)
            world.after(rng.uniform(seconds - 2.5, seconds - 0.5), self.rivals.start)
