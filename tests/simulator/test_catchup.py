"""What the simulator assumes of a copy: the real `Hosts` finds a source that comes back."""

from random import Random
from types import SimpleNamespace

import pytest

from bb_mq.board.reading.hosts import Hosts, ignore
from bb_mq.board.reading.reader import gather_offers
from tests.protocol.support import started
from tests.simulator.catchup import Source

BACK_AT_SECONDS = 5


class Returning(Source):
    def _wait(self, _trick, allowed_seconds):
        super()._wait("stalls" if self._copy.now < BACK_AT_SECONDS else None, allowed_seconds)


@pytest.mark.parametrize("trick", ["just in time", "drips", "slow later"])
def test_a_copy_that_began_with_only_a_liar_goes_on_from_a_peer_that_comes_back(trick):
    world, copy = started(), SimpleNamespace(now=0.0, round_trip_seconds=0.001, rng=Random(1))
    world.close()
    sources = [Source(copy, world.hosts[0], trick), Returning(copy, world.hosts[1])]
    hosts = Hosts(sources, clock=lambda: copy.now)
    assert len(gather_offers(world.manifest, hosts, ignore, wanted_size=1)) == 1
    served_by = [hosts.fetch(lambda s: s.read("1/0", 100) and s.name) for _ in range(100)]
    assert "peer1" in served_by and copy.now < 30
