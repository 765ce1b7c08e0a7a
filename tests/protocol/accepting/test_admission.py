"""Promise 9 in steps: what breaks a rule is refused, and what cannot be checked is deferred."""

from dataclasses import replace

import pytest

from bb_mq import Receipt, Refused, Unknown, limits
from bb_mq.admission.checks import FORGED, TOO_EARLY
from bb_mq.protocol.accepting.intake import Intake, Waiting
from bb_mq.protocol.outbox import Caller
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import items_on, replies, started
from tests.simulator.admission import FLAWS
from tests.simulator.posters import entry_of, item
from tests.simulator.relays import minted, post_after
from tests.simulator.validators import CRASHING, MISSING, SOUND
from tests.simulator.variants import REAL


@pytest.fixture
def world():
    return started(admission=True)


def pledges(world, count, prefix="p"):
    return [world.admission.item("pledge", f"{prefix}{number}") for number in range(count)]


def set_validators(hosts, state):
    for host in hosts:
        host.validators.set_state(state)


def causes(caller):
    return {each.cause for _, verdict in replies(caller, m.Verdict) for each in verdict.refusals}


# Refusals


@pytest.mark.parametrize("flaw", [each for each in FLAWS if each != "hanging"])
def test_a_refusal_names_its_rule_and_costs_the_batch_nothing_else(world, flaw):
    make = world.admission.item
    world.post(make("pod", "k0"), make("pod", "k1"))
    refused, receipt = world.post(make("ballot", "k0", flaw=flaw), make("ballot", "k1"))
    assert (refused.rule, receipt.period) == (FLAWS[flaw], 1)


@pytest.mark.parametrize("flaw", ["forged", "invalid"])
def test_a_flawed_item_locks_nothing(world, flaw):
    flawed, sound = (world.admission.item("pledge", "k0", flaw=each) for each in (flaw, None))
    world.rogue.post(world.everyone, [flawed])
    world.run(1)
    assert len(replies(world.rogue, m.Verdict)) == 4
    assert world.post(sound)[0].period == 1
    assert items_on(world.close()) == [entry_of(sound)]


def test_a_liar_cannot_have_a_clash_reported_as_a_forgery():
    world = started(admission=True, liars=[3])
    first, second = (world.admission.item("pledge", "k0", text) for text in "ab")
    world.post(first)
    world.network.isolate(1, 2)
    submission = world.poster.submit([second])
    world.step()
    lie = m.Verdict(list(world.oracle.batches)[-1], None, (m.Refusal(0, FORGED, False, b"", True),))
    world.hosts[3].send([world.poster.index], lie)
    world.run_until(lambda: submission.outcomes[0])
    assert (submission.outcomes[0].clash, submission.outcomes[0].rule) == (True, None)


def test_a_poster_that_asks_again_is_told_the_cause_again(world):
    name = world.rogue.post([0], [world.admission.item("pledge", "k0", flaw="forged")])
    world.run(1)
    world.rogue.replies.clear()
    world.rogue.send([0], m.Claim(1, name))
    world.run(1)
    assert causes(world.rogue) == {FORGED}


# `after`


def test_a_poster_finds_the_receipt_for_after_by_itself(world):
    make = world.admission.item
    *receipts, refused = world.post(make("pod", "k0"), make("ballot", "k0"), make("ballot", "k1"))
    assert [each.period for each in receipts] == [1, 1] and refused.rule == "after"


def test_after_is_not_judged_from_a_tally(world):
    name = world.rogue.post(world.everyone, [world.admission.item("pod", "k0")])
    world.run(1)
    assert len(replies(world.rogue, m.Shared)) == 4 and world.oracle.certifiable(name)
    world.rogue.post(world.everyone, [ballot := world.admission.item("ballot", "k0")])
    world.run(1)
    assert causes(world.rogue) == {TOO_EARLY}
    world.close()
    assert world.post(ballot)[0].period == 2


def test_a_later_receipt_defers(world):
    pod, ballot = (world.admission.item(kind, "k0") for kind in ("pod", "ballot"))
    post_after(world, world.everyone, [ballot], {"k0": minted(world, pod, 2)}, 1)
    world.run(2)
    assert [type(reply) for _, reply in world.rogue.replies] == [m.Busy] * 4


def test_a_receipt_can_be_handed_to_another_poster(world):
    (receipt,) = world.post(world.admission.item("pod", "k0"))
    ballot = replace(world.admission.item("ballot", "k0"), after=receipt)
    assert world.post(ballot, poster=world.booth)[0].period == 1


# Checks that cannot be made


@pytest.mark.parametrize("fault", [CRASHING, MISSING, "unreadable roll"])
def test_a_check_that_fails_only_defers(world, fault):
    for host in world.hosts:
        host.roll.is_readable = fault != "unreadable roll"
        host.validators.set_state(SOUND if fault == "unreadable roll" else fault)
    submission = world.poster.submit([*pledges(world, 1), item("file", "f")])
    world.run(10)
    assert [type(each) for each in submission.outcomes] == [type(None), Receipt]
    for host in world.hosts:
        host.roll.is_readable = True
        host.validators.set_state(SOUND)
    world.run_until(lambda: submission.outcomes[0])
    assert submission.outcomes[0].period == 1


def test_a_hanging_items_batch_goes_on(world):
    for host in world.hosts:  # so the result never comes
        host.on_validated = lambda entry, result, report=host.on_validated: (
            result.failed or report(entry, result)
        )
    hanging = world.admission.item("pledge", "k0", flaw="hanging")
    outcomes = world.post(hanging, *pledges(world, 3), timeout_seconds=10)
    assert [type(each) for each in outcomes] == [Unknown, Receipt, Receipt, Receipt]


def test_a_peer_without_validators_does_not_hold_up_an_item_that_another_has_deferred(world):
    world.post(item("file", "f"))
    world.hosts[2].validators.set_state(CRASHING)
    world.hosts[3].validators.set_state(MISSING)
    forged = world.admission.item("pledge", "k0", flaw="forged")  # so that peer 2 gives a verdict
    submission = world.poster.submit([*pledges(world, 1), forged])
    world.hosts[3].roll.is_readable = False  # so that peer 3 gives none
    world.run(1)
    world.hosts[2].validators.set_state(SOUND)
    world.run_until(lambda: not world.poster.unfinished)
    assert [type(each) for each in submission.outcomes] == [Receipt, Refused]


@pytest.mark.parametrize("event", ["close", "restart"])
def test_a_parked_batch_outlives_its_period_and_its_peers(world, event):
    set_validators(world.hosts, MISSING)
    submission = world.poster.submit(pledges(world, 2))
    world.run(1)
    if event == "close":
        world.close()
    else:
        for host in world.hosts:
            host.restart()
    set_validators(world.hosts, SOUND)
    world.run_until(lambda: not world.poster.unfinished)
    assert [type(each) for each in submission.outcomes] == [Receipt, Receipt]


# The same entry again


@pytest.mark.parametrize("is_published", [False, True])
def test_the_same_entry_is_accepted_again_when_nothing_can_be_checked(world, is_published):
    pod, ballot = (world.admission.item(kind, "k0") for kind in ("pod", "ballot"))
    world.post(pod, ballot)
    if is_published:
        world.close()
    for host in world.hosts:
        host.restart()
        host.validators.set_state(MISSING)
    again, _ = world.post(ballot, *pledges(world, 1), poster=world.booth)
    assert isinstance(again, Receipt)
    for host in world.hosts:
        host.roll.is_readable = False
    assert isinstance(world.post(ballot, poster=world.booth)[0], Receipt)


def test_a_fetched_certified_batch_is_not_validated(world):
    world.network.cut([world.poster.index], [3])
    world.post(*(posted := pledges(world, 2)))
    world.close()
    assert items_on(world.hosts[3].publisher.board) == list(map(entry_of, posted))
    assert world.reached["batch fetched"] and not world.hosts[3].validators.jobs


def test_a_parked_batch_goes_on_once_the_others_have_certified_it(world):
    world.hosts[3].validators.set_state(MISSING)
    name = world.rogue.post(world.everyone, pledges(world, 2))
    world.run(1)
    assert world.oracle.has_endorsed(3, name)


def test_a_verdict_is_cached_by_entry(world):
    invalid = world.admission.item("pledge", "k0", flaw="invalid")
    assert [world.post(invalid, poster=each)[0].rule for each in world.posters] == ["validator"] * 2
    assert [len(host.validators.jobs) for host in world.hosts] == [1] * 4


# Costs


def test_screening_a_long_batch_does_not_keep_another_poster_waiting(world):
    forged = [world.admission.item("pledge", f"p{at}", flaw="forged") for at in range(1500)]
    long = world.rogue.post([0], forged)
    world.step()
    world.booth.post([0], [item("vote", "v")])
    world.run(0.25)
    assert world.oracle.has_endorsed(0, list(world.oracle.batches)[-1])
    assert not world.rogue.replies
    world.run(2)
    ((_, verdict),) = replies(world.rogue, m.Verdict)
    assert (verdict.name, len(verdict.refusals)) == (long, 1500)


def test_posters_share_the_validators(world):
    world.rogue.post(world.everyone, pledges(world, 100))
    world.run(2)
    (receipt,) = world.post(*pledges(world, 1, "other"))
    assert receipt.period == 1 and len(world.hosts[0].validators.jobs) < 50


def test_a_batch_that_only_waits_its_turn_is_not_stored_piecemeal(world):
    world.rogue.post(world.everyone, pledges(world, 60))
    world.run(0.5)
    forged = world.admission.item("pledge", "k0", flaw="forged")
    name = world.rogue.post(world.everyone, [forged, *pledges(world, 2, "other")])
    world.run(6)
    assert world.oracle.certifiable(name) == 0b110


def test_small_items_count_against_the_room_for_parked_batches(world):
    world.hosts[0].validators.set_state(MISSING)
    with REAL.limited({"MAX_PARKED_BYTES_PER_POSTER": 20_000}).applied():
        for prefix in "ab":
            world.rogue.post([0], pledges(world, 50, prefix))
        world.booth.post([0], pledges(world, 1, "c"))
        world.run(1)
    assert len(replies(world.rogue, m.Busy)) == 1
    world.hosts[0].validators.set_state(SOUND)
    world.run(5)
    keys = {job.item.key[0] for job in world.hosts[0].validators.jobs}
    assert keys == {"a", "c"}


def waiting(world, receipts=()):
    post, name = world.rogue.batch([item("file", "f")], 1)
    return Waiting(name, Caller(b"poster", 0), post, 0.0, receipts)


def test_empty_receipts_count_against_the_room_for_waiting_posts(world):
    intake = Intake()
    while intake.has_room(b"poster"):
        intake.add(waiting(world, ("",) * limits.MAX_BATCH_ITEMS))
    assert len(intake.names) < limits.MAX_WAITING_POSTS_PER_POSTER // 8


def test_a_batch_that_was_parked_goes_ahead_of_its_posters_unopened_ones(world):
    intake, unopened, parked = Intake(), waiting(world), waiting(world)
    intake.add(unopened)
    intake.resume(parked)
    assert list(intake.turn()) == [parked, unopened]
