"""One handover in a run: approvals, orders and blows in a storm, and what must follow it."""

from functools import partial

import orjson
from msgspec.structs import replace

from bb_mq.formats.item import Entry, is_period_end
from bb_mq.formats.manifest import default_threshold
from bb_mq.protocol.orders.handover import Approval
from bb_mq.protocol.poster.signposts import signpost_to
from bb_mq.protocol.wire import messages as m
from tests.simulator.liar import Liar, some_liars
from tests.simulator.posters import item
from tests.simulator.readers import continued, signed_note
from tests.simulator.storm import Storm
from tests.simulator.succession import peer_set

OLD_STEPS = ["taking the order", "carrying", "locking", "cosigning", "signposting", "retiring"]
NEW_STEPS = ["standing by", "taking over", "first endorsing"]
NEW_TYPES = [m.HandoverOrder, m.Ready, m.HandoverPage, m.HandedOver]
_APPROVALS = {"all": 8, "split": 4, "too few": 2, "late": 2, "expiring": 2}
_SIZES = {4: 82, 5: 6, 7: 12}
_FOR_EVER = 10_000
_ORDER_TICKS = 16


class Handover:
    """`storms` has one for each successor. The first is the one that is wanted in the end."""

    def __init__(self, storm, seconds):
        self._storm, self._world, self._rng = storm, storm.world, storm.world.rng
        rng, aim, self._seconds = self._rng, storm.aim.removeprefix("handover: "), seconds
        (approvals,) = rng.choices(list(_APPROVALS), list(_APPROVALS.values()))
        approvals = aim if aim in _APPROVALS else approvals
        heirs = [self._hold_ceremony(aim) for _ in range(1 + (approvals == "split"))]
        self.storms = {heir: Storm(heir, storm.aim, storm.floods) for heir in heirs}
        self._blows, self._met, self._is_over = {}, set(), False
        self._world.at_step |= dict.fromkeys(OLD_STEPS, self._on_step)
        for heir in heirs:
            heir.at_step |= dict.fromkeys(NEW_STEPS, self._on_step)
        self.ballot = item("vote", f"ballot {self._world.manifest.handovers}")
        self._world.poster.submit([self.ballot], 6)
        self._plan_approvals(approvals)
        self._plan_orders(aim)
        self._plan_faults(aim)

    def demand(self):
        """The old peers can talk again. Returns the successor's storm, unless the election ends."""
        world, storm = self._world, self._storm
        for each in self.storms.values():
            each.faults.end()
        if not self._is_settled() and world.consent.orders and self._rng.random() < 0.4:
            self._outlast_the_orders()
        if not self._is_settled():
            storm.orders.demand_one_mind(storm.sound())  # nobody is left stopped
        if not self._is_settled():
            world.reached["handover: not decided in the storm"] += 1
            world.run_until(self._order_again, "a handover that is ordered, approved and ready")
        if not world.heir:
            world.reached["handover: the end of the election came first"] += 1
            self.end()
            return None
        self._count(world.heir)
        self._tend()
        for rival in (each for each in world.heirs if each is not world.heir):
            world.after(3, partial(self._stop, rival))
        return self.storms[world.heir]

    def end(self):
        self._is_over = True
        self._storm.faults.end()

    # Planning

    def _hold_ceremony(self, aim):
        world, rng = self._world, self._rng
        (n,) = rng.choices(list(_SIZES), list(_SIZES.values()))
        liars = [] if aim == "lost store" else some_liars(rng, n, default_threshold(n))
        is_strict = rng.random() < 0.75
        return world.successor(n, liars=liars, liar=Liar, is_strict=is_strict)

    def _plan_approvals(self, how):
        world, rng, heirs = self._world, self._rng, self._world.heirs
        hosts = rng.sample(world.honest, len(world.honest))
        enough = world.t - (world.n - len(hosts))  # with the liars
        for at, host in enumerate(hosts):
            approve = partial(self._approve, host, heirs[0])
            if how == "split":
                self._approve(host, rng.choice([heirs[0], *heirs]))
                if rng.random() < 0.5:
                    self._sometime(partial(self._approve, host, rng.choice(heirs)))
            elif how == "all" or at < enough - 1:
                approve()
            elif how == "late":
                self._sometime(approve)
            elif how == "expiring":
                approve(world.open_period() + rng.randrange(2))
        if how == "expiring":
            self._storm.orders.close()

    def _plan_orders(self, aim):
        world, rng, orders = self._world, self._rng, self._storm.orders
        for heir in world.heirs:
            for _ in range(rng.choice([1, 2, 3])):
                self._sometime(partial(self._order_in_storm, heir))
        if aim == "cancellations" or rng.random() < 0.2:
            world.after(0.5, partial(orders.give_openly, only=("cancel",)))
        elif rng.random() < 0.1:
            self._sometime(rng.choice([orders.give, orders.withhold]))
        elif rng.random() < 0.12:
            self._blows["taking the order"] = self._order_the_end
        if aim == "lost store":
            world.after(0.5, orders.close)

    def _plan_faults(self, aim):
        world, rng = self._world, self._rng
        blows = [self._crash] * 3 + [self._crash_all, self._lose_store, self._cut_off]
        for step in rng.sample(OLD_STEPS + NEW_STEPS, rng.choice([1, 2, 4])):
            self._blows.setdefault(step, rng.choice(blows))
        if aim == "lost store" or rng.random() < 0.3:
            self._blows["first endorsing"] = self._lose_store
        if rng.random() < 0.3:
            self._blows["signposting"] = self._lose_store
        if len(world.heirs) > 1 and rng.random() < 0.5:
            self._blows["carrying"] = self._change_sides
        for heir, storm in self.storms.items():
            for _ in range(rng.choice([0, 1, 2])):
                self._sometime(storm.faults.strike)
            if aim == "slow index" or rng.random() < 0.15:
                self._blows.pop("taking over", None)
                for host in heir.honest:
                    host.indexing_seconds = 2.0
        for _ in range(rng.choice([0, 2, 4])):
            self._sometime(self._forge)
        liars = [host for host in world.hosts if host.lies]
        if liars and rng.random() < 0.25:
            world.after(rng.choice([0, 1]), liars[0].crash)  # nobody starts a liar again

    def _sometime(self, action):
        self._world.after(self._rng.uniform(0.5, self._seconds - 0.5), action)

    # Organisations and operators

    def _approve(self, host, heir, last_period=_FOR_EVER):
        world, before = self._world, host.succession.approval
        if before == (approval := Approval(heir.unproven, last_period)):
            return
        world.log(f"{host.index} approves {heir.name} up to period {last_period}")
        host.succession.approve(approval)
        if not (host.lies or world.heir or self._storm.faults.is_over):
            is_switch = bool(before) and before.successor != approval.successor
            is_late = any(o.period >= world.open_period() - 1 for o in world.consent.orders)
            world.reached["handover: approval switched"] += is_switch
            world.reached["handover: approval after the order"] += is_late

    def _order(self, heir, operators):
        """The liars approve whatever was ordered last."""
        world, period = self._world, self._world.open_period()
        for host in world.hosts:
            approval = host.succession.approval
            if host.lies:
                self._approve(host, heir)
            elif approval and approval.last_period < period:
                world.reached["handover: approval expired"] += 1
        return [(each, each.signed_handover(period, heir)) for each in operators]

    def _order_in_storm(self, heir):
        world, rng = self._world, self._rng
        if world.heir:
            return
        world.log(f"an operator orders the handover to {heir.name}")
        operators = world.operators if rng.random() < 0.8 else [world.operator]
        for operator, order in self._order(heir, operators):
            peers = rng.sample(world.everyone, rng.choice([1, world.t, world.n, world.n]))
            if rng.random() < 0.15:
                world.reached["handover: order withheld"] += 1
                world.after(rng.uniform(0, 6), partial(world.adversary.show, order, peers))
            else:
                operator.send(peers, order)
        ordered = {each.successor for each in world.consent.orders}
        world.reached["handover: two rivals ordered"] += len(ordered) > 1

    def _order_again(self):
        world = self._world
        if world.tick % _ORDER_TICKS == 0:
            for host in world.honest:
                self._approve(host, world.heirs[0])
            for operator, order in self._order(world.heirs[0], world.operators):
                operator.send(world.everyone, order)
        return self._is_settled()

    def _outlast_the_orders(self):
        """Then all that they lacked is given, too late. The oracle knows what they are worth."""
        world, orders = self._world, sorted(self._world.consent.orders, key=m.encode)
        last_period = max(order.period for order in orders) + 1

        def have_lapsed():
            if world.tick % _ORDER_TICKS == 0:
                world.operator.order(world.everyone, min(world.open_period(), last_period))
            return self._is_settled() or len(world.oracle.checkpoints) >= last_period

        world.run_until(have_lapsed, "the periods after an order to hand over")
        for host in world.honest:
            self._approve(host, world.heirs[0])
        for order in orders:
            world.adversary.show(order, world.everyone)
        world.reached["handover: stale order shown"] += not self._is_settled()

    def _stop(self, rival):
        for host in rival.hosts:
            host.crash()

    def _tend(self):
        """An organisation whose peer cannot tell clients where to go does as `status` says."""
        world = self._world
        for host in world.honest:
            if host.succession.lacks_addresses:
                self._approve(host, world.heir)
        world.after(10, self._tend)

    def _is_settled(self):
        world = self._world
        return world.heir or any(host.publisher.board.final for host in world.honest)

    # Blows, each on the first honest peer that comes to its step

    def _on_step(self, step, host):
        if host.lies or self._is_over:
            return
        if step == "taking over":
            self._vote_again(host.world)
        if step == "signposting" and step not in self._met:
            self._forge()
        if step not in self._met:
            self._met.add(step)
            if blow := self._blows.get(step):
                host.world.after(0, lambda: self._is_over or blow(step, host))

    def _crash(self, step, host):
        host.world.reached[f"handover: crash after {step}"] += 1
        host.crash(self._rng.uniform(0, 3))

    def _crash_all(self, step, host):
        for each in host.world.honest:
            self._crash(step, each)

    def _lose_store(self, step, host):
        faults = self.storms.get(host.world, self._storm).faults
        if host not in faults.damaged:
            faults.wipe(host)
            host.world.reached[f"handover: store lost after {step}"] += host in faults.damaged

    def _cut_off(self, _, host):
        """From its fellows, but not from the other set."""
        network, links = host.world.network, [(host.index, other) for other in host.others]
        network.cuts |= set(links)
        host.world.after(self._rng.uniform(2, 10), lambda: network.cuts.difference_update(links))

    def _change_sides(self, _, host):
        approved = host.succession.approval.successor
        self._approve(host, next(each for each in self.storms if each.manifest != approved))

    def _order_the_end(self, *_):
        self._world.reached["handover: racing the end of the election"] += 1
        self._storm.orders.give_openly(final=True)

    # The adversary

    def _vote_again(self, heir):
        """As soon as a new peer has taken over, and again once it may have started to sign."""
        cast = sorted(Entry.parse(each) for each in heir.inherited if not is_period_end(each))
        votes = [item("vote", each.key, "again") for each in cast if each.kind == "vote"]

        def post():
            fresh = item("vote", f"early {heir.tick}")
            heir.rogue.post(heir.everyone, [*votes, fresh], heir.manifest.first_period)

        heir.after(self._rng.choice([0.25, 0.5, 1, 1.5]), post)
        if liars := [host for host in heir.hosts if host.lies]:
            old, period = self._world, heir.manifest.first_period
            log = continued(old, heir.oracle.checkpoints[period - 1].log, period, 3)
            liars[0].beat(liars[0].others, checkpoint=signed_note(old, log))

    def _forge(self):
        """Liars of both sets send the messages of a handover, about any successor."""
        world, rng, adversary = self._world, self._rng, self._world.adversary
        heir, liars = rng.choice(world.heirs), [host for host in world.hosts if host.lies]
        guests = [host.succession.guest for each in world.heirs for host in each.hosts if host.lies]
        period, successor = world.open_period(), heir.manifest.board_id
        terms = m.HandoverTerms(successor, orjson.dumps(heir.manifest.fields()), ())
        signpost = signpost_to(peer_set(heir.manifest))
        for sender in liars + guests:
            for message in (
                m.HandoverOrder(world.operator.keys.sign_key, period, 0, successor),
                m.Ready(successor, period),
                m.HandoverPage(max(period - 1, 1), terms, rng.randbytes(32)),
                replace(signpost, addresses=(("tcp://thief:1", "tcp://thief:2"),) * heir.n),
                adversary.concoct(rng.choice(NEW_TYPES)),
            ):
                is_for_posters = type(message) is m.HandedOver and sender in liars
                targets = [*world.everyone, *world.poster_places * is_for_posters]
                adversary.send(sender, targets, message)

    def _count(self, heir):
        world, reached = self._world, self._world.reached
        had_rules, has_rules = (bool(each.manifest.rules.admit) for each in (world, heir))
        liars = [host for host in world.hosts if host.lies]
        cases = {
            f"number {heir.manifest.handovers}": True,
            f"from {world.n} peers to {heir.n}": True,
            "f liars in both sets": all(len(each.honest) == each.t for each in (world, heir)),
            "admission rules gained": has_rules and not had_rules,
            "admission rules dropped": had_rules and not has_rules,
            "only cancellations open": heir.manifest.takeover.open_kinds == ("cancel",),
            "a rival lost": len(world.heirs) > 1,
            "an old peer gone for good": any(not host.is_up for host in liars),
            "an old peer never upgraded": any(host.is_first_release for host in liars),
            "despite an order to end": any(order.final for order in self._storm.orders.given),
        }
        reached.update(f"handover: {case}" for case, holds in cases.items() if holds)
