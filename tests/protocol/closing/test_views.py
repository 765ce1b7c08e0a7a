"""When a peer leaves its view."""

from bb_mq.protocol.wire import messages as m
from tests.protocol.support import said, started
from tests.simulator.posters import item


def in_view_1():
    """No vote arrives, so no view succeeds. Peer 3 is a liar."""
    world = started(liars=[3])
    world.network.lose_statements(m.Vote, world.everyone)
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: len(said(world, m.ViewChange)) == 3)
    return world


def test_one_liar_cannot_draw_a_peer_into_a_distant_view():
    world = in_view_1()
    liar, victim = world.hosts[3], world.hosts[0]
    world.step()
    world.network.censor = lambda source, _target, _message: source != liar.index
    world.step()
    victim.restart()  # it now knows of no view change but its own
    victim.inbox += [(peer, m.Heartbeat(0, (), (), (), (), b"", (), ())) for peer in victim.others]
    liar.say([0], m.ViewChange(1, 1000, liar.record(1), ()))
    world.run(1)
    assert (victim.peer.status().state, victim.peer.status().view) == ("signing", 1)


def test_a_peer_that_is_cut_off_does_not_run_ahead_alone():
    world = in_view_1()
    world.step()
    world.network.isolate(0)
    world.run(20)
    assert world.hosts[0].peer.status().view == 2


def test_view_0_is_left_at_once_if_no_record_can_get_t_votes():
    world = started(liars=[3])
    liar, name = world.hosts[3], world.rogue.post([0, 1], [item("vote", "k")])
    liar.say([0], liar.endorsement(name))  # so peer 0's record differs
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: len(said(world, m.Vote)) == 3)
    liar.say(world.everyone, m.Vote(1, 0, liar.record(1, final=True)))
    world.run(0.25)
    assert len(said(world, m.ViewChange)) == 3
