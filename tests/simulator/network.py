"""A network that loses, repeats, delays and reorders messages, and can be cut in any way."""

from bb_mq import limits
from bb_mq.protocol.wire import messages as m
from tests.simulator.forging import Overheard
from tests.simulator.oracle import Violation
from tests.simulator.reading import describe, statements_in

_LONG_DELAY_TICKS = 120


class Network:
    def __init__(self, world, encoded):
        """With `encoded`, each message crosses as bytes, and must be within its size limit."""
        self._world, self.is_encoded = world, encoded
        self._due = {}
        self.overheard = Overheard()
        self.lags = {}  # extra ticks, by source and target. These outlast `heal`.
        self.heal()

    def heal(self):
        """From now on each message takes one tick. Those that were delayed still arrive."""
        self.cuts = set()  # (source, target)
        self.loss = self.repeats = self.stragglers = 0.0
        self.jitter_ticks = 0
        self.censor = None  # (source, target, message) -> whether to lose it

    def cut(self, these, those):
        self.cuts |= {link for a in these for b in those for link in ((a, b), (b, a))}

    def isolate(self, *nodes):
        self.cut(nodes, [node for node in range(len(self._world.nodes)) if node not in nodes])

    def lose_statements(self, kind, targets):
        """These peers get no statement of this kind, alone or in a heartbeat."""
        self.censor = lambda source, target, message: (
            target in targets and any(type(body) is kind for body in statements_in(message))
        )

    def send(self, source, targets, message):
        self.overheard.add(source, message)
        self.carry(source, targets, message)

    def carry(self, source, targets, message):
        world, random = self._world, self._world.rng.random
        if self.is_encoded:
            message = _through_bytes(message)
        for target in targets:
            if (
                (source, target) in self.cuts
                or (self.loss and random() < self.loss)
                or (self.censor and self.censor(source, target, message))
            ):
                if world.trace:
                    world.log(f"{source} -x {target}  {describe(message)}")
                continue
            at = world.tick + 1 + (self.lags.get((source, target), 0) if self.lags else 0)
            if self.jitter_ticks:
                at += int(random() * (self.jitter_ticks + 1))
            if self.stragglers and random() < self.stragglers:
                at += int(random() * _LONG_DELAY_TICKS)
            self._due.setdefault(at, []).append((source, target, message))
            if self.repeats and random() < self.repeats:
                again = at + int(random() * _LONG_DELAY_TICKS)
                self._due.setdefault(again, []).append((source, target, message))

    def deliver(self):
        world = self._world
        for source, target, message in self._due.pop(world.tick, ()):
            if world.trace:
                world.log(f"{source} -> {target}  {describe(message)}")
            world.nodes[target].inbox.append((source, message))


def _through_bytes(message):
    data = m.encode(message)
    broadcast = isinstance(message, m.Broadcast)
    if len(data) > (limits.MAX_BROADCAST_BYTES if broadcast else limits.MAX_REQUEST_BYTES):
        raise Violation("bounds", f"a {type(message).__name__} of {len(data)} bytes")
    return m.decode_message(data)
