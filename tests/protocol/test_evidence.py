"""A liar is named, with proof that outlives a restart. Nobody else is."""

import pytest
from msgspec.structs import replace

from bb_mq import Receipt
from bb_mq.formats.checkpoint import Head
from bb_mq.protocol.wire import messages as m
from tests.protocol.support import replies, said, started
from tests.simulator.posters import item

A, B = (m.Value(bytes([each]) * 32, False) for each in (1, 2))


def accused(host):
    return [(each.peer, each.offence) for each in host.peer.status().accused]


def test_a_bad_share_is_weeded_out_and_handed_to_the_peers():
    world = started(liars=[3])
    liar, submission = world.hosts[3], world.poster.submit([item("vote", "k")])
    world.run_until(lambda: said(world, m.Share))
    (name,), share = world.oracle.batches, said(world, m.Share)[0][1]
    bad = liar.sign(liar.share(1, share.size, share.root, bad=True))
    world.poster.inbox.insert(0, (3, m.Shared(name, bad)))
    world.run(2)
    assert isinstance(submission.outcomes[0], Receipt)
    assert world.poster.liars == [3]
    assert list(map(accused, world.honest)) == [[(3, "bad share")]] * 3


def test_a_poster_cannot_frame_a_peer():
    world = started()
    world.rogue.post(world.everyone, [item("vote", "k")])
    world.run(1)
    sound = replies(world.rogue, m.Shared)[0][1].share
    for share in (sound, replace(sound, payload=sound.payload[:-1] + b"?")):
        world.rogue.send(world.everyone, m.Accuse(share))
    world.run(1)
    assert not any(map(accused, world.honest))


CONFLICTS = {
    "endorsements": lambda _: [m.Endorsement(2, 0, ((v.digest, b"\1"),)) for v in (A, B)],
    "votes": lambda _: [m.Vote(1, 0, A), m.Vote(1, 0, B)],
    "commits": lambda _: [m.Commit(1, 0, A), m.Commit(1, 0, B)],
    "records": lambda _: [m.ViewChange(1, 1, A, ()), m.ViewChange(1, 2, B, ())],
    "checkpoints": lambda liar: [liar.cosignature(1, Head(1, v.digest)) for v in (A, B)],
}


@pytest.mark.parametrize("what", CONFLICTS)
def test_two_conflicting_statements_are_kept_and_the_honest_carry_on(what):
    world = started(liars=[3])
    liar, witness = world.hosts[3], world.hosts[0]
    world.operator.order(world.everyone, 1)
    world.run_until(lambda: witness.peer.status().period == 2)
    statements = [liar.say([0], body) for body in CONFLICTS[what](liar)]
    world.run_until(lambda: all(host.published for host in world.honest))
    witness.restart()
    (offence,) = witness.peer.context.notary.offences.values()
    assert accused(witness) == [(3, f"conflicting {what}")]
    assert list(offence.statements) == statements
