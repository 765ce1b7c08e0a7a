"""One old peer can prove who the successor is. It takes f + 1 to say where it is."""

from dataclasses import replace as with_fields

import pytest
from msgspec.structs import replace

from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.poster.signposts import Signposts, signpost_to
from tests.protocol.orders.test_handover import handed, prepared
from tests.simulator.signatures import cheap_parsing
from tests.simulator.succession import peer_set

ELSEWHERE = (("tcp://thief:1", "tcp://thief:2"),) * 4


@pytest.fixture(scope="module")
def sets():
    """Three in a row, and a rival of the second."""
    first, second = prepared()
    rival = first.successor()
    third = handed(handed(second).successor())
    return [each.manifest for each in (first, second, third, rival)]


@pytest.fixture(autouse=True)
def _cheap_keys():
    with cheap_parsing():
        yield


def pointing_to(manifest):
    return signpost_to(peer_set(manifest))


def test_one_peer_proves_the_successor_and_a_second_gives_its_addresses(sets):
    signposts, true = Signposts(sets[0]), pointing_to(sets[1])
    assert [signposts.on_signpost(0, true) for _ in range(3)] == [None] * 3
    assert signposts.successor().takeover == sets[1].takeover
    assert signposts.on_signpost(1, true) == peer_set(sets[1])


def test_a_liar_with_the_true_proof_cannot_give_its_own_addresses(sets):
    signposts, true = Signposts(sets[0]), pointing_to(sets[1])
    false = replace(true, addresses=ELSEWHERE)
    assert not any(map(signposts.on_signpost, (3, 0, 3), (false, true, false), strict=True))
    assert signposts.on_signpost(1, true) == peer_set(sets[1])


@pytest.mark.parametrize("text", [b"", b"\xff", b"[]", b'{"version": 99}', b"[" * 100_000])
def test_a_liars_spoilt_proof_holds_nobody_up(sets, text):
    signposts, true = Signposts(sets[0]), pointing_to(sets[1])
    assert signposts.on_signpost(3, replace(true, manifest=text)) is None
    assert signposts.on_signpost(0, true) == peer_set(sets[1])


def test_not_even_all_the_peers_can_point_to_anything_but_the_proven_successor(sets):
    first, second, third, rival = sets
    for false in (
        pointing_to(first),
        pointing_to(third),
        pointing_to(rival),
        pointing_to(with_fields(rival, takeover=second.takeover)),
        pointing_to(with_fields(second, takeover=None)),
        replace(pointing_to(second), successor=rival.board_id),
    ):
        signposts = Signposts(first)
        assert not any(signposts.on_signpost(peer, false) for peer in range(4))
        assert signposts.successor() is None


def test_a_liar_gets_only_one_proof_checked(sets, monkeypatch):
    signposts, parsed, parse = Signposts(sets[0]), [], Manifest.parse
    monkeypatch.setattr(Manifest, "parse", lambda text: parsed.append(text) or parse(text))
    for number in range(50):
        signposts.on_signpost(3, replace(pointing_to(sets[1]), manifest=b"%d" % number))
        assert bool(parsed) == bool(number)  # a client, which never asks, checks none
        signposts.successor()
    assert parsed == ["0"]
