"""The adversary can forge whatever crosses a link, and cannot sign for an honest peer."""

from typing import get_args

import pytest

from bb_mq.protocol.wire import messages as m
from bb_mq.protocol.wire.statements import verify_statement
from tests.simulator.forging import STATEMENTS, as_received
from tests.simulator.posters import item
from tests.simulator.reading import body_of, parts_of
from tests.simulator.world import World


@pytest.fixture(scope="module")
def world():
    """Two periods have passed, so there is much to replay."""
    world = World(liars=[3]).wait_for_start()
    for key in "ab":
        world.post(item("vote", key))
        world.close()
    return world


@pytest.mark.parametrize("kind", [*get_args(m.Message), *STATEMENTS], ids=lambda k: k.__name__)
def test_each_field_of_each_type_is_forged_so_that_it_still_decodes(world, kind):
    forger, untouched = world.adversary.forger, set(kind.__struct_fields__)
    for _ in range(500):
        original = forger.invent(kind)
        forged = forger.forge(original)
        received = (
            body_of(world.hosts[3].sign(forged)) if kind in STATEMENTS else as_received(forged)
        )
        if received == forged:
            untouched = {f for f in untouched if getattr(original, f) == getattr(forged, f)}
        if not untouched:
            return
    pytest.fail(f"never forged: {untouched}")


def test_an_honest_signature_holds_only_on_what_its_peer_said(world):
    said = {signed for heard in world.oracle.overheard.values() for signed in heard}
    forgeries = [world.adversary.concoct(kind) for kind in (m.Heartbeat, *STATEMENTS) * 200]
    honest = {s for each in forgeries for s in parts_of(each, m.Signed) if s.signer != 3}
    valid = {signed for signed in honest if verify_statement(world.manifest, signed)}
    assert set() < valid < honest
    assert valid <= said


def test_quorums_come_from_any_period_and_may_repeat_a_signer(world):
    forger = world.adversary.forger
    replayed = [forger.quorum(m.Commit) for _ in range(50)]
    assert {body_of(quorum[0]).period for quorum in replayed} == {1, 2}
    early = [forger.quorum(m.Call, m.Call(3)) for _ in range(50)]
    assert (world.hosts[3].sign(m.Call(3)),) * 3 in early
