"""Operators' orders in a run: given openly or withheld, and what must hold of them afterwards."""

from bb_mq.protocol.wire import messages as m
from tests.simulator.oracle import ONE_MIND, ORDERS_LAPSE, Violation
from tests.simulator.posters import item

_KINDS = [("cancel",), ("cancel",), ("vote", "cancel"), ()]
_MOMENTS = ["seal", "freeze", "lock", "view change", "checkpoint"]
_SETTLING_SECONDS = 120


class Orders:
    def __init__(self, world, ambushes):
        self._world, self._rng, self._ambushes = world, world.rng, ambushes
        self.given = []  # those that do more than end a period

    def close(self):
        world = self._world
        world.operator.order(self._some_peers(), world.open_period())

    def give(self):
        self._sign(lambda operator, order: operator.send(self._some_peers(), order))

    def give_openly(self, final=False, only=None):
        world = self._world
        for operator in world.operators if final else [world.operator]:
            self.given.append(order := operator.signed_order(world.open_period(), final, only))
            operator.send(world.everyone, order)

    def withhold(self):
        """The order reaches only the adversary, which shows it at a bad moment, or much later."""
        world, rng = self._world, self._rng
        world.reached["order withheld"] += 1

        def keep(_, order):
            def show(host, _=None):
                peers = rng.choice([[host.index], [host.index], self._some_peers()])
                world.adversary.show(order, peers)

            if rng.random() < 0.7:
                moment = rng.choice(_MOMENTS)
                world.after(rng.uniform(0, 3), lambda: self._ambushes.lay(moment, show))

        self._sign(keep)

    def demand_one_mind(self, hosts):
        """Once they can talk, the peers that sign all take a vote, or all refuse it alike."""
        world, deadline = self._world, self._world.now + _SETTLING_SECONDS
        while not world.heir:
            running = [host for host in hosts if host.peer]
            signing = [host.index for host in running if host.peer.status().state == "signing"]
            answers = self._answers_to_a_vote(signing)
            if len(set(answers.values())) == 1 and None not in answers.values():
                world.reached[f"after the orders, a vote is {answers[signing[0]]}"] += 1
                return
            if world.now > deadline:
                raise Violation(ONE_MIND, f"the peers answer a vote with {answers}")
            world.run(0.5)

    def demand_lapsing(self, hosts):
        """After the switchover, an order that two periods have passed by changes nothing."""
        world, news = self._world, self._world.grounds.news
        if not all(map(world.grounds.has_switched, hosts)):
            world.reached["orders before the switchover"] += 1
            return
        while any(host.published <= max(each.period for each in self.given) for host in hosts):
            if world.close(hosts).final:
                return
        if any(host.publisher.board.final for host in hosts):
            return
        self.demand_one_mind(hosts)
        decided = [host for host in hosts if news[host].kinds]  # until then, any order holds
        before = [host.peer.status().only for host in decided]
        for order in self.given:
            world.adversary.show(order, world.everyone)
        world.run(1.5)
        world.reached["stale order shown"] += 1
        if any(news[host].endings for host in hosts):
            raise Violation(ORDERS_LAPSE, "a peer passes on a stale order to end the election")
        if before != [host.peer.status().only for host in decided]:
            raise Violation(ORDERS_LAPSE, "a stale order has changed the kinds that are open")

    def _sign(self, deliver):
        """To end the election, mostly as many operators sign as it takes."""
        world, rng = self._world, self._rng
        final = rng.random() < 0.5
        only = None if final else rng.choice(_KINDS)
        world.log(f"an operator orders {'the end' if final else only}")
        for operator in world.operators if final and rng.random() < 0.7 else [world.operator]:
            self.given.append(order := operator.signed_order(world.open_period(), final, only))
            deliver(operator, order)

    def _answers_to_a_vote(self, peers):
        """By peer: "endorsed", the cause of its refusal, or None."""
        world = self._world
        rogue, vote = world.rogue, item("vote", f"probe {world.tick}")
        name, since = rogue.post(peers, [vote], world.open_period()), len(rogue.replies)
        world.run(0.25)
        answers = dict.fromkeys(peers)
        for peer in peers:
            if world.oracle.has_endorsed(peer, name):
                answers[peer] = "endorsed"
        for peer, reply in rogue.replies[since:]:
            if type(reply) is m.Verdict and reply.name == name and peer in peers:
                answers[peer] = next((each.cause for each in reply.refusals), answers[peer])
        return answers

    def _some_peers(self):
        world = self._world
        return self._rng.sample(world.everyone, self._rng.choice([1, world.t, world.n, world.n]))
