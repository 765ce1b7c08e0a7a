"""Ending periods and the election, and coming back."""

from itertools import count

import pytest

from bb_mq import Receipt, Refused
from bb_mq.protocol.period.schedule import Schedule
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import close_slowly, items_on, replies, said, started
from tests.simulator.host import FAILED, FAILED_YET_STORED, Store
from tests.simulator.posters import entry_of, item

X = item("vote", "k")


def state(host):
    return host.peer.status().state


@pytest.mark.parametrize("peers", [1, 2, 3, 4, 16])
def test_equal_records_are_published_in_the_optimistic_round(peers):
    world = started(peers)
    world.post(X)
    assert items_on(world.close()) == [entry_of(X)]
    assert len(said(world, m.Vote)) >= world.t and not said(world, m.ViewChange)


def test_one_wrong_clock_and_no_order_from_a_poster_move_nobody():
    world = started(schedule=Schedule(3600))
    world.hosts[0].skew_seconds += 86400
    world.rogue.order(world.everyone, 1)
    world.run(10)
    assert ([peer for peer, _ in said(world, m.Call)], world.open_period()) == ([0], 1)


def test_an_outage_across_many_boundaries_causes_one_close():
    world = started(schedule=Schedule(3600))
    for host in world.hosts:
        host.skew_seconds += 100 * 3600
        host.restart()
    world.run(60)
    assert [host.published for host in world.hosts] == [1] * 4


def test_posting_goes_on_while_a_period_is_being_published():
    world = started()
    close_slowly(world, 100)
    world.run(3)
    (receipt,) = world.post(X)
    assert (receipt.period, world.oracle.checkpoints) == (2, {})


def test_a_frozen_peer_gives_no_share_on_an_item_that_its_record_lacks():
    world = started(liars=[3])
    name = world.rogue.post([0, 1], [X])
    world.network.lose_statements(m.Commit, world.everyone)
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: len(said(world, m.Vote)) == 3)
    world.rogue.send([0, 1], m.Claim(1, name, b"\1", tuple(world.endorsements_of(name))))
    world.run(0.5)
    assert not said(world, m.Share)
    assert set(replies(world.rogue, m.Now)) == {(0, m.Now(2)), (1, m.Now(2))}


def test_a_silent_leader_is_passed_over():
    world = started(liars=[2])  # who leads view 1 of period 1
    liar = world.hosts[2]
    world.network.cut([0], [1, 3])
    name = world.rogue.post([0, 1], [X])
    liar.say([1], liar.endorsement(name))
    world.run(1)
    world.network.heal()
    assert items_on(world.close()) == [entry_of(X)]
    assert [(peer, each.view) for peer, each in said(world, m.Proposal)] == [(3, 2)]


def test_a_record_without_evidence_is_passed_over():
    world = started(liars=[3])
    liar, name = world.hosts[3], world.rogue.post([0], [X])
    world.network.lose_statements(m.Vote, world.everyone)
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: said(world, m.Vote))
    liar.beat(world.everyone)
    liar.say(world.everyone, m.ViewChange(1, 1, liar.record(1, [(name, 1)]), ()))
    world.run_until(lambda: said(world, m.Proposal))
    world.network.heal()
    world.run_until(lambda: world.oracle.checkpoints)
    assert items_on(world.oracle.checkpoints[1]) == []


@pytest.mark.parametrize("how", [FAILED, FAILED_YET_STORED])
def test_a_needed_peer_may_die_of_any_one_of_its_writes(how):
    for write in count(1):
        world = started(liars=[3])
        victim = world.hosts[0]
        victim.doom = victim.commits + write, how, 0.5
        assert isinstance(world.post(X)[0], Receipt)
        assert items_on(world.close(world.honest)) == [entry_of(X)]
        if victim.doom:
            break
    assert write > 8


def test_a_peer_that_missed_many_periods_copies_them_and_signs_again():
    world = started()
    world.hosts[3].crash()
    for number in range(5):
        world.post(item("vote", f"k{number}"))
        world.close()
    world.hosts[3].start()
    world.run_until(lambda: world.hosts[3].published == 5)
    world.hosts[0].crash()
    outcomes = world.post(X, item("vote", "k0", "rival"))
    assert list(map(type, outcomes)) == [Receipt, Refused]
    assert len(items_on(world.close())) == 6


@pytest.mark.parametrize("lost", ["empty store", "rolled back"])
def test_a_lost_store_signs_nothing_until_two_more_periods_are_published(lost):
    world = started()
    world.close()
    victim = world.hosts[0]
    backup = victim.store.copy() if lost == "rolled back" else Store()
    world.post(X)
    victim.replace_store(backup)
    victim.start()
    world.run(5)
    assert state(victim) == lost
    victim.peer.recover()
    world.run(5)
    assert victim.peer.status().rejoins_after == 3
    for period in (2, 3):
        assert state(victim) == "recovering"
        world.post(item("vote", f"k{period}"))
        world.close()
        assert 0 not in dict(said(world, m.Cosignature, period))
    assert 0 not in dict(said(world, m.Endorsement, 3))
    world.run_until(lambda: state(victim) == "signing")
    world.hosts[1].crash()
    assert isinstance(world.post(item("vote", "k", "rival"))[0], Refused)


def test_a_peer_that_lost_its_store_is_no_witness_to_anothers_recovery():
    world = started()
    world.close()
    for host in world.hosts[:2]:
        host.replace_store(Store())
        host.start()
    world.hosts[0].peer.recover()
    world.run(5)
    assert world.hosts[0].peer.status().rejoins_after == 0


def test_a_forged_stamp_does_not_hide_a_rollback():
    world = started(liars=[3])
    victim, backup = world.hosts[0], world.hosts[0].store.copy()
    world.post(X)
    for signer in (victim.index, world.n):  # the second is nobody
        world.hosts[3].send([1, 2], m.Signed(signer, 2**62, m.encode(m.Call(1)), b"forged"))
    world.run(2)
    victim.replace_store(backup)
    victim.start()
    world.run(5)
    assert state(victim) == "rolled back"


def test_the_final_period_holds_every_receipt_and_later_posts_are_refused():
    world = started()
    world.post(X)
    board = world.close(final=True)
    assert (board.final, items_on(board)) == (True, [entry_of(X)])
    assert world.post(item("cancel", "k"))[0].reason == "the election has ended"


def test_posts_are_refused_from_the_final_decision_on_however_long_publishing_takes():
    world = started()
    close_slowly(world, 100, final=True)
    world.run(3)
    assert isinstance(world.post(X)[0], Refused) and not world.oracle.checkpoints


def test_a_final_order_that_reaches_only_two_peers_still_ends_this_very_period():
    world = started()
    world.operator.order([0, 1], 1, final=True)
    world.run_until(lambda: world.oracle.checkpoints)
    assert world.oracle.checkpoints[1].final


def test_a_period_is_not_final_if_posts_were_taken_after_it():
    world = started()
    world.network.lose_statements(m.Commit, world.everyone)
    world.operator.order(world.everyone, 1)
    world.run(3)
    (receipt,) = world.post(X)
    world.operator.order(world.everyone, 1, final=True)
    world.network.heal()
    board = world.close(final=True)
    assert (receipt.period, board.period, items_on(board)) == (2, 2, [entry_of(X)])
