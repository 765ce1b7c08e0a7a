"""Catching up from other peers' boards, among which the real `Hosts` must choose.

A copy is played out at once on a clock of its own, and takes effect when the world gets that far.
If it depends on liars alone, it is played anew once an honest source is there: the real `Hosts`
keeps probing those that were silent or behind.

The files are stand-ins: each period has some short ones and a long one, which hold their own names.
"""

import random
from functools import partial
from math import inf

from bb_mq.board.layout import CHECKPOINT
from bb_mq.board.reading.hosts import Hosts, ignore
from bb_mq.board.reading.reader import gather_offers
from bb_mq.board.reading.sources import Missing, no_deadline
from bb_mq.errors import Error, Invalid, Unavailable
from tests.simulator.oracle import PROGRESS, Violation

SHORT_FILES, LONG_FILE_CHUNKS = 16, 4
TIMEOUT_SECONDS = 15.0
SECONDS_PER_LIAR = 4.0  # for the checkpoint, a short file and a long one, and one to spare
TRICKS = ("just in time", "slow later", "drips", "stalls", "forges", "withholds")


class Source:
    def __init__(self, copy, host, trick=None):
        self.name, self._copy, self._trick = f"{host.world.name}peer{host.index}", copy, trick
        self.board, self.checkpoint = host.publisher.board, host.publisher.checkpoint
        self.successors = host.publisher.successors
        self._good_chunks = copy.rng.choice([0, 1, 1, 1, 5, 18])  # before the trick starts

    def stream(self, path, time_left=no_deadline):
        for chunk in self._chunks(path):
            self._good_chunks -= 1
            trick = self._trick if self._good_chunks < 0 else None
            if trick == "withholds":
                raise Missing("is missing")
            for piece in (bytes([byte]) for byte in chunk) if trick == "drips" else [chunk]:
                self._wait(trick, min(time_left(), TIMEOUT_SECONDS))
                yield piece[::-1] if trick == "forges" else piece

    def read(self, path, limit_bytes):
        return b"".join(self.stream(path))

    def _chunks(self, path):
        if path == CHECKPOINT and self.checkpoint:
            return [self.checkpoint.note]
        if path in self.successors:
            return [self.successors[path]]
        period = path.partition("/")[0]
        if not period.isdigit() or int(period) > self.board.period:
            self._copy.now += self._copy.round_trip_seconds
            raise Missing("is missing")
        return _content(path)

    def _wait(self, trick, allowed_seconds):
        """A liar that answers just in time even knows how long the reader will wait."""
        delays = {
            "just in time": 0.95 * allowed_seconds,
            "slow later": 0.9,
            "drips": 0.4,
            "stalls": inf,
        }
        seconds = max(delays.get(trick, 0), self._copy.round_trip_seconds)
        self._copy.now += min(seconds, max(allowed_seconds, 0))
        if seconds > allowed_seconds:
            raise Unavailable("does not answer")


class Catchup:
    """One attempt. After `now` seconds it has the board of the source `best`, or of none."""

    def __init__(self, world, host, wanted_size, reachable):
        """`reachable` gives the hosts that it may ask."""
        self.rng = random.Random(world.rng.random())
        self.now, self.round_trip_seconds = 0.0, self.rng.choice([0.001, 0.001, 0.004, 0.01])
        self._world, self._reachable = world, reachable
        self._own, self.best = host.publisher.board, None
        sources, honest = [], []
        for other in self._reachable():
            trick = self.rng.choice(TRICKS) if other.lies else None
            sources.append(Source(self, other, trick))
            honest += sources[-1:] * (not other.lies)
            world.reached[f"source: {trick}"] += bool(trick)
        self.rng.shuffle(sources)
        self._run(host.succession.manifest, sources, wanted_size)
        self._judge(honest, len(sources) - len(honest), wanted_size)
        self.depends_on_liars = bool(sources) and not self.has_honest_source()

    def has_honest_source(self):
        """Whether an honest peer could now serve all that this attempt set out to copy."""
        return any(not each.lies and each.published >= self._newest for each in self._reachable())

    def _run(self, manifest, sources, wanted_size):
        """As `Writer.copy`, it falls back on an older checkpoint if nobody serves the newest."""
        hosts, period = Hosts(sources, clock=lambda: self.now), self._own.period
        try:
            offers = gather_offers(manifest, hosts, ignore, wanted_size) if sources else []
        except Error:
            offers = []
        self._newest = offers[0].source.board.period if offers else 0
        try:
            while period < self._newest:
                for number in range(SHORT_FILES):
                    hosts.fetch(lambda s, path=f"{period + 1}/{number}": [*_checked(path, s)])
                list(hosts.stream(partial(_checked, f"{period + 1}/long")))
                period += 1
        except Error:
            pass
        whole = (each.source for each in offers if each.source.board.period <= period)
        self.best = next((s for s in whole if s.board.period > self._own.period), None)

    def _judge(self, honest, liars, wanted_size):
        """Liars may neither keep from us what an honest source has, nor make it take long."""
        newest = max((source.board.period for source in honest), default=0)
        if newest <= self._own.period:
            return
        if not self.best or self.best.board.period < newest:
            raise Violation(PROGRESS, f"a copy ended short of an honest source's period {newest}")
        chunks = (newest - self._own.period) * (SHORT_FILES + LONG_FILE_CHUNKS)
        chunks += sum(1 + len(source.successors) for source in honest)
        allowed = 3 * chunks * self.round_trip_seconds + liars * SECONDS_PER_LIAR
        # While only a liar has what we want, we wait for it ever longer, as the bounds say.
        is_offered = any(s.checkpoint and s.checkpoint.head.size >= wanted_size for s in honest)
        if is_offered and self._newest == newest and self.now > allowed:
            raise Violation(PROGRESS, f"a copy took {self.now:.1f} s, and {allowed:.1f} s would do")


def _content(path):
    count = LONG_FILE_CHUNKS if path.endswith("long") else 1
    return [f"<{path} {number}>".encode() for number in range(count)]


def _checked(path, source):
    data = b"".join(source.stream(path))
    if data != b"".join(_content(path)):
        raise Invalid("does not match")
    yield data
