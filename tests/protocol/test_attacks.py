"""The paper's three attacks, and two more. Each breaks a weakened protocol, and not ours."""

from bb_mq.protocol.wire import messages as m
from tests.protocol.support import breaks, items_on, said, started
from tests.simulator import oracle
from tests.simulator.host import FAILED, Host
from tests.simulator.posters import entry_of, item
from tests.simulator.variants import VARIANTS, SendsFirst

X, Y = item("vote", "k", "x"), item("vote", "k", "y")


def post_to_too_few():
    """Two honest peers hear of a vote. The liar would add its share, but endorses nothing."""
    world = started(liars=[3])
    world.rogue.post([0, 1], [X])
    world.run(2)
    world.close()
    return world


def test_without_the_second_round_a_receipted_item_is_lost():
    with VARIANTS["no-second-round"].applied(), breaks(oracle.RECEIPTED_IS_PUBLISHED):
        post_to_too_few()


def test_with_it_no_share_is_given_on_what_the_board_may_lack():
    assert not said(post_to_too_few(), m.Share)


def close_without_a_witness(peers, threshold):
    """A vote gets its receipt. Peer 0 is cut off, and the liar helps the last peer to close."""
    world = started(peers, threshold, liars=[peers - 1])
    liar, witnesses, other = world.hosts[-1], range(threshold - 1), world.honest[-1]
    world.network.isolate(other.index)
    liar.say(witnesses, liar.endorsement(world.rogue.post(witnesses, [X])))
    world.run(2)
    assert entry_of(X) in world.oracle.receipted
    world.network.heal()
    world.network.isolate(*witnesses)
    liar.echo(other.index)
    world.operator.order([other.index], 1)
    world.run(30)
    return world


def test_with_a_threshold_of_two_thirds_a_receipted_item_is_lost():
    with breaks(oracle.RECEIPTED_IS_PUBLISHED):
        close_without_a_witness(3, 2)


def test_above_two_thirds_no_period_closes_without_one_who_gave_a_share():
    world = close_without_a_witness(4, 3)
    assert not world.oracle.checkpoints
    world.network.heal()
    assert items_on(world.close()) == [entry_of(X)]


def split_the_honest(peers, threshold):
    """The last honest peer gets one vote and the rest its rival. The liar endorses both."""
    world = started(peers, threshold, liars=[peers - 1])
    liar, honest = world.hosts[-1], range(peers - 1)
    for vote, side in ((X, honest[:-1]), (Y, honest[-1:])):
        liar.say(side, liar.endorsement(world.rogue.post(side, [vote])))
    world.run(2)
    return world


def test_with_a_threshold_of_two_thirds_a_clash_is_receipted():
    with breaks(oracle.NO_CLASH):
        split_the_honest(3, 2)


def test_above_two_thirds_only_one_side_can_win():
    world = split_the_honest(4, 3)
    assert list(world.oracle.receipted) == items_on(world.close()) == [entry_of(X)]


def reveal_in_the_fallback():
    """Peer 0 alone sees view 0 succeed. The liar then shows the others a third endorsement."""
    world = started(liars=[3])
    liar, name = world.hosts[3], world.rogue.post([1, 2], [X])
    world.run(1)
    world.network.lose_statements(m.Vote, [1, 2])
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: len(said(world, m.Vote)) == 3)
    world.run(0.5)
    world.network.heal()
    world.network.isolate(0)
    world.network.lose_statements(m.Vote, [1, 2])
    world.run_until(lambda: len(said(world, m.ViewChange)) >= 2)
    world.network.censor = None

    liar.beat([1, 2])
    liar.say([1, 2], liar.endorsement(name))
    liar.say([1, 2], m.ViewChange(1, 1, with_x := liar.record(1, [(name, 1)]), ()))
    liar.say([1, 2], m.Vote(1, 1, with_x))
    world.run_until(lambda: sum(vote.view for _, vote in said(world, m.Vote)) == 2)
    world.run(0.5)
    world.network.heal()
    world.run_until(lambda: all(host.published for host in world.honest), "period 1")
    return world


def test_without_locks_one_liar_stalls_a_period_for_good():
    with VARIANTS["no-locks"].applied(), breaks(oracle.PROGRESS):
        reveal_in_the_fallback()


def test_with_locks_that_period_is_published():
    world = reveal_in_the_fallback()
    assert len({commit.value for peer, commit in said(world, m.Commit) if peer == 0}) == 2
    assert items_on(world.hosts[0].publisher.board) == [entry_of(X)]


def lose_a_write(host):
    """Peer 0 dies of the write that holds its endorsement, and is then sent the rival vote."""
    world = started(host=host)
    world.run(2.25)
    victim = world.hosts[0]
    victim.doom = victim.commits + 1, FAILED, 0
    world.network.isolate(1, 2, 3)
    world.rogue.post([0], [X])
    world.run_until(lambda: victim.doom is None)
    world.network.heal()
    world.run(4)
    world.rogue.post([0], [Y])
    world.run(1)
    return world


def test_a_peer_that_sends_before_it_stores_signs_twice():
    with breaks(oracle.SIGNS_ONCE):
        lose_a_write(SendsFirst)


def test_a_peer_that_stores_first_has_said_nothing_that_it_forgot():
    assert len(said(lose_a_write(Host), m.Endorsement)) == 1
