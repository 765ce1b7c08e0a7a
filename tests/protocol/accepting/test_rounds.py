"""The three rounds, claim by claim."""

import pytest
from msgspec.structs import replace

from bb_mq import Receipt, Refused, Unknown
from bb_mq.crypto import merkle
from bb_mq.protocol.poster.attempt import Attempt
from bb_mq.protocol.poster.submitting import prepare
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import items_on, replies, said, started
from tests.simulator.posters import entry_of, item
from tests.simulator.world import TICK_SECONDS, World

X, Y = item("vote", "k", "x"), item("vote", "k", "y")


def kinds(outcomes):
    return [type(outcome) for outcome in outcomes]


def test_a_lone_vote_takes_three_message_delays_and_waits_for_no_timer():
    world = started()
    sent_at = world.now
    world.rogue.post(world.everyone, [X])
    world.run_until(lambda: len(replies(world.rogue, m.Shared)) == 4)
    assert world.now - sent_at == 3 * TICK_SECONDS


def test_one_endorsement_covers_all_the_batches_that_were_waiting():
    world = started()
    for number in range(10):
        world.rogue.post(world.everyone, [item("vote", f"k{number}")])
    world.run(1)
    assert [len(each.rows) for _, each in said(world, m.Endorsement)] == [10] * 4
    assert len(world.oracle.receipted) == 10


def test_bb1_only_what_a_listed_poster_signed_is_published():
    world = started()
    world.stranger.post(world.everyone, [X])
    world.rogue.post(world.everyone, [X], forged=True)
    post, _ = world.rogue.batch([X], 1)
    world.rogue.send(world.everyone, replace(post, bodies=b"z"))
    (outcome,) = world.post(item("audit", "k"), poster=world.booth)
    assert outcome.reason == "this poster may not post items of kind audit"
    assert not outcome.clash
    assert len(replies(world.stranger, m.Rejected)) == 4
    assert len(replies(world.rogue, m.Rejected)) == 8
    assert items_on(world.close()) == []


@pytest.mark.parametrize("periods_between", [0, 1, 3])
def test_bb3_a_clash_is_refused_in_every_later_period_and_after_restarts(periods_between):
    world = started()
    assert kinds(world.post(X)) == [Receipt]
    for _ in range(periods_between):
        world.close()
    for host in world.hosts:
        host.restart()
    outcomes = world.post(Y, item("audit", "k"), item("cancel", "k"))
    assert kinds(outcomes) == [Refused, Refused, Receipt]
    assert entry_of(X)[-32:].hex() in outcomes[0].reason


def test_an_item_appears_once_however_often_it_is_posted():
    world = started()
    for _ in range(3):
        assert kinds(world.post(X, X) + world.post(X, poster=world.booth)) == [Receipt] * 3
        board = world.close()
    assert items_on(board) == [entry_of(X)]


def test_a_repeat_waits_for_its_original_even_if_its_kind_clashes_with_nothing():
    outcomes = started().post(*[item("file", "k")] * 3)
    assert kinds(outcomes) == [Receipt] * 3


def test_an_item_does_not_overtake_an_earlier_rival_whose_outcome_is_unknown():
    world = started()
    world.rogue.post([0, 1], [Y])
    world.run(1)
    first, second = world.post(X, Y)
    assert kinds([first, second]) == [Unknown] * 2 and second.reason.startswith("not sent")


def test_a_clash_costs_the_rest_of_its_batch_nothing_even_with_a_silent_peer():
    world = started(liars=[3])
    for peer, key in enumerate("abc"):
        world.rogue.post([peer], [item("vote", key, "rival")])
    world.run(1)
    outcomes = world.post(*(item("vote", key) for key in "abcde"))
    assert kinds(outcomes) == [Unknown] * 3 + [Receipt] * 2


def test_shares_on_a_whole_batch_after_those_on_a_part_receipt_just_the_rest():
    world = World(liars=[0, 1, 2])  # so that they sign what they are told to
    submission, positions = prepare(world.manifest.rules, [item("vote", "a"), X], deadline=0)
    attempt = Attempt(world.manifest, world.poster.keys, submission, positions, 1, b"nonce", None)
    for host in world.hosts[:3]:
        endorsement = host.sign(m.Endorsement(1, 0, ((attempt.name, b"\1"),)))
        list(attempt.on_answer(host.index, m.Verdict(attempt.name, endorsement, ())))
    assert attempt.choose_part()
    for size, key in ((1, "a"), (2, X.key)):
        root = merkle.root(merkle.leaf_hashes(submission.entries[:size]))
        shares = [host.sign(host.share(1, size, root)) for host in world.hosts[:3]]
        ((where, receipts),) = [r for s in shares for r in attempt.on_share(s.signer, s, False)]
        assert (where, [each.key for each in receipts]) == ([size - 1], [key])


def test_news_of_a_batch_repeats_its_verdict():
    world = started()
    world.post(Y)
    name = world.rogue.post([0], [item("vote", "a"), X, item("vote", "z")])
    world.run(1)
    world.hosts[0].restart()
    world.run(3)
    world.rogue.send([0], m.Claim(1, name))
    world.run(1)
    (_, first), (_, again) = replies(world.rogue, m.Verdict)
    assert first == again
    assert again.refusals == (m.Refusal(1, "clash", False, entry_of(Y), True),)


def test_news_of_a_certified_batch_comes_with_its_share():
    world = started()
    name = world.rogue.post(world.everyone, [X])
    world.run(1)
    world.rogue.replies.clear()
    world.rogue.send([0], m.Claim(1, name))
    world.run(1)
    assert [peer for peer, _ in replies(world.rogue, m.Shared)] == [0]


def test_a_split_is_told_without_waiting_for_the_timeout_and_ends_with_its_period():
    world = started()
    world.rogue.post([0, 1], [Y])
    world.run(1)
    began = world.now
    (outcome,) = world.post(X, timeout_seconds=100)
    assert isinstance(outcome, Unknown) and "2 of 4 peers turned it down" in outcome.reason
    assert world.now < began + 5
    assert items_on(world.close()) == []
    assert kinds(world.post(X)) == [Receipt]


def test_a_liars_refusal_and_one_honest_one_do_not_make_a_post_refused():
    world = started(liars=[3])
    world.rogue.post([0], [Y])
    world.run(1)
    submission = world.poster.submit([X])
    world.run_until(lambda: len(world.oracle.batches) == 2)
    name, refusal = list(world.oracle.batches)[1], m.Refusal(0, "clash", False, entry_of(Y), True)
    world.hosts[3].send([world.poster.index], m.Verdict(name, None, (refusal,)))
    world.run_until(lambda: submission.outcomes[0])
    assert kinds(submission.outcomes) == [Unknown]


def test_a_liars_refusal_does_not_end_a_post_that_a_busy_peer_may_yet_endorse():
    world = started(liars=[3])
    world.hosts[0].peer.set_store_full(True)
    submission = world.poster.submit([X])
    world.run_until(lambda: world.oracle.batches)
    (name,) = world.oracle.batches
    world.hosts[3].send([world.poster.index], m.Rejected(name, "no", True))
    world.run(10)
    world.hosts[0].peer.set_store_full(False)
    world.run_until(lambda: submission.outcomes[0])
    assert kinds(submission.outcomes) == [Receipt]


def test_a_published_item_is_accepted_again_by_a_peer_that_locked_its_rival():
    world = started()
    world.rogue.post([0], [Y])
    world.run(1)
    assert kinds(world.post(X)) == [Receipt]
    world.close()
    world.hosts[3].crash()
    assert kinds(world.post(X)) == [Receipt]


def test_lost_broadcasts_are_repaired():
    world = started()
    world.network.censor = lambda _source, _target, message: isinstance(message, m.Signed)
    world.rogue.post(world.everyone, [X])
    world.run_until(lambda: len(replies(world.rogue, m.Shared)) == 4)
    assert list(world.oracle.receipted) == [entry_of(X)]


def test_a_peer_fetches_a_certified_batch_though_it_does_not_list_the_poster():
    world = started()
    world.hosts[3].admit(type(world.access)(operators=world.access.operators))
    assert kinds(world.post(X)) == [Receipt]
    assert items_on(world.close([world.hosts[3]])) == [entry_of(X)]
    assert world.reached["batch fetched"] and not world.reached["board copied"]


def test_a_post_that_a_period_ends_under_is_posted_again():
    world = started()
    world.post(item("file", "first"))
    world.close()
    (receipt,) = world.post(X)
    assert (receipt.period, world.reached["post repeated in a later period"]) == (2, 1)
