"""An endorsement that comes too late to matter is counted off unchecked, and proves nothing."""

import pytest
from msgspec.structs import replace

from bb_mq.protocol.wire import messages as m
from tests.protocol.support import counted, started
from tests.simulator.posters import item
from tests.simulator.signatures import cheap_board


def certified(items=1):
    """The three honest peers have certified a batch, of which the fourth has said nothing."""
    world = started(liars=[3])
    name = world.rogue.post(range(3), [item("vote", f"k{n}") for n in range(items)])
    world.run(1)
    return world, world.hosts[3], name


def period_of(world):
    return world.hosts[0].peer._live[1].period


def tell(world, signed, source=3):
    world.hosts[0].inbox.append((source, signed))
    world.run(2)


def forged(liar, body):
    return replace(liar.sign(body), signature=b"forged")


def test_it_costs_no_check_and_is_not_asked_for_again_after_a_restart(monkeypatch):
    world, liar, name = certified()
    checked = counted(monkeypatch, type(cheap_board(4, 3)[0]), "signed_by")
    tell(world, liar.sign(liar.endorsement(name)))
    assert not checked
    world.hosts[0].restart()
    assert period_of(world).numbering.received == [1, 1, 1, 1]


def test_its_count_is_never_stored_without_its_stamp():
    world, liar, name = certified()
    peer, signed = world.hosts[0].peer, liar.sign(liar.endorsement(name))
    peer.on_peer(3, signed, peer.context.now)
    peer.context.outbox.flush()
    world.hosts[0].commit(peer.context.outbox.take().writes)
    world.hosts[0].restart()
    assert period_of(world).numbering.received[3] == 1
    assert world.hosts[0].peer.context.notary.save_stamps()[3].signature == signed.signature


def test_it_is_neither_stored_nor_shown_as_evidence():
    world, liar, name = certified()
    tell(world, forged(liar, liar.endorsement(name)))
    assert period_of(world).numbering.received[3] == 1
    evidence, _ = period_of(world).tallies.evidence({name: 1})
    assert {each.signer for each in evidence} == {0, 1, 2}
    assert not any(b"forged" in value for value in world.hosts[0].store.tables[1].values())


@pytest.mark.parametrize(
    "fault",
    ["new item", "new batch", "out of turn", "other link", "batch repeated", "row twice", "padded"],
)
def test_any_other_is_checked(fault):
    world, liar, name = certified()
    if fault == "batch repeated":
        tell(world, liar.sign(liar.endorsement(name)))
    before = period_of(world).numbering.received[3]
    rows = [(name, {"new item": b"\3", "padded": b"\1\0"}.get(fault, b"\1"))]
    rows += rows * (fault == "row twice")
    rows += [(bytes(32), b"")] * (fault == "new batch")
    body = m.Endorsement(1, before + (fault == "out of turn"), tuple(rows))
    tell(world, forged(liar, body), source=1 if fault == "other link" else 3)
    assert len(period_of(world).numbering.by_signer[3]) == before


@pytest.mark.parametrize("sound", [True, False])
def test_a_conflict_with_it_is_an_offence_only_if_it_was_really_signed(sound):
    world, liar, name = certified(items=2)
    first = liar.endorsement(name, number=0)
    tell(world, liar.sign(first) if sound else forged(liar, first))
    tell(world, liar.sign(liar.endorsement(name, mask=1, number=0)))
    assert bool(world.hosts[0].peer.status().accused) == sound


def test_its_signer_is_still_shown_it_after_a_rollback():
    world = started()
    late, empty = world.hosts[3], world.hosts[3].store.copy()
    post, name = world.rogue.batch([item("vote", "k")], 1)
    world.rogue.send(range(3), post)
    world.run(0.5)
    world.rogue.send([3], post)
    world.run(2)
    assert all(host.peer._live[1].period.tallies[name].endorsed[3] == 0 for host in world.hosts[:3])
    late.replace_store(empty)
    late.start()
    world.run_until(lambda: late.peer.status().state == "rolled back")
