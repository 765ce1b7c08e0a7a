"""What a peer tells the shell round it."""

from bb_mq.protocol.outbox import Caller
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import said, started
from tests.simulator.posters import item


def test_a_new_peer_has_published_nothing():
    status = started().hosts[0].peer.status()
    assert (status.period, status.published, status.final, status.checkpoint) == (1, 0, False, b"")


def test_an_idle_peer_lets_the_shell_sleep():
    world = started()
    world.post(item("vote", "k"))
    peer = world.hosts[0].peer
    assert peer.deadline() > peer.context.now and not peer.awaits_publisher


def test_a_peer_that_has_given_its_publisher_a_job_says_so():
    world = started()
    for host in world.hosts:
        host.lag_seconds = 100
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: len(said(world, m.Commit)) == 4)
    world.run(0.5)
    assert all(host.peer.awaits_publisher for host in world.hosts)


def test_bodies_that_are_found_lost_after_their_period_is_published_are_not_fetched():
    world = started()
    world.post(item("vote", "k"))
    world.close()
    world.run(1)
    (name,) = (name for name, (period, _) in world.oracle.batches.items() if period == 1)
    assert world.hosts[0].peer.on_bodies_lost(1, name) is False


def test_a_post_is_counted_and_timed_from_its_arrival():
    world = started(1)
    peer, (post, _) = world.hosts[0].peer, world.rogue.batch([item("vote", "k")], 1)
    arrival = peer.context.now + 0.5
    peer.on_request(Caller(world.rogue.keys.link_key, world.rogue.index), post, arrival)
    output = peer.turn(arrival + 0.25, wall=0)
    assert output.latencies == [0.25]
    assert dict(output.items) == {"refused": 0, "endorsed": 1, "shared": 1}
