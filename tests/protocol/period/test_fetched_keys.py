"""A certified batch is judged by its endorsements, and not again by `key_pattern`."""

from dataclasses import replace

from bb_mq import Receipt, Refused
from bb_mq.formats.pattern import KeyPattern
from bb_mq.formats.rules import DEFAULT_RULES, TOO_COSTLY
from tests.protocol.support import items_on, started
from tests.simulator import world as worlds
from tests.simulator.posters import item

COSTLY = item("vote", "1" * 14 + "x")


def test_a_peer_fetches_a_key_that_released_peers_certified_and_it_finds_too_costly(monkeypatch):
    manifest, keys = worlds.cheap_board(4, 3)
    manifest = replace(manifest, rules=replace(DEFAULT_RULES, key_pattern=r"(1+)+\1y|.*x"))
    monkeypatch.setattr(worlds, "cheap_board", lambda n, t: (manifest, keys))
    world = started()
    refusal, receipt = world.post(COSTLY, item("vote", "A-x"))
    assert (type(refusal), refusal.reason, type(receipt)) == (Refused, TOO_COSTLY, Receipt)

    world.hosts[0].crash()
    with monkeypatch.context() as as_released:
        as_released.setattr(KeyPattern, "matches", lambda *_: True)
        assert isinstance(world.post(COSTLY)[0], Receipt)
    world.run(5)  # so that no copy of the post is still on its way
    world.hosts[0].start()
    world.hosts[1].restart()  # A peer also loads what it stored before it was upgraded.
    world.run(5)
    world.hosts[3].crash()  # The period cannot be published unless peer 0 builds it too.
    assert len(items_on(world.close())) == 2
    assert world.reached["batch fetched"]
