"""Clashes that no side has won end within three periods, and stray locks cost no receipt."""

from functools import partial

import pytest

from bb_mq import Receipt, Refused, Unknown
from bb_mq.protocol.poster.attempt import Attempt
from bb_mq.protocol.poster.submitting import prepare
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import close_slowly, items_on, replies, started
from tests.simulator.posters import entry_of, item
from tests.simulator.world import World

LOW, HIGH = sorted([item("vote", "k", "x"), item("vote", "k", "y")], key=entry_of)


def always_racing(world):
    """Each device's post reaches its own half of the peers first, every time."""
    late = {(world.poster.index, 2), (world.poster.index, 3)}
    late |= {(world.booth.index, 0), (world.booth.index, 1)}
    seen = set()

    def censor(source, target, message):
        if type(message) is not m.Post or (source, target) not in late:
            return False
        is_first = (target, message.nonce) not in seen
        seen.add((target, message.nonce))
        return is_first

    world.network.censor = censor


def split():
    world = started()
    world.post(item("file", "w"))
    world.post(item("cancel", "w"), poster=world.booth)
    always_racing(world)
    tries = [world.poster.submit([LOW]), world.booth.submit([HIGH])]
    world.run_until(lambda: all(each.outcomes[0] for each in tries))
    assert [type(each.outcomes[0]) for each in tries] == [Unknown, Unknown]
    return world, tries


@pytest.mark.parametrize("lag_seconds", [0, 3])
@pytest.mark.parametrize("pause_seconds", [0.25, 1, 7, 15])
def test_two_devices_that_keep_retrying_end_with_a_receipt_and_a_refusal(
    pause_seconds, lag_seconds
):
    world, tries = split()
    for host in world.hosts:
        host.lag_seconds = lag_seconds
    for tick in range(3 * 160):  # three periods of 20 s, the first of which has the split
        if tick in (159, 319):
            world.operator.order(world.everyone, world.open_period())
        for index, (device, vote) in enumerate(((world.poster, LOW), (world.booth, HIGH))):
            if isinstance(tries[index].outcomes[0], Unknown) and tick % (8 * pause_seconds) == 0:
                tries[index] = device.submit([vote])
        world.step()
    assert {type(each.outcomes[0]) for each in tries} == {Receipt, Refused}


@pytest.mark.parametrize("vote", [LOW, HIGH])
def test_a_device_that_retries_alone_waits_only_for_the_publication(vote):
    world, _ = split()
    world.network.heal()
    close_slowly(world, 3)
    world.run(1)
    (outcome,) = world.post(vote)
    assert outcome.period == 2 and world.reached["deferred post repeated"]


def test_no_stray_lock_is_renewed_while_its_period_is_being_published():
    world, _ = split()
    world.network.heal()
    close_slowly(world, 20)
    world.run(1)
    name = world.rogue.post(world.everyone, [LOW], period=2)
    world.run(1)
    assert len(replies(world.rogue, m.Verdict)) == 4
    assert not any(world.oracle.has_endorsed(peer, name) for peer in world.everyone)


def test_a_lower_rival_that_gave_up_holds_the_other_back_for_one_more_period():
    world, _ = split()
    world.network.heal()
    world.close()
    world.rogue.post([0, 1], [LOW], period=2)
    world.run(1)
    world.close()
    (outcome,) = world.post(HIGH, timeout_seconds=10)
    assert "defer" in outcome.reason
    world.close()
    assert isinstance(world.post(HIGH)[0], Receipt)


def test_a_deferred_item_costs_the_rest_of_its_batch_nothing():
    world, _ = split()
    world.network.heal()
    close_slowly(world, 20)
    world.run(1)
    submission = world.poster.submit([item("vote", "a"), HIGH, item("vote", "z")])
    world.run(3)
    assert [type(each) for each in submission.outcomes] == [Receipt, type(None), Receipt]


@pytest.mark.parametrize("period", [1, 2])
@pytest.mark.parametrize("answered", [(0, 1, 2), (0, 1, 3)])
def test_a_refusal_of_a_repeat_does_not_count_while_an_earlier_attempt_may_still_land(
    answered, period
):
    """A peer that has not answered the first attempt could endorse it later in that period."""
    world = World()
    submission, positions = prepare(world.manifest.rules, [LOW], deadline=0)
    attempt = partial(Attempt, world.manifest, world.poster.keys, submission, positions)
    first = attempt(1, b"first", None)
    for peer in answered:
        list(first.on_answer(peer, m.Verdict(first.name, None, ())))
    second = attempt(period, b"second", first)
    refusal = m.Verdict(second.name, None, (m.Refusal(0, "closed", held=False),))
    settled = [each for peer in (0, 1, 2) for each in second.on_answer(peer, refusal)]
    assert bool(settled) == (2 in answered or period == 2)


@pytest.mark.parametrize("told", ["all", "some", "some, amid noise"])
@pytest.mark.parametrize("sealed", [False, True])
def test_a_receipted_item_is_receipted_again_despite_a_stray_lock_and_a_peer_down(told, sealed):
    world = started()
    world.rogue.post([0], [HIGH])
    world.run(1)
    if told != "all":  # neither the last endorser nor the poster shows peer 0 the certificate
        world.network.censor = lambda source, target, message: (
            target == 0 and (source == 3 or type(message) is m.Claim)
        )
    assert isinstance(world.post(LOW)[0], Receipt)
    world.hosts[3].crash()
    world.network.heal()
    for _ in range(40):
        world.network.send(3, [0] if "noise" in told else [], m.Evidence(1, ()))
        world.step()
    if sealed:
        close_slowly(world, 100)
        world.run(2)
    assert world.post(LOW)[0].period == 1 + sealed
    assert isinstance(world.post(HIGH)[0], Refused)


def test_a_certificate_does_not_void_a_lock_of_a_later_period():
    """LOW was certified in period 1, unseen by the records. HIGH may have a receipt in period 2."""
    world = started(liars=[3])
    slow = world.hosts[0]
    slow.lag_seconds = 1000
    name = world.rogue.post([1, 2], [LOW])
    world.run(1)
    world.operator.order(world.everyone, 1)
    world.run(5)
    world.rogue.post([0], [HIGH], period=2)
    world.run(1)
    slow.peer._live[1].door.evidence(world.endorsements_of(name), {name: 1}, 0)
    world.run(5)
    assert name in slow.peer._live[1].period.batches.listings
    again = world.rogue.post([0], [LOW], period=2)
    world.run(1)
    (verdict,) = [each for _, each in replies(world.rogue, m.Verdict) if each.name == again]
    assert [each.clash for each in verdict.refusals] == [entry_of(HIGH)]


@pytest.mark.parametrize("restarted", [False, True])
def test_every_published_item_is_accepted_again_once_its_kind_is_closed(restarted):
    world = started()
    items = [item("audit", "k", "a"), item("audit", "k", "b"), item("vote", "v")]
    world.post(*items)
    world.post(late := item("audit", "k", "c"))
    assert len(items_on(world.close(only=("cancel",)))) == 4
    for host in world.hosts if restarted else ():
        host.restart()
    for each in (*items, late):
        assert isinstance(world.post(each)[0], Receipt)
    assert isinstance(world.post(item("audit", "k", "never posted"))[0], Refused | Unknown)
    assert len(items_on(world.close())) == 4


def test_a_receipted_item_of_a_closed_kind_waits_for_its_publication():
    world = started()
    world.post(LOW)
    close_slowly(world, 3, only=("cancel",))
    world.run(2)
    assert world.post(LOW)[0].period == 2
