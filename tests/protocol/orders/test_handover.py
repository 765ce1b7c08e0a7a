"""A handover, step by step. The oracle holds each of these runs to promise 10 as well."""

import orjson
import pytest

from bb_mq import Receipt, Refused
from bb_mq.formats.directory import Access
from bb_mq.protocol.orders.handover import Approval
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import items_on, replies, said, started
from tests.simulator.host import Store
from tests.simulator.posters import entry_of, item
from tests.simulator.readers import check_readers
from tests.simulator.reading import statements_in
from tests.simulator.relays import minted, post_after

VOTE, RIVAL = item("vote", "ballot"), item("vote", "ballot", "rival")


def approve(heir, peers=None, last_period=100):
    old = heir.predecessor
    for host in old.honest if peers is None else [old.hosts[peer] for peer in peers]:
        host.succession.approve(Approval(heir.unproven, last_period))
    old.run(2)  # for the new peers to say that they are ready


def order(heir, operator=None):
    old = heir.predecessor
    operator = operator or old.operator
    operator.send(old.everyone, signed := operator.signed_handover(old.open_period(), heir))
    return signed


def prepared(*arguments, **options):
    """The old peers, who have published a vote, and a successor that stands by."""
    old = started(*arguments, **options)
    old.post(VOTE)
    old.close()
    return old, old.successor()


def await_takeover(heir):
    heir.run_until(lambda: all(host.peer for host in heir.honest), "the takeover")
    return heir.wait_for_start()


def handed(heir):
    approve(heir)
    order(heir)
    return await_takeover(heir)


def goes_on(old):
    """Whether the old peers still have the board, and each of them endorses."""
    old.run(20)
    name = old.rogue.post(old.everyone, [item("cancel", f"at {old.tick}")], old.open_period())
    old.run(1)
    old.oracle.check_grounds()
    return not old.heir and all(old.oracle.has_endorsed(host.index, name) for host in old.honest)


def report(world, peer):
    world.operator.send([peer], m.WantStatus())
    world.run(0.5)
    return replies(world.operator, m.HandoverReport)[-1][1]


def test_a_board_goes_from_four_peers_to_seven_and_back_and_keeps_its_votes():
    first = started(liars=[3])
    (receipt,) = first.post(VOTE)
    last = handed(handed(first.successor(7, liars=[0, 1])).successor(4, liars=[2]))
    refusal, again = last.post(RIVAL) + last.post(VOTE)
    assert (refusal.clash, receipt.period, again.period) == (True, 1, 3)
    assert items_on(last.close()) == [entry_of(VOTE)]
    check_readers(last)


# What it takes


@pytest.mark.parametrize("approving", [[0], [0, 1]])
def test_fewer_than_t_approvals_hand_nothing_over_and_leave_nobody_stopped(approving):
    old, heir = prepared()
    approve(heir, approving)
    order(heir)
    assert goes_on(old)


def test_an_approval_that_comes_in_time_needs_no_new_order():
    old, heir = prepared()
    approve(heir, [0])
    order(heir)
    old.run(5)
    approve(heir, [1, 2])
    assert await_takeover(heir).manifest.first_period <= 4


def test_an_order_has_lapsed_for_an_approval_that_comes_two_periods_late():
    old, heir = prepared()
    approve(heir, [0, 1])
    signed = order(heir)
    old.run_until(lambda: all(host.published == 3 for host in old.hosts))
    approve(heir)
    old.operator.send(old.everyone, signed)
    assert goes_on(old)
    assert report(old, 0).orders == ()


@pytest.mark.parametrize(("last_period", "holds"), [(1, False), (2, True)])
def test_an_approval_holds_up_to_its_last_period(last_period, holds):
    old, heir = prepared()
    approve(heir, last_period=last_period)
    order(heir)
    assert goes_on(old) != holds


def test_it_takes_as_many_operators_as_the_end_of_the_election():
    old = started(operators_to_end=2)
    old.add_operator("deputy")
    approve(heir := old.successor())
    order(heir)
    order(heir, old.rogue)
    assert goes_on(old)
    order(heir, old.operators[1])
    await_takeover(heir)


def test_a_revoked_operators_order_does_not_count():
    old, heir = prepared()
    for host in heir.hosts:
        host.crash()
    approve(heir)
    order(heir)
    old.run(1)
    for host in old.hosts:
        host.admit(Access(old.access.posters, ()))
    for host in heir.hosts:
        host.start()
    assert goes_on(old)


def test_it_waits_for_the_successors_threshold_of_peers_whoever_else_says_ready():
    old, heir = prepared()
    for host in heir.hosts[2:]:
        host.crash()
    approve(heir)
    old.rogue.send(old.everyone, m.Ready(heir.manifest.board_id, 1))
    heir.hosts[2].succession.guest.send(old.everyone, m.Ready(bytes(32), 1))
    order(heir)
    assert goes_on(old)
    assert report(old, 0).copied == (1, 1, None, None)
    heir.hosts[2].start()
    old.run_until(lambda: old.heir)


def test_new_peers_that_have_fallen_silent_are_not_ready():
    old, heir = prepared()
    approve(heir)
    for host in heir.hosts:
        host.crash()
    old.run(15)
    order(heir)
    assert goes_on(old)


def test_nor_are_those_that_lag_three_periods_behind():
    old, heir = prepared()
    for host in heir.hosts:
        host.crash()
    old.close()
    approve(heir)
    for host in heir.hosts:
        host.succession.guest.send(old.everyone, m.Ready(heir.manifest.board_id, 0))
    order(heir)
    assert goes_on(old)


def test_a_peer_that_never_upgraded_is_not_needed():
    old, heir = prepared(liars=[3])
    handed(heir)
    assert not any(map(old.grounds.has_switched, old.honest))


# Rivals


def test_two_rivals_with_half_of_the_approvals_each_both_lose():
    old, one = prepared()
    other = old.successor()
    approve(one, [0, 1])
    approve(other, [2, 3])
    order(one)
    order(other)
    assert goes_on(old)


def test_a_record_stands_though_its_organisation_changes_sides():
    old, one = prepared(liars=[3])
    other = old.successor()
    approve(one)
    old.network.lose_statements(m.Vote, old.everyone)
    order(one)
    old.run_until(lambda: len(said(old, m.Vote, 2)) == 3)
    approve(other)
    order(other)
    for host in old.honest:
        host.restart()
    old.network.heal()
    await_takeover(one)
    old.run(5)
    assert not other.running()
    # No organisation holds the winner's addresses now, so clients wait until one approves it again.
    assert all(host.succession.lacks_addresses for host in old.honest)
    approve(one, [0, 1])
    assert one.post(item("vote", "next"))[0].period == 3


def test_a_liars_record_cannot_reopen_the_polls():
    old, heir = prepared(liars=[3])
    old.close(only=("cancel",))
    approve(heir)
    liar, terms = old.hosts[3], orjson.dumps(heir.manifest.fields())
    record = liar.record(3, carried=m.HandoverTerms(heir.manifest.board_id, terms, ()))
    old.network.lose_statements(m.Vote, old.everyone)
    order(heir)
    old.run_until(lambda: said(old, m.ViewChange, 3))
    liar.beat(liar.others)
    liar.say(liar.others, m.ViewChange(3, 1, record, ()))
    old.network.heal()
    assert await_takeover(heir).manifest.takeover.open_kinds == ("cancel",)


def test_the_end_of_the_election_goes_first():
    old, heir = prepared()
    approve(heir)
    old.operator.order(old.everyone, 2, final=True)
    order(heir)
    old.run(20)
    assert all(host.publisher.board.final for host in old.hosts)
    assert not old.heir and not heir.running()


def test_an_order_to_end_that_comes_after_the_records_is_not_inherited():
    old, heir = prepared()
    approve(heir)
    order(heir)
    old.run_until(lambda: len(said(old, m.Vote, 2)) == 4)
    old.operator.order(old.everyone, 2, final=True)
    assert isinstance(await_takeover(heir).post(item("vote", "next"))[0], Receipt)


def test_a_change_of_kinds_goes_first_and_the_successor_keeps_it():
    old, heir = prepared()
    approve(heir)
    old.operator.order(old.everyone, 2, only=("cancel",))
    order(heir)
    assert await_takeover(heir).manifest.first_period == 4
    for _ in range(2):  # before and after the new peers' own first decision
        outcomes = heir.post(item("vote", "late"), item("cancel", f"at {heir.tick}"))
        assert list(map(type, outcomes)) == [Refused, Receipt]
        heir.close()
    heir.close(only=())
    assert isinstance(heir.post(item("vote", "late"))[0], Receipt)


# From the seal to the takeover


def test_posts_get_busy_from_the_seal_on_even_after_a_restart():
    old, heir = prepared()
    approve(heir)
    old.network.lose_statements(m.Commit, old.everyone)
    order(heir)
    old.run_until(lambda: len(said(old, m.Vote, 2)) == 4)
    for _ in range(2):  # undecided, and then published
        for host in old.hosts:
            host.restart()
        old.wait_for_start().rogue.post(old.everyone, [item("vote", f"at {old.tick}")], 3)
        old.run(1)
        old.network.heal()
        await_takeover(heir)
    assert (len(replies(old.rogue, m.Busy)), said(old, m.Endorsement, 3)) == (8, [])


def test_peers_that_have_endorsed_since_the_seal_hand_over_a_period_later():
    old, heir = prepared()
    approve(heir)
    # Each waits for an endorsement that it has been told of, so none freezes at once.
    old.network.lose_statements(m.Endorsement, old.everyone)
    old.rogue.post([0, 1], [item("file", "slow")], 2)
    signed = old.operator.signed_handover(2, heir)
    old.operator.order(old.everyone, 2)
    old.run_until(lambda: all(host.peer.status().period == 3 for host in old.hosts))
    old.network.heal()
    old.rogue.post(old.everyone, [late := item("vote", "late")], 3)
    old.step()
    old.operator.send(old.everyone, signed)
    assert await_takeover(heir).manifest.first_period == 4
    assert entry_of(late) in heir.inherited


def test_a_post_that_still_waits_at_the_seal_does_not_keep_a_peer_from_its_batch():
    old, heir = prepared(liars=[3])
    approve(heir)
    liar, late = old.hosts[3], old.hosts[0]
    old.network.cut([0], [1, 2])
    old.run(1)
    late.restart()  # so it queues the post, and does not start to sign
    name = old.rogue.post(old.everyone, [slow := item("vote", "slow")], 2)
    liar.say([1, 2], liar.endorsement(name))
    signed = order(heir)
    old.run(3)
    liar.say([1, 2], m.Call(2))
    liar.send([0], signed)
    approve(heir)
    old.network.heal()
    assert entry_of(slow) in await_takeover(heir).inherited
    assert heir.manifest.first_period == 3


def test_new_peers_take_no_post_until_they_have_indexed_the_last_period():
    old, heir = prepared()
    for host in heir.hosts:
        host.indexing_seconds = 10
    handed(heir).rogue.post(heir.everyone, [RIVAL], 3)
    heir.run(1)
    assert {reply.reason for _, reply in replies(heir.rogue, m.Busy)} == {"catching up"}
    assert old.post(RIVAL)[0].clash


def test_a_new_peer_that_loses_its_store_sits_out_two_periods_after_the_handover():
    old, heir = prepared()
    handed(heir).post(item("vote", "first"))
    host = heir.hosts[0]
    host.replace_store(Store())
    host.start()
    host.peer.recover()
    heir.run(3)
    heir.post(item("vote", "second"))
    assert host.peer.status().rejoins_after == old.consent.last_period + 2
    heir.close()
    heir.close()
    heir.run_until(lambda: host.peer.status().state == "signing")


def test_old_peers_learn_of_the_handover_from_the_only_one_that_saw_it_and_has_retired():
    old, heir = prepared()
    approve(heir)

    def censor(source, target, message):
        """Only peer 0 gets t signatures, and its fellows do not get its checkpoint."""
        is_signature = any(type(body) is m.Cosignature for body in statements_in(message))
        has_checkpoint = source == 0 and old.heir and target < old.n
        return has_checkpoint or (is_signature and target != 0)

    old.network.censor = censor
    order(heir)
    old.run_until(lambda: old.heir)
    old.hosts[3].crash()
    await_takeover(heir).close()
    old.run_until(lambda: old.hosts[0].succession.is_retired)
    assert [host.published for host in old.hosts[1:]] == [1, 1, 1]
    old.network.heal()
    assert isinstance(old.post(item("vote", "next"))[0], Receipt)
    old.run_until(lambda: all(host.succession.is_retired for host in old.hosts[:3]))


# Posters


def test_a_post_that_waits_through_the_handover_is_receipted_by_the_new_peers():
    old, heir = prepared()
    approve(heir)
    order(heir)
    old.run_until(lambda: said(old, m.Vote, 2))
    receipt, refusal = old.post(item("vote", "waiting"), RIVAL)
    assert (receipt.period, str(receipt)[:5], refusal.clash) == (3, "bbr2.", True)


@pytest.mark.parametrize("has_ended", [False, True])
def test_a_post_that_landed_unseen_is_never_refused_by_the_new_peers(has_ended):
    old, heir = prepared()
    approve(heir)
    old.network.censor = lambda _source, target, _message: (
        target == old.poster.index and bool(said(old, m.Endorsement, 2))
    )
    submission = old.poster.submit([unseen := item("vote", "unseen")], 60)
    old.run_until(lambda: entry_of(unseen) in old.oracle.receipted)
    order(heir)
    await_takeover(heir).close(final=has_ended)
    old.network.heal()
    old.run_until(lambda: not old.poster.unfinished)
    assert type(submission.outcomes[0]).__name__ == ("Unknown" if has_ended else "Receipt")
    assert old.poster.world is heir


def test_a_successors_rules_bind_only_what_is_new():
    old = started(admission=True, is_strict=False)
    make = old.admission.item
    pod, unsigned = make("pod", "k0"), make("pledge", "k1", flaw="unsigned")
    assert list(map(type, old.post(pod, unsigned))) == [Receipt, Receipt]
    heir = handed(old.successor())
    outcomes = heir.post(unsigned, make("ballot", "k0"), make("pledge", "k2", flaw="unsigned"))
    assert list(map(type, outcomes)) == [Receipt, Receipt, Refused]


def test_retired_keys_cannot_backdate_a_receipt_for_after():
    old = started(admission=True)
    heir, make = handed(old.successor()), old.admission.item
    backdated = minted(old, make("pod", "k0"), 1)
    backdated.verify(heir.manifest)
    post_after(heir, heir.everyone, [make("ballot", "k0")], {"k0": backdated}, 2)
    heir.run(2)
    assert items_on(heir.close()) == []


def test_an_order_for_the_old_peers_means_nothing_to_the_new_ones():
    old, heir = prepared()
    handed(heir)
    third = heir.successor()
    approve(third)
    heir.operator.send(heir.everyone, old.operator.signed_order(3, final=True))
    heir.operator.send(heir.everyone, old.operator.signed_handover(3, third))
    assert goes_on(heir)
