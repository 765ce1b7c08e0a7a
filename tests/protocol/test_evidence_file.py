"""A file of evidence convinces only if the accused did what no honest peer does."""

import json

import pytest

from bb_mq.formats.checkpoint import Head
from bb_mq.formats.receipt import receipt_message
from bb_mq.protocol.evidence import encode_evidence
from bb_mq.protocol.outbox import Offence
from bb_mq.protocol.wire import messages as m
from tests.deployment.support import cli
from tests.support import Dealer, signed_as

DEALER = Dealer()
MANIFEST, KEYS = DEALER.manifest, DEALER.keys[3]
A, B = (m.Value(bytes([each]) * 32, False) for each in (1, 2))
ROW_A, ROW_B = (((each.digest, b"\1"),) for each in (A, B))
SHARE = KEYS.share(receipt_message(MANIFEST, 1, 1, A.digest))


def cosignature(period, value, share=None):
    head = Head(1, value.digest)
    share = share or KEYS.share(head.group_message(MANIFEST))
    return m.Cosignature(period, *head, KEYS.sign(head.text(MANIFEST)), share)


def signed(*bodies, by=3):
    return tuple(signed_as(MANIFEST, by, DEALER.keys[by], body) for body in bodies)


# For each offence: statements that prove it, and then ones that an honest peer may sign.
CASES = {
    "conflicting endorsements": [
        (m.Endorsement(1, 0, ROW_A), other)
        for other in (m.Endorsement(*at, ROW_B) for at in [(1, 0), (1, 1), (2, 0)])
    ],
    "conflicting votes": [
        (m.Vote(1, 0, A), other)
        for other in (m.Vote(1, 0, B), m.Vote(1, 1, B), m.Vote(2, 0, B), m.Commit(1, 0, B))
    ],
    "conflicting commits": [(m.Commit(1, 0, A), m.Commit(1, 0, each)) for each in (B, A)],
    "conflicting records": [
        (m.ViewChange(1, 1, A, ()), m.ViewChange(*other, ()))
        for other in [(1, 2, B), (1, 2, A), (2, 1, B)]
    ],
    "conflicting view changes": [
        (m.ViewChange(1, 1, A, ()), m.ViewChange(1, view, A, signed(m.Vote(1, 0, A))))
        for view in (1, 2)
    ],
    "conflicting proposals": [
        (m.Proposal(1, 1, ()), m.Proposal(1, view, signed(m.Call(1)))) for view in (1, 5)
    ],
    "conflicting checkpoints": [(cosignature(1, A), cosignature(period, B)) for period in (1, 2)],
    "bad share": [
        (m.Share(2, 1, A.digest, SHARE),),
        (m.Share(1, 1, A.digest, SHARE),),
        (cosignature(1, A),),
        (m.Call(1),),
    ],
}


@pytest.fixture
def check(tmp_path):
    (tmp_path / "manifest.json").write_bytes(MANIFEST.encode())

    def run(data, expect):
        (tmp_path / "evidence.json").write_bytes(data)
        return cli(tmp_path, "evidence", tmp_path / "evidence.json", expect=expect).output

    return run


def file_of(offence, statements):
    return encode_evidence(MANIFEST, Offence(3, offence, statements))


@pytest.mark.parametrize("offence", CASES)
def test_only_an_offence_is_proven(check, offence):
    guilty, *innocent = CASES[offence]
    assert "Proven: peer4 signed" in check(file_of(offence, signed(*guilty)), 0)
    for bodies in innocent:
        assert "proves nothing" in check(file_of(offence, signed(*bodies)), 1)


def test_a_bad_share_of_a_checkpoint_is_proven(check):
    assert "the checkpoint" in check(file_of("bad share", signed(cosignature(1, A, SHARE))), 0)


def test_nobody_is_blamed_for_what_another_signed(check):
    first, second = CASES["conflicting votes"][0]
    mixed = signed(first) + signed(second, by=2)
    assert "did not sign statement 2" in check(file_of("conflicting votes", mixed), 1)


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"accused": "peer1"}, 1, "peer1 did not sign"),
        ({"accused": "\x1b[2J"}, 1, "no peer of this board"),
        ({"board": "00"}, 1, "another board"),
        ({"offence": "rudeness"}, 1, "unknown offence"),
        ({"statements": []}, 1, "proves nothing"),
        ({"version": 2}, 2, "version 2"),
        ({"statements": [{"signer": 3}]}, 2, "not a file of evidence"),
        ({"stamp": 1}, 1, "did not sign"),
        ({"stamp": -1}, 2, "not a file of evidence"),
        ({"payload": "zz"}, 2, "not a file of evidence"),
        ({"signature": "00"}, 1, "did not sign"),
    ],
)
def test_a_changed_file_is_refused_by_its_cause(check, change, status, cause):
    fields = json.loads(file_of("conflicting votes", signed(*CASES["conflicting votes"][0])))
    (fields if change.keys() <= fields.keys() else fields["statements"][0]).update(change)
    shown = check(json.dumps(fields).encode(), status)
    assert cause in shown and "\x1b" not in shown


@pytest.mark.parametrize("data", [b"", b"[]", b"\xff\x00", b"[" * 5000])
def test_other_files_are_named_as_such(check, data):
    assert "evidence.json" in check(data, 2)
