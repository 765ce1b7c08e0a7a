"""Floods of every type of message. The oracle bounds each honest peer's work and stored bytes."""

import pytest

from bb_mq import Receipt
from bb_mq.limits import MAX_ENDORSEMENT_ROWS
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import said, started
from tests.simulator.adversary import FLOOD_LIMITS, FROM_A_PEER, PADDINGS, WAYS_IN
from tests.simulator.posters import item
from tests.simulator.variants import REAL


@pytest.fixture(autouse=True)
def small_limits():
    with REAL.limited(FLOOD_LIMITS).applied():
        yield


def busy_world():
    """Period 1 is published, period 2 is in a fallback, and period 3 has posts and a clash."""
    world = started(liars=[3])
    world.post(item("vote", "a"))
    world.close()
    world.post(*(item("file", f"k{number}") for number in range(30)))
    world.network.lose_statements(m.Commit, world.everyone)
    world.operator.order(world.everyone, 2)
    world.run_until(lambda: said(world, m.Proposal, 2))
    for key in "bcdef":
        world.post(item("vote", "a", "rival"), item("vote", key))
    return world


def still_works(world):
    world.network.heal()
    world.run(1)
    return isinstance(world.post(item("vote", "after"))[0], Receipt) and world.close().period == 3


@pytest.mark.parametrize("kind", dict.fromkeys(FROM_A_PEER), ids=lambda kind: kind.__name__)
def test_a_flood_costs_only_its_senders_share(kind):
    world = busy_world()
    for _ in range(16):
        world.adversary.flood(kind, 100)
        world.step()
    assert still_works(world)


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize("way", WAYS_IN, ids=lambda kind: kind.__name__)
def test_the_largest_endorsements_do_not_fill_a_store(way, padding):
    world = busy_world()
    for _ in range(8):
        world.adversary.stuff(way, padding)
        world.run(0.25)
    assert still_works(world)


@pytest.mark.parametrize("way", WAYS_IN, ids=lambda kind: kind.__name__)
def test_nor_do_large_endorsements_of_one_item_each(way):
    world = busy_world()
    world.adversary.splinter(way, size=32, filler_rows=MAX_ENDORSEMENT_ROWS - 1)
    world.run(1.5)
    assert still_works(world)
