"""The oracle's bounds on what faulty parties can make an honest peer do and store.

It takes the limits from `bb_mq.limits`, but never reads the peer's own meter. Work is the
signatures and shares that the peer really makes or checks and, in a flood, the lines that it runs.
"""

import sys
from collections import Counter, defaultdict

from bb_mq import limits
from bb_mq.protocol.outbox import LASTING
from bb_mq.protocol.wire import messages as m
from tests.simulator.oracle import BOUNDED_STORE, BOUNDED_WORK, Violation
from tests.simulator.reading import body_of
from tests.simulator.signatures import EFFORT

_LINE_SECONDS = 50e-9
_FREE_SECONDS = 5e-6  # of each message: enough to turn it away
_MAX_MESSAGE_SECONDS = 0.25
_SLACK = 2  # the peer's meter works with estimates
# If these are sound and new, they are the board's own business, and the store's bound covers them.
_USEFUL = {m.Post, m.PostAfter, m.Claim}
_USEFUL |= {m.Endorsement, m.Endorsements, m.Evidence, m.Page, m.Batches}

_ROW_BYTES = 700  # the longest mask, in an endorsement of its own
_ENDORSEMENT_BYTES = limits.MAX_ENDORSEMENT_ROWS * 560
_DENIAL_BYTES = 40
_OFFENCES_BYTES = 16 * limits.MAX_STATEMENT_BYTES  # of one peer


class Costs:
    """Of one honest peer."""

    def __init__(self, world, index):
        self._world, self._index = world, index
        self._shown = defaultdict(Counter)  # by period: bytes of liars' endorsements, as proof
        self.on_start()

    def on_start(self):
        self._owed = {}  # by sender and type of message: seconds of work, and as of when
        self._seen = set()

    def measure(self, source, message, receive):
        """Let the peer `receive` a faulty party's message, and hold the sender to its share."""
        world, seconds, failures = self._world, EFFORT.seconds, EFFORT.failures
        lines = _count_lines(receive) if world.is_flooded else receive() or 0
        seconds = EFFORT.seconds - seconds + lines * _LINE_SECONDS - _FREE_SECONDS
        kind = type(body_of(message) if type(message) is m.Signed else message)
        if seconds <= 0:
            return
        owed, since = self._owed.get((source, kind), (0, 0))
        owed = max(0, owed - (world.now - since) * _SLACK * limits.MAX_WORK_SHARE)
        is_useful = kind in _USEFUL and failures == EFFORT.failures and message not in self._seen
        if is_useful:
            self._seen.add(message)
        else:
            self._owed[source, kind] = owed + seconds, world.now
        is_overdrawn = owed > _SLACK * limits.MAX_WORK_BURST_SECONDS
        if seconds > _MAX_MESSAGE_SECONDS or (is_overdrawn and not is_useful):
            raise Violation(
                BOUNDED_WORK,
                f"peer {self._index} spent {seconds * 1e3:.2f} ms on a {kind.__name__} of "
                f"{source}'s, who owed {owed * 1e3:.2f} ms for those before",
            )

    def check_store(self, tables, changed):
        least_bytes = self._agreement_bytes()
        for number in changed:
            table = tables[number]
            size = sum(map(len, table)) + sum(map(len, table.values()))
            if size > least_bytes and size > (most := least_bytes + self._allowance_bytes(number)):
                raise Violation(
                    BOUNDED_STORE,
                    f"peer {self._index} stores {size} bytes in table {number}, and needs {most}",
                )

    def _agreement_bytes(self):
        """A proposal quotes t locks of t votes."""
        return 4096 + 400 * self._world.n**2

    def _allowance_bytes(self, period):
        world, oracle = self._world, self._world.oracle
        if period == LASTING:
            return len(oracle.excused) * _OFFENCES_BYTES
        sizes = [len(entries) for number, entries in oracle.batches.values() if number == period]
        posted = sum(world.n * _ROW_BYTES + size * 100 for size in sizes)
        unbacked = limits.MAX_UNBACKED_ROWS * _ROW_BYTES + _ENDORSEMENT_BYTES
        liars, shown = world.n - len(world.honest), self._shown[period]
        # An endorsement that is kept as evidence certifies at least one more item.
        evidence = min(shown[m.Evidence], liars * sum(sizes) * _ENDORSEMENT_BYTES)
        claimed = shown.total() - shown[m.Evidence]
        denied = limits.MAX_DENIED_POSTS * _DENIAL_BYTES
        return posted + liars * unbacked + evidence + claimed + denied

    def note_proof(self, source, message):
        """A poster may bring one endorsement for each batch and signer, whatever its size."""
        shown, excused = self._shown[message.period], self._world.oracle.excused
        for signed in (each for each in message.endorsements if each.signer in excused):
            if type(message) is m.Evidence:
                shown[m.Evidence] += len(signed.payload)
            elif message.name in self._world.oracle.batches:
                slot = source, message.name, signed.signer
                shown[slot] = max(shown[slot], len(signed.payload))


def _count_lines(action):
    """Those of the product. None are counted under a debugger, or while coverage is measured."""
    lines = 0

    def on_call(frame, *_):
        return on_line if frame.f_globals.get("__name__", "").startswith("bb_mq") else None

    def on_line(*_):
        nonlocal lines
        lines += 1
        return on_line

    if sys.gettrace():
        action()
        return 0
    sys.settrace(on_call)
    try:
        action()
    finally:
        sys.settrace(None)
    return lines
