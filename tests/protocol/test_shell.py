"""What a peer tells the shell round it."""

from bb_mq import limits
from bb_mq.protocol.closing.publishing import Build, Publishing
from bb_mq.protocol.outbox import LASTING, Caller, Outbox
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import close_slowly, said, started
from tests.simulator.posters import item
from tests.simulator.world import World


def test_a_new_peer_has_published_nothing():
    status = started().hosts[0].peer.status()
    assert (status.period, status.published, status.final, status.checkpoint) == (1, 0, False, b"")


def test_an_idle_peer_lets_the_shell_sleep():
    world = started()
    world.post(item("vote", "k"))
    peer = world.hosts[0].peer
    assert peer.deadline() > peer.context.now and not peer.awaits_publisher


def test_so_does_one_whose_posts_must_wait_until_it_has_heard_the_others():
    world = World()
    world.network.cut([0], [1, 2, 3])
    world.rogue.post([0], [item("vote", "k")])
    world.run(0.5)
    peer = world.hosts[0].peer
    assert peer.status().state == "starting" and peer.deadline() > peer.context.now


def test_a_peer_that_is_closing_a_period_looks_again_after_a_tick():
    world = started()
    world.network.lose_statements(m.Commit, world.everyone)
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: said(world, m.Vote))
    peer = world.hosts[0].peer
    for _ in range(8):
        world.step()
        assert 0 < peer.deadline() - peer.context.now <= world.timing.tick_seconds


def test_a_peer_with_posts_left_over_wants_its_next_turn_at_once():
    world = started()
    for number in range(limits.MAX_ENDORSEMENT_ROWS + 1):
        caller = (world.rogue, world.poster, world.booth)[number % 3]
        caller.post([0], [item("vote", f"k{number}")])
    world.step()
    peer = world.hosts[0].peer
    assert peer.deadline() == peer.context.now


def test_a_period_is_not_built_before_the_one_before_it_is_on_the_board():
    publishing = Publishing(started().hosts[0].peer.context, {})
    for period in (2, 1):
        publishing.step(Build(period, bytes(32), False), may_sign=True)
        assert publishing.is_waiting == (period == 1)


def test_a_published_period_leaves_the_store():
    world = started()
    world.post(item("vote", "k"))
    world.close()
    world.run(1)
    assert all(host.store.tables.keys() <= {LASTING, 2} for host in world.hosts)


def test_dropping_a_period_spares_the_next_ones_bodies_in_the_same_commit():
    outbox = Outbox()
    for period in (1, 2):
        outbox.put_bodies(period, b"name", b"bodies")
    outbox.drop(1)
    assert outbox.take().writes.bodies == [(2, b"name", b"bodies")]


def test_a_peer_that_has_given_its_publisher_a_job_says_so():
    world = started()
    close_slowly(world, 100)
    world.run_until(lambda: len(said(world, m.Commit)) == 4)
    world.run(0.5)
    assert all(host.peer.awaits_publisher for host in world.hosts)


def test_lost_bodies_are_fetched_once_and_only_if_an_item_is_certified():
    world = started()
    stray = world.rogue.post([0], [item("vote", "a")])
    certified = world.rogue.post(world.everyone, [item("vote", "b")])
    world.run(1)
    peer = world.hosts[0].peer
    assert not peer.on_bodies_lost(1, stray) and not peer.lacks_bodies(1)
    assert peer.on_bodies_lost(1, certified) and peer.lacks_bodies(1)
    assert not peer.on_bodies_lost(1, certified)
    world.run_until(lambda: not peer.lacks_bodies(1))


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
