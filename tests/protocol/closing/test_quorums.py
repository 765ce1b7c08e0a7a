"""Wherever a message quotes t statements, a peer acts on them only if nothing is wrong."""

import pytest
from msgspec.structs import replace

from bb_mq.protocol.wire import messages as m
from tests.protocol.support import said, started
from tests.simulator.host import Store
from tests.simulator.posters import item
from tests.simulator.reading import body_of

LIAR = 0  # who leads view 2 of period 2
FLAWS = ["a signer twice", "too few", "a void signature", "another period", "another kind"]


def heard(world, kind, period=2, view=0):
    overheard = world.oracle.overheard[kind, period]
    return tuple(each for each in overheard if getattr(body_of(each), "view", view) == view)


def with_flaw(world, flaw, sound):
    """`sound` has t statements of period 2, by honest peers."""
    body, liar = body_of(sound[0]), world.hosts[LIAR]
    match flaw:
        case None:
            return sound
        case "a signer twice":
            return (*sound[:-1], sound[0])
        case "too few":
            return sound[:-1]
        case "a void signature":
            return (*sound[:-1], replace(sound[-1], signer=LIAR))
        case "another period":
            return heard(world, type(body), 1, min(getattr(body, "view", 0), 1))
        case "another kind":
            return heard(world, m.Commit if type(body) is m.Vote else m.Vote)
        case "another value":
            return (*sound[:-1], liar.sign(replace(body, value=liar.record(2))))
        case "an older view":
            return (*sound[:-1], liar.sign(replace(body, view=1, lock=())))


def in_view_2():
    """Period 1 had a fallback. In period 2 all hold a lock, but no commit has arrived."""
    world = started(liars=[LIAR])
    for period in (1, 2):
        world.network.censor = None
        world.run_until(lambda p=period: all(host.published == p - 1 for host in world.honest))
        world.post(item("vote", f"k{period}"))
        world.network.lose_statements(m.Commit, world.everyone)
        world.operator.order(world.everyone, period)
        world.run_until(lambda p=period: len(heard(world, m.ViewChange, p, view=p)) == 3)
    return world


def votes_for(world, changes):
    world.hosts[LIAR].say(world.everyone, m.Proposal(2, 2, changes))
    world.run(1)
    return len(heard(world, m.Vote, view=2))


@pytest.mark.parametrize("flaw", [None, *FLAWS, "an older view"])
def test_a_proposal_needs_t_changes_to_its_own_view(flaw):
    world = in_view_2()
    changes = with_flaw(world, flaw, heard(world, m.ViewChange, view=2))
    assert votes_for(world, changes) == (0 if flaw else 3)


@pytest.mark.parametrize("flaw", [None, *FLAWS, "another value"])
def test_a_lock_needs_t_equal_votes_of_its_own_period(flaw):
    world = in_view_2()
    liar, lock = world.hosts[LIAR], with_flaw(world, flaw, heard(world, m.Vote))
    own = liar.sign(m.ViewChange(2, 2, liar.record(2), lock))
    assert votes_for(world, (own, *heard(world, m.ViewChange, view=2)[:2])) == (0 if flaw else 3)


@pytest.mark.parametrize("flaw", [None, *FLAWS, "another value"])
def test_a_decision_needs_t_equal_commits_of_its_own_period(flaw):
    world = in_view_2()
    decision = with_flaw(world, flaw, heard(world, m.Commit))
    world.network.censor = lambda source, _target, _message: source != LIAR
    world.hosts[LIAR].beat([1], decision=decision)
    world.run(1.5)
    beats = world.network.overheard.messages[m.Heartbeat][-6:]
    assert any(beat.decision for beat in beats if beat.period == 3) == (not flaw)


@pytest.mark.parametrize("flaw", [None, *FLAWS])
def test_a_seal_needs_t_calls_for_the_open_period(flaw):
    world = started(liars=[LIAR])
    world.close()
    world.network.lose_statements(m.Call, world.everyone)
    world.operator.order(world.everyone, 2)
    world.run_until(lambda: len(said(world, m.Call, 2)) == 3)
    world.hosts[LIAR].beat([1], period=3, seal=with_flaw(world, flaw, heard(world, m.Call)))
    world.run(0.25)
    assert world.hosts[1].peer.status().period == (2 if flaw else 3)


@pytest.mark.parametrize("period", [1, 2])
def test_a_record_is_proved_only_by_endorsements_of_its_own_period(period):
    """The leader needs the liar's record, which names a batch of this `period`."""
    world = started(liars=[LIAR])
    liar, leader = world.hosts[LIAR], 3
    if period == 2:
        world.close()
    name = world.rogue.post([1, 2], [item("vote", "k")], period)
    world.run(1)
    if period == 1:
        world.close()
    world.network.lose_statements(m.Vote, world.everyone)
    world.operator.order(world.everyone, 2)
    world.run_until(lambda: len(said(world, m.Vote, 2)) == 3)
    world.network.isolate(1)
    liar.say([leader], m.ViewChange(2, 1, liar.record(2, [(name, 1)]), ()))
    for _ in range(40):
        liar.beat([leader])
        liar.send([leader], m.Evidence(2, tuple(world.endorsements_of(name))))
        world.step()
    assert bool(said(world, m.Proposal, 2)) == (period == 2)


def test_recovery_is_not_misled_by_a_liar_and_f_peers_that_lag():
    world = started(7)
    victim, witnesses, lagging = world.hosts[0], [1, 2, 3], [4, 5]
    world.network.isolate(*lagging)
    for _ in range(3):
        world.close([host for host in world.hosts if host.index not in lagging])
    world.post(item("vote", "k"))
    assert 0 in dict(said(world, m.Endorsement, 4))

    world.network.heal()
    world.network.isolate(*witnesses, 6)
    world.network.censor = lambda _source, target, message: (
        target in lagging and type(message) is m.Heartbeat
    )
    victim.replace_store(Store())
    victim.start()
    victim.peer.recover()
    world.run(2)
    victim.inbox.append((6, m.Seal(world.network.overheard.messages[m.WantSeal][0].nonce, ())))
    world.run(2)
    assert victim.peer.status().rejoins_after == 0
    world.network.heal()
    world.run(2)
    assert victim.peer.status().rejoins_after == 5
