"""Peers, posters and a network on one simulated clock. All chance comes from `rng`.

Each successor is a world of its own. All of a board's worlds share the clock, the chance and the
honest posters, and their oracles share the board.
"""

import random
from collections import Counter
from dataclasses import replace

from bb_mq.formats.directory import Access
from bb_mq.formats.manifest import default_threshold
from bb_mq.protocol.context import Timing
from bb_mq.protocol.wire.messages import Endorsement
from tests.simulator.admission import RULES, Admission
from tests.simulator.adversary import Adversary
from tests.simulator.consent import Consent
from tests.simulator.grounds import Grounds
from tests.simulator.host import Host
from tests.simulator.network import Network
from tests.simulator.oracle import PROGRESS, Oracle, Violation
from tests.simulator.posters import HonestPoster, RawCaller
from tests.simulator.puppet import Puppet
from tests.simulator.reading import body_of
from tests.simulator.signatures import cheap_board, cheap_parsing, listed, succeeding

TICK_SECONDS = 0.125
PATIENCE_SECONDS = 300
# Heartbeats are most of the cost of a run, so they are few.
TIMING = Timing(
    heartbeat_seconds=1.0,
    tick_seconds=0.5,
    silence_seconds=2.5,
    fetch_seconds=0.5,
    freeze_seconds=0.5,
    view_seconds=1.5,
    view_growth=1.25,
    copy_after_seconds=1.0,
)
ACCESS = Access(
    posters=(listed("poster"), listed("booth", ["vote", "cancel"]), listed("rogue")),
    operators=(listed("operator"),),
)


class World:
    """Nodes are numbered: the peers from 0, and then the callers in the order below."""

    def __init__(
        self,
        peers=4,
        threshold=None,
        *,
        seed=0,
        liars=(),
        liar=Puppet,
        host=Host,
        schedule=None,
        operators_to_end=1,
        admission=False,
        is_strict=True,
        encoded=True,
        trace=None,
        predecessor=None,
    ):
        """With `admission` the board has kinds that may have rules. If `is_strict`, they do."""
        self.n, self.t = peers, threshold or default_threshold(peers)
        self.f, self.everyone = self.n - self.t, range(peers)
        self.predecessor, self.name, self._all = predecessor, "", [self]
        self.heirs, self.heir = [], None  # the successors; the one that has been handed the board
        self.inherited = frozenset()  # the entries that these peers were handed
        self.manifest, self.keys = cheap_board(self.n, self.t)
        self.rng, self.trace = random.Random(seed), trace
        self.tick, self.now, self._agenda, self.reached = 0, 0.0, {}, Counter()
        if predecessor:
            self._join(predecessor)
        self.access, self.schedule, self.timing = ACCESS, schedule, TIMING
        self.admission = None
        if admission:
            rules = RULES if is_strict else replace(RULES, admit={})
            self.manifest, self.admission = replace(self.manifest, rules=rules), Admission(self)
            posters = [replace(p, kinds=p.kinds.union(RULES.admit)) for p in ACCESS.posters]
            self.access = replace(ACCESS, posters=tuple(posters))
        if predecessor:
            self.manifest = succeeding(predecessor.manifest, self.manifest)
        self.unproven = self.manifest  # as the ceremony made it. `manifest` gains its takeover
        self.operators_to_end, self._host_type = operators_to_end, host
        self.on_sent = None  # (host, message), for faults that wait for their moment
        self.at_step = {}  # likewise, for each step of a handover: (step, host)
        self.grounds, self.consent = Grounds(self), Consent(self)
        self.oracle = Oracle(self, liars)
        self.network = Network(self, encoded)
        self.hosts = [(liar if i in liars else host)(self, i) for i in self.everyone]
        self.honest = [each for each in self.hosts if not each.lies]
        self.nodes = list(self.hosts)
        # A successor's nodes keep the honest posters' places, until those follow the board here.
        first = [(RawCaller if predecessor else HonestPoster)(self, n) for n in ("poster", "booth")]
        self.posters = predecessor.posters if predecessor else first
        self.poster_places = [each.index for each in first]
        self.poster, self.booth = self.posters
        self.rogue, self.stranger = RawCaller(self, "rogue"), RawCaller(self, "stranger")
        self.operator = RawCaller(self, "operator")
        self.operators = [self.operator]
        self.faulty = {*liars, self.rogue.index, self.stranger.index}
        self.is_flooded = False  # while it is, the oracle also counts the lines that peers run
        self.adversary = Adversary(self)
        for each in self.hosts:
            each.start()

    def add_operator(self, name):
        self.operators.append(RawCaller(self, name))
        self.access = replace(self.access, operators=(*self.access.operators, listed(name)))
        for host in self.hosts:
            host.admit(self.access)

    def successor(self, peers=4, **options):
        """Hold a ceremony. The new peers start, and stand by."""
        inherited = {
            "host": self._host_type,
            "schedule": self.schedule,
            "operators_to_end": self.operators_to_end,
            "admission": bool(self.admission),
            "encoded": self.network.is_encoded,
        }
        heir = World(peers, trace=self.trace, predecessor=self, **(inherited | options))
        for operator in self.operators[1:]:
            heir.add_operator(operator.name)
        for host in heir.hosts:
            host.succession.guest = guest = RawCaller(self, f"{heir.name}peer{host.index}")
            self.faulty |= {guest.index} if host.lies else set()
        for host in heir.hosts + ([] if self.predecessor or self.heirs else self.hosts):
            host.succession.begin_chores()
        self.heirs.append(heir)
        return heir

    def on_step(self, step, host):
        if step in self.at_step:
            self.at_step[step](step, host)

    def hand_over(self, proven, log):
        """Some peer has published the handover to this manifest."""
        if not self.heir:
            self.heir = next(each for each in self.heirs if each.manifest == proven)
            self.heir.manifest, self.heir.inherited = proven, frozenset(log)

    def _join(self, old):
        self.name = f"{old.manifest.handovers + 1}{'abc'[len(old.heirs)]}:"
        self.manifest, self.keys = cheap_board(self.n, self.t, self.name)
        self.rng, self.reached, self.tick, self.now = old.rng, old.reached, old.tick, old.now
        self._all, self._agenda = old._all, old._agenda
        self._all.append(self)

    def reachable(self, node):
        """The other peers that are up, and whose answers get through to this node."""
        others = (host for host in self.hosts if host.is_up and host.index != node)
        return [host for host in others if (host.index, node) not in self.network.cuts]

    def log(self, text):
        if self.trace:
            self.trace(f"{self.now:8.3f}  {self.name}{text}")

    def after(self, seconds, action):
        self._agenda.setdefault(self.tick + 1 + int(seconds / TICK_SECONDS), []).append(action)

    @cheap_parsing()
    def step(self):
        tick = self.tick + 1
        now = tick * TICK_SECONDS
        for world in self._all:
            world.tick, world.now = tick, now
        for action in self._agenda.pop(tick, ()):
            action()
        for world in self._all:
            world.network.deliver()
            for node in world.nodes:
                if node.inbox or now >= node.wake_at:
                    node.run()

    def run(self, seconds):
        for _ in range(int(seconds / TICK_SECONDS)):
            self.step()

    def run_until(self, condition, what="the condition"):
        deadline = self.now + PATIENCE_SECONDS
        while not condition():
            if self.now > deadline:
                raise Violation(PROGRESS, f"still waiting for {what} after {PATIENCE_SECONDS} s")
            self.step()

    def endorsements_of(self, name):
        """All that the adversary can show for a batch."""
        heard = self.oracle.overheard[Endorsement, self.oracle.batches[name][0]]
        honest = [signed for signed in heard if name in dict(body_of(signed).rows)]
        if pieces := self.adversary.pieces.get(name):
            return honest + pieces
        return [host.sign(host.endorsement(name)) for host in self.hosts if host.lies] + honest

    # Whole steps of an election

    def running(self):
        return [host for host in self.honest if host.peer]

    def open_period(self):
        periods = (host.peer.status().period for host in self.running())
        return max(periods, default=self.manifest.first_period)

    def wait_for_start(self):
        self.run_until(lambda: all(h.peer.status().state != "starting" for h in self.running()))
        return self

    def post(self, *items, poster=None, timeout_seconds=30.0):
        poster = poster or self.poster
        submission = poster.submit(items, timeout_seconds)
        self.run_until(lambda: not poster.unfinished, "a post's outcome")
        return submission.outcomes

    def close(self, hosts=None, final=False, only=None):
        """End the open period, and return the board once these hosts have all published it."""
        hosts, period = hosts or self.running(), self.open_period()

        def order():
            """An order to end the election may lapse, so that one is for whichever is open."""
            for operator in self.operators if final else [self.operator]:
                operator.order(self.everyone, self.open_period() if final else period, final, only)

        def is_published():
            if self.tick % 16 == 0:
                order()
            boards = (host.publisher.board for host in hosts)
            return all(each.final or (each.period >= period and not final) for each in boards)

        order()
        self.run_until(is_published, "the final period" if final else f"period {period}")
        return hosts[0].publisher.board
