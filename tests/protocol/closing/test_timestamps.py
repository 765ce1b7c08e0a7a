"""When peers sign the time, and when they must not."""

from bb_mq.protocol.closing.publishing import Publishing
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import breaks, started
from tests.simulator.oracle import TRUE_TIMES


def test_times_follow_a_checkpoint_at_once_and_then_every_minute():
    world = started()
    head = world.close().head
    world.run(1)
    first = [host.times[0] for host in world.hosts]
    assert {(period, times.head) for period, times in first} == {(1, head)}
    world.run(125)
    assert 120 <= world.hosts[0].times[-1][1].newest_at - first[0][1].newest_at <= 122


def test_a_period_does_not_wait_for_its_times_and_a_forged_one_does_not_count():
    world = started(liars=[3])
    world.hosts[2].skew_seconds = -2e9  # no time can be written for this clock
    head = world.close().head
    world.hosts[3].send([0], m.Time(*head, 1, bytes(64)))
    world.run(1)
    assert world.hosts[0].published == 1
    assert all(len(times.times) == 3 and times.times[0] > 1 for _, times in world.hosts[0].times)


def _sign_a_checkpoint_that_is_never_installed():
    world = started()
    world.close()
    world.network.lose_statements(m.Cosignature, world.everyone)
    world.operator.order(world.everyone, 2)
    world.run(70)
    world.hosts[0].restart()
    world.run(70)
    return world


def test_a_peer_that_has_signed_a_later_checkpoint_signs_no_time_for_an_earlier_one():
    world = _sign_a_checkpoint_that_is_never_installed()
    claims = [times.newest_at for _, times in world.hosts[1].times]
    assert max(claims) <= min(claims) + 1


def test_the_oracle_catches_one_that_does(monkeypatch):
    monkeypatch.setattr(Publishing, "known_period", 0)
    with breaks(TRUE_TIMES):
        _sign_a_checkpoint_that_is_never_installed()
