"""All that goes wrong in a run, apart from lying peers. Each method is one fault."""

from dataclasses import replace

from bb_mq.protocol.wire import messages as m
from tests.simulator.host import FAILED, FAILED_YET_STORED, Store
from tests.simulator.oracle import NO_FALSE_BLAME, Violation
from tests.simulator.posters import item
from tests.simulator.reading import statements_in
from tests.simulator.validators import FAILURES, SOUND

_WEIGHTS = {
    "bad_weather": 4,
    "partition": 4,
    "censor": 4,
    "single_out": 5,
    "crown_a_liar": 5,
    "calm": 3,
    "ambush": 8,
    "crash": 2,
    "crash_all": 0.3,
    "fail_a_write": 5,
    "move_a_clock": 2,
    "slow_a_publisher": 1,
    "fill_a_store": 0.5,
    "spoil_bodies": 1.5,
    "flip_a_stored_bit": 1,
    "lose_board_files": 1,
    "revoke_a_poster": 0.7,
    "wipe": 1,
    "roll_back": 1,
}
_ADMISSION_WEIGHTS = {"break_validators": 10, "hide_a_roll": 4}
_STEPS = [m.Endorsement, m.Call, m.Vote, m.Commit, m.Commit, m.Proposal, m.Cosignature]


class Faults:
    def __init__(self, world, ambushes, aim=""):
        self._world, self._rng = world, world.rng
        # Leaving some faults out of each run lets the others go deeper.
        self._weights = {name: w for name, w in _WEIGHTS.items() if self._rng.random() < 0.7}
        self._weights["calm"] = _WEIGHTS["calm"]
        if world.admission:
            self._weights |= _ADMISSION_WEIGHTS
        if aim in _WEIGHTS:
            self._weights[aim] = sum(_WEIGHTS.values())
        self._ambushes = ambushes
        self.is_over, self._spoilt = False, set()
        self.damaged = {}  # the peers whose stores count against f: how far each has recovered

    def strike(self):
        (name,) = self._rng.choices(list(self._weights), list(self._weights.values()))
        self._world.log(f"fault: {name.replace('_', ' ')}")
        getattr(self, name)(self._rng.choice(self._world.honest))

    def resume(self):
        """A successor's peers have had one bad time already, while they stood by."""
        self.is_over = False
        self._ambushes.resume()

    def end(self):
        """Clocks stay wrong, and lost stores stay lost."""
        world, self.is_over = self._world, True
        world.log("the network heals")
        world.network.heal()
        self._ambushes.end()
        for host in world.honest:
            host.doom, host.lag_seconds = None, 0.0
            host.roll.is_readable = True
            host.start()
            host.validators.set_state(SOUND)
            host.admit(world.access)
            if host.peer:
                host.peer.set_store_full(False)

    def tend(self):
        """As each organisation does, about once a second: `recover`, when `status` says so."""
        world = self._world
        for host in world.running():
            state, progress = host.peer.status().state, self.damaged.get(host)
            if state in ("empty store", "rolled back"):
                if progress is None:
                    raise Violation(NO_FALSE_BLAME, f"peer {host.index} wrongly says {state!r}")
                world.reached[f"noticed: {state}"] += 1
                world.log(f"{host.index} is told to recover")
                host.peer.recover()
                self.damaged[host] = "asked"
            elif state == "recovering" and progress == "asked":
                self.damaged[host] = "recovering"
            elif state == "signing" and progress == "recovering":
                world.reached["recovery"] += 1
                del self.damaged[host]
            elif state == "signing" and progress == "asked":
                self.damaged[host] = "unnoticed"  # a crash lost the order, and the discovery too
        world.after(1, self.tend)

    # The network

    def bad_weather(self, _):
        network, choice = self._world.network, self._rng.choice
        network.loss, network.jitter_ticks = choice([0, 0.05, 0.2, 0.4]), choice([0, 1, 3, 8])
        network.repeats, network.stragglers = choice([0, 0.1]), choice([0, 0.05, 0.2])

    def partition(self, host):
        world, rng = self._world, self._rng
        side = rng.sample(world.everyone, rng.randint(1, world.n // 2))
        rest = [peer for peer in world.everyone if peer not in side]
        world.network.cuts = set()
        match rng.randrange(4):
            case 0:
                world.network.isolate(*side)
            case 1:
                world.network.cut(side, rest)
            case 2:
                world.network.cuts = {(a, b) for a in rest for b in side}
            case 3:  # the liars stay in touch with both sides
                honest = [each.index for each in world.honest]
                world.network.cut(set(side) & set(honest), set(rest) & set(honest))
        world.log(f"  between {side} and {rest}")
        world.reached["partition"] += 1

    def censor(self, _):
        world, rng = self._world, self._rng
        targets = rng.sample(world.everyone, rng.randint(world.n // 2, world.n))
        world.network.lose_statements(kind := rng.choice(_STEPS), targets)
        world.log(f"  no {kind.__name__} reaches {targets}")

    def single_out(self, host):
        """One peer alone sees a view succeed, and cannot tell the others, who then move on."""
        world, kind = self._world, self._rng.choice([m.Vote, m.Commit, m.Commit])
        views = self._rng.choice([1, 1, 2])

        def censor(source, target, message):
            if source == host.index and type(message) is m.Heartbeat and message.decision:
                return True
            return target != host.index and any(
                type(body) is kind and body.view < views for body in statements_in(message)
            )

        world.network.heal()
        world.network.censor = censor
        period = world.open_period()
        world.after(0.25, lambda: world.operator.order(world.everyone, period))
        if self._rng.random() < 0.8:  # an item that the liars can add to the later views' records
            others = [each.index for each in world.honest if each is not host]
            name = world.rogue.post(others, [item("file", "late", str(world.tick))], period)

            def reveal(*_):
                world.adversary.reveal(name)

            self._ambushes.lay("view change", reveal)
        world.log(f"  only {host.index} gets each {kind.__name__} before view {views}")

    def crown_a_liar(self, _):
        """No view succeeds until one that a liar leads, so it has older views to draw on."""
        world, kind = self._world, self._rng.choice([m.Vote, m.Commit])
        period = world.open_period()
        views = [view for view in (1, 2, 3) if world.hosts[(period + view) % world.n].lies]
        if views:
            world.network.heal()
            world.network.censor = lambda _source, _target, message: any(
                type(body) is kind and body.period == period and body.view < views[-1]
                for body in statements_in(message)
            )
            world.operator.order(world.everyone, period)
            world.log(f"  nobody gets a {kind.__name__} before view {views[-1]}")

    def calm(self, _):
        self._world.network.heal()

    def ambush(self, _):
        self._ambushes.lay()

    # Hosts

    def crash(self, host):
        host.crash(self._rng.choice([0, 1, 3, 10]))

    def crash_all(self, _):
        self._world.reached["all peers killed at once"] += 1
        for host in self._world.honest:
            host.crash(self._rng.uniform(0, 2))

    def fail_a_write(self, _):
        rng = self._rng
        for host in rng.sample(self._world.honest, rng.randint(1, 2)):
            how = rng.choice([FAILED, FAILED_YET_STORED])
            at = rng.choice([*range(host.commits + 1, host.commits + 7), "append", "move"])
            host.doom = at, how, rng.choice([0, 0, 0.5, 2])

    def move_a_clock(self, host):
        change = self._rng.choice([-86400, -30, -3, 3, 30, 86400])
        host.skew_seconds += change
        self._world.reached["clock rewound" if change < 0 else "clock advanced"] += 1

    def slow_a_publisher(self, host):
        host.lag_seconds = self._rng.uniform(0, 3)

    def fill_a_store(self, host):
        if host.peer:
            host.peer.set_store_full(True)

    def break_validators(self, _):
        world, rng, state = self._world, self._rng, self._rng.choice(FAILURES)
        for host in rng.sample(world.honest, rng.randint(1, len(world.honest))):
            host.validators.set_state(state)
            world.after(rng.uniform(1, 6), lambda host=host: host.validators.set_state(SOUND))

    def hide_a_roll(self, host):
        host.roll.is_readable = False
        self._world.after(self._rng.uniform(1, 6), lambda: setattr(host.roll, "is_readable", True))

    def spoil_bodies(self, host):
        """At f hosts at most. Of a batch's t endorsers, f more may lie or lose their stores."""
        if self._may_spoil(host):
            host.store.spoil(self._rng)

    def lose_board_files(self, host):
        """The next staged period, once it may have been signed; or else the whole folder."""
        if not self._may_spoil(host):
            return
        if self._rng.random() < 0.7:
            host.publisher.loses_staged = True
        else:
            self._world.reached["board lost"] += 1
            host.crash(self._rng.uniform(0, 2))
            host.publisher.erase()

    def flip_a_stored_bit(self, host):
        if host.store.tables:
            (store := host.store.copy()).flip_a_bit(self._rng)
            if self._damage(host, store):
                self.damaged[host] = "empty"

    def _may_spoil(self, host):
        if is_allowed := len(self._spoilt | {host}) <= self._world.f:
            self._spoilt.add(host)
        return is_allowed

    def revoke_a_poster(self, _):
        """At some peers, and not for long."""
        world, rng = self._world, self._rng
        fewer = replace(world.access, posters=tuple(rng.sample(world.access.posters, 1)))
        for host in rng.sample(world.honest, rng.randint(1, len(world.honest))):
            host.admit(fewer)
            world.after(rng.uniform(1, 5), lambda host=host: host.admit(world.access))
        if rng.random() < 0.7:
            world.rogue.post(world.everyone, [item("file", "revoked")], world.open_period())
            ambushes = self._ambushes
            ambushes.lay("denial", ambushes.restart, ambushes.post_again)

    def wipe(self, host):
        if self._damage(host, Store()) and self._rng.random() < 0.5:
            host.publisher.erase()

    def roll_back(self, host):
        backup = host.store.copy()

        def restore():
            if not self.is_over and self._damage(host, backup):
                self._world.oracle.excused.add(host.index)

        self._world.after(self._rng.uniform(0, 4), restore)

    def _damage(self, host, store):
        world = self._world
        if len(self.damaged.keys() | {host}) + world.n - len(world.honest) > world.f:
            return False
        world.log(f"{host.index} gets {'an older' if store.tables else 'an empty'} store")
        self.damaged[host] = "unnoticed" if store.tables else "empty"
        host.replace_store(store)
        world.after(self._rng.uniform(0, 2), host.start)
        return True
