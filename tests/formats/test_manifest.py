import json
from dataclasses import replace

import pytest

from bb_mq.crypto import bls
from bb_mq.errors import InputError
from bb_mq.formats.manifest import Manifest, check_threshold, default_threshold
from bb_mq.formats.rules import Rules
from bb_mq.limits import MAX_KEY_BYTES, MAX_KIND_BYTES, MAX_KINDS, MAX_PEERS
from tests.support import Dealer

MANIFEST = Dealer().manifest
FIRST, OTHER = MANIFEST.peers[0], Dealer(seed=1).manifest.peers[0]


def with_last_peer(**changes):
    return replace(MANIFEST, peers=(*MANIFEST.peers[:3], replace(MANIFEST.peers[3], **changes)))


def dealt_from(polynomial):
    peers = tuple(
        replace(peer, share_key=bls.public_key(bls.share_of(polynomial, i)))
        for i, peer in enumerate(MANIFEST.peers)
    )
    return replace(MANIFEST, group_key=bls.public_key(polynomial[0]), peers=peers)


def test_the_fields_that_scripts_read():
    fields = json.loads(MANIFEST.encode())
    assert (fields["origin"], fields["threshold"]) == ("test.example", 3)
    assert bytes.fromhex(fields["group_key"]) == MANIFEST.group_key
    assert fields["peers"][0]["name"] == "peer1"
    assert fields["peers"][0]["vkey"].startswith("test.example/peer1+")


def test_the_board_id_does_not_depend_on_the_layout_of_the_json():
    fields = json.loads(MANIFEST.encode())
    fields["rules"]["kinds"]["vote"].reverse()
    again = Manifest.parse(json.dumps(dict(reversed(fields.items()))))
    assert (again, again.board_id) == (MANIFEST, MANIFEST.board_id)


def test_the_board_id_covers_all_that_the_manifest_fixes():
    variants = [
        MANIFEST,
        replace(MANIFEST, origin="other.example"),
        replace(MANIFEST, threshold=4),
        replace(MANIFEST, group_key=OTHER.share_key),
        replace(MANIFEST, peers=MANIFEST.peers[::-1]),
        replace(MANIFEST, rules=replace(MANIFEST.rules, key_pattern="x")),
        replace(MANIFEST, rules=Rules.build({"a": ["a"], "b": []})),
        replace(MANIFEST, rules=Rules.build({"a": [], "b": ["b"]})),
        replace(MANIFEST, rules=Rules.build({"aa": [], "b": []})),
        *(with_last_peer(**{field: value}) for field, value in vars(OTHER).items()),
    ]
    assert len({manifest.board_id for manifest in variants}) == len(variants)


def test_the_largest_manifest_loads(tmp_path):
    kinds = [f"{i:0{MAX_KIND_BYTES}}" for i in range(MAX_KINDS)]
    rules = Rules.build(dict.fromkeys(kinds, kinds), "\1" * MAX_KEY_BYTES)
    manifest = Dealer(MAX_PEERS, rules=rules, origin="o" * 200).manifest
    (tmp_path / "manifest.json").write_bytes(manifest.encode())
    assert Manifest.load(tmp_path / "manifest.json").board_id == manifest.board_id


@pytest.mark.parametrize(
    ("manifest", "cause"),
    [
        (with_last_peer(sign_key=b"\1" + bytes(31)), "peer4 has a malformed or weak key"),
        (with_last_peer(link_key=bytes(32)), "peer4 has a malformed or weak key"),
        (with_last_peer(link_key=b"short"), "peer4 has a malformed or weak key"),
        (with_last_peer(name="peer1"), "same name"),
        (with_last_peer(name="Peer4"), "lower-case"),
        (with_last_peer(sign_key=FIRST.sign_key), "same sign key"),
        (with_last_peer(link_key=FIRST.link_key), "same link key"),
        (dealt_from([9, bls.ORDER - 3, 1]), "same share key"),
        (dealt_from([9, bls.ORDER - 1, 1]), "the group's whole secret"),
        (with_last_peer(share_key=OTHER.share_key), "do not fit"),
        (with_last_peer(share_key=b"\xc0" + bytes(95)), "not a BLS key"),
        (replace(MANIFEST, group_key=b"\xc0" + bytes(95)), "not a BLS key"),
        (replace(MANIFEST, group_key=OTHER.share_key), "do not fit"),
        (dealt_from([5, 6]), "do not fit"),
        (dealt_from([5, 6, 7, 8]), "do not fit"),
        (replace(dealt_from([5, 6]), threshold=2), "two thirds"),
        (replace(MANIFEST, threshold=5), "more than the 4 peers"),
        (replace(MANIFEST, peers=()), "1 to 16 peers"),
        (replace(MANIFEST, origin="é.example"), "origin"),
    ],
)
def test_an_unsound_manifest_is_refused_with_the_cause(manifest, cause):
    with pytest.raises(InputError, match=f"m.json is not a usable manifest: .*{cause}"):
        Manifest.parse(manifest.encode().decode(), "m.json")


@pytest.mark.parametrize("peers", range(1, MAX_PEERS + 1))
def test_a_threshold_is_more_than_two_thirds(peers):
    allowed = [t for t in range(peers + 1) if 3 * t > 2 * peers]
    assert default_threshold(peers) == allowed[0]
    for threshold in allowed:
        check_threshold(peers, threshold)
    for threshold in (allowed[0] - 1, peers + 1):
        with pytest.raises(InputError):
            check_threshold(peers, threshold)
