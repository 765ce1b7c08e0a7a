"""A peer's room is bounded and shared, and what its disk loses it fetches again."""

from dataclasses import replace

import pytest

from bb_mq import Receipt
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import items_on, replies, started
from tests.simulator.host import Host
from tests.simulator.posters import item

PLENTY = 1 << 40


def file(key):
    return item("file", str(key), "x" * 100)


def set_budget(world, body_bytes, free_memory_bytes=PLENTY):
    for host in world.hosts:
        host.peer.set_budget(body_bytes, free_memory_bytes)


def flood(world, keys):
    """Post all at once, and return how many batches each peer then holds."""
    for key in keys:
        world.rogue.post(world.everyone, [file(key)], world.open_period())
    world.run(2)
    return [len(host.peer.held_batches(world.open_period())) for host in world.hosts]


def reasons(world):
    return {reply.reason for _, reply in replies(world.rogue, m.Busy)}


def test_the_only_poster_may_take_all_the_room_and_no_more():
    world = started()
    for host in world.hosts:
        host.admit(replace(world.access, posters=world.access.posters[2:]))
    set_budget(world, 2000)
    flood(world, range(30))
    assert flood(world, range(30, 60)) == flood(world, range(60, 90)) == [20] * 4
    assert reasons(world) == {"the store is full until this period is published"}
    assert all(host.peer.status().busy for host in world.hosts)
    world.close()
    world.run(1)
    assert flood(world, [90]) == [1] * 4


@pytest.mark.parametrize(
    ("budget", "batches"), [((2000, PLENTY), 16), ((PLENTY, 20 * 2150), 10)], ids=["disk", "memory"]
)
def test_one_poster_leaves_room_for_the_others(budget, batches):
    world = started()
    set_budget(world, *budget)
    assert [flood(world, [key])[0] for key in range(20)][-1] == batches
    assert reasons(world) == {
        "this poster has used its share of the store until this period is published"
    }
    assert type(world.post(file("other"))[0]) is Receipt


def post_to(world, peers, keys):
    posts = [world.rogue.batch([file(key)], 1, False)[0] for key in keys]
    send_to(world, peers, posts)
    return posts


def send_to(world, peers, posts):
    for post in posts:
        world.rogue.send(peers, post)
        world.run(0.3)


@pytest.mark.parametrize("budget", [(2000, PLENTY), (PLENTY, 20 * 2150)], ids=["disk", "memory"])
def test_a_poster_cannot_fill_peers_by_making_them_fetch(budget):
    world = started()
    set_budget(world, *budget)
    half_endorsed = post_to(world, [0, 2], range(4)) + post_to(world, [1, 2], range(4, 8))
    post_to(world, [0, 1], range(8, 24))
    before = len(world.hosts[0].peer.held_batches(1))
    send_to(world, [3], half_endorsed)
    world.run(3)
    assert len(world.hosts[0].peer.held_batches(1)) == before + 4
    for host in world.hosts:
        host.restart()
    world.wait_for_start()
    free_bytes = budget[1] - (before + 4) * 2150
    set_budget(world, budget[0], free_bytes)
    assert type(world.post(file("other"))[0]) is Receipt


def test_a_peer_fetches_no_more_than_it_keeps_room_for():
    """Peer 3 endorses without limit, as a faulty one may."""
    world = started()
    for host in world.hosts:
        host.admit(replace(world.access, posters=world.access.posters[2:]))
    set_budget(world, 1000)
    world.hosts[3].peer.set_budget(PLENTY, PLENTY)
    post_to(world, [0], range(100, 110))
    send_to(world, [3], post_to(world, [1, 2], range(15)))
    world.run(3)
    peer = world.hosts[0].peer
    assert len(peer.held_batches(1)) == 10 * (1 + peer.context.fetch_ratio)


def test_a_restart_does_not_renew_a_posters_share():
    world = started()
    set_budget(world, 2000)
    for key in range(16):
        flood(world, [key])
    for host in world.hosts:
        host.restart()
    set_budget(world.wait_for_start(), 2000)
    assert flood(world, ["more"]) == [16] * 4


class Closing(Host):
    close_when_full = True


@pytest.mark.parametrize(("host", "periods"), [(Host, 0), (Closing, 1)])
def test_close_when_full_ends_a_period_at_half_of_the_room(host, periods):
    world = started(host=host)
    set_budget(world, 1000)
    world.post(*map(file, range(4)))
    world.run(10)
    assert world.open_period() == 1
    world.post(file(4))
    world.run(10)
    set_budget(world, 0)  # an empty period is never ended
    world.run(10)
    assert [each.published for each in world.hosts] == [periods] * 4
    assert world.open_period() == periods + 1


@pytest.mark.parametrize("victims", [1, 2, 3])
def test_a_period_is_published_while_one_endorser_has_each_body(victims):
    """With two victims or more, nobody can publish by copying the others' boards."""
    world = started()
    for key in range(3):
        world.post(file(key))
    world.run(1)
    for host in world.hosts[:victims]:
        host.store.spoil(world.rng)
    assert len(items_on(world.close())) == 3
    assert world.reached["bodies lost"] >= victims


def test_a_peer_hands_on_no_damaged_body_and_mends_its_own():
    world = started()
    name = world.rogue.post([0, 1, 2], [file(1)])
    world.network.isolate(3)
    world.run(1)
    sound = world.hosts[0].store.bodies(1, name)
    world.hosts[0].store.spoil(world.rng)  # peer 3 asks this one first
    world.network.heal()
    world.run_until(lambda: all(host.store.bodies(1, name) == sound for host in world.hosts))
    assert world.reached["bodies lost"] == 1
