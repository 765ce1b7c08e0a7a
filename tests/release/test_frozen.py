"""What an earlier release stored must open, whole. Never change the frozen files to pass."""

import json
import re
import shutil
from base64 import b64decode
from hashlib import sha256
from pathlib import Path

import pytest

from bb_mq import Author, Client, Item, Receipt, Refused
from bb_mq.deployment import Deployment
from bb_mq.deployment.peer_sets import read_approval, read_peer_set
from bb_mq.deployment.ports import free_ports
from bb_mq.supervision.supervise import down
from tests.fleets import Fleet
from tests.release.freeze import post, records
from tests.support import bb_mq, wait_until

FROZEN = Path(__file__).parent / "frozen"
ADDRESS = re.compile(r"127\.0\.0\.1:\d+")


def thaw(version, tmp_path):
    """A copy of a frozen deployment, on ports that are free here."""
    copy = shutil.copytree(FROZEN / version, tmp_path / version)
    texts = {
        path: path.read_text("utf-8") for path in [*copy.rglob("*.json"), *copy.rglob("*.toml")]
    }
    addresses = sorted({address for text in texts.values() for address in ADDRESS.findall(text)})
    ports = dict(zip(addresses, free_ports(len(addresses)), strict=True))
    for path, text in texts.items():
        if ADDRESS.search(text):
            path.write_text(ADDRESS.sub(lambda old: f"127.0.0.1:{ports[old[0]]}", text), "utf-8")
    return copy


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def test_version_1_opens_closes_and_audits(tmp_path):
    copy = thaw("v1", tmp_path)
    fleet, receipts = Fleet(copy / "fleet"), copy / "receipts.jsonl"
    board = fleet.deployment.peers[0].board
    fleet.run("verify", copy / "proof.json")
    fleet.run("verify", receipts, "--board", board, expect=3)
    try:
        fleet.run("up")
        # Both the published votes and the open period's locks are remembered.
        second_votes = records([("vote", "A-1"), ("vote", "Å-3"), ("vote", "A-4")], "another")
        lines = json_lines(post(fleet, second_votes, expect=1))
        assert [line["status"] for line in lines] == ["refused"] * 3
        fleet.run("close")
    finally:
        down(fleet.deployment)
    fleet.run("verify", receipts, "--board", board)
    fleet.run("audit", "--since", copy / "period-1.checkpoint")
    periods = [
        [("vote", "A-1"), ("vote", "A-2"), ("audit", "Å-3"), ("file", "notice")],
        [("vote", "A-4"), ("vote", "A-5"), ("cancel", "A-2")],
    ]
    exported = json_lines(fleet.run("export").stdout)
    assert sorted(
        (item["period"], b64decode(item["body"]).decode()) for item in exported
    ) == sorted(
        (number, body)
        for number, pairs in enumerate(periods, 1)
        for body in records(pairs).splitlines()
    )


def test_version_2_opens_closes_audits_and_counts(tmp_path):
    pytest.importorskip("jsonschema", reason="the validators extra is not installed")
    copy = thaw("v2", tmp_path)
    fleet, retired = Fleet(copy / "fleet"), Fleet(copy / "retired")
    receipts, board = copy / "receipts.jsonl", fleet.deployment.peers[0].board
    first, latest = (("--manifest", copy / f"{name}-manifest.json") for name in ("first", "latest"))
    bb_mq("verify", copy / "proof.json", *first)
    bb_mq("verify", receipts, *latest)
    bb_mq("verify", receipts, *first, "--board", board, expect=3)

    def signed(author, kind, key, payload=b'{"ballot": "another"}', counter=2):
        item = Item(kind=kind, key=key, body=payload)
        return Author.load(copy / f"authors/{author}.key").sign(fleet.manifest, item, counter)

    # A-1 was published before the handover and A-4 after it. A-5 is in the open period.
    used = ["A-1", "A-4", "A-5"]
    clashing = [Item(kind="pod", key=key, body=b"a second ballot") for key in used]
    clashing += [signed("clerk", "audit", key) for key in used]
    breaking = {
        "authors": signed("A-2", "vote", "A-1"),
        "after": signed("A-6", "vote", "A-6"),
        "validator": signed("A-4", "vote", "A-4", b'{"ballot": 7}'),
        "max_bytes": signed("A-4", "vote", "A-4", b" " * 1000),
    }
    # The open period has A-1's vote with the counter 3, so only A-4's new vote will count.
    again = [signed("A-1", "vote", "A-1"), signed("A-4", "vote", "A-4")]
    try:
        fleet.run("up")
        with Client.open(retired.folder) as client:  # whose successor.json alone shows the way
            for outcome in client.post_many(clashing):
                assert isinstance(outcome, Refused) and "clashes" in outcome.reason
            assert [each.rule for each in client.post_many(breaking.values())] == list(breaking)
            assert [type(each) for each in client.post_many(again)] == [Receipt] * 2
        fleet.run("close")
        # The old peer opens its store and its erased key, and goes on copying the board.
        retired.run("up")
        assert retired.status()["handover"]["state"] == "handed over"
        wait_until((retired.deployment.peers[0].board / "checkpoints/5").exists)
    finally:
        down(fleet.deployment)
        down(retired.deployment)

    bb_mq("verify", receipts, *first, "--board", board)
    since = ("--since", copy / "period-1.checkpoint")
    audit = json.loads(bb_mq("audit", "--json", *since, *first, "--board", board).stdout)
    assert all(period["published_by"] for period in audit["periods"][:4])
    exported = json_lines(bb_mq("export", *latest, "--board", board).stdout)
    assert sorted(sha256(b64decode(item["body"])).hexdigest() for item in exported) == sorted(
        [line["body_sha256"] for line in json_lines(receipts.read_text("utf-8"))]
        + [sha256(item.body).hexdigest() for item in again]
    )
    counted = json_lines(bb_mq("export", "--counted", *first, "--board", board).stdout)
    ballots = sorted((v["key"], json.loads(b64decode(v["payload"]))["ballot"]) for v in counted)
    assert ballots == [
        ("A-1", "sealed 3"),
        ("A-2", "sealed 2"),
        ("A-4", "another"),
        ("A-5", "sealed 1"),
    ]


def test_version_2_keeps_the_files_of_its_handover():
    old, new = (Deployment.open(FROZEN / "v2" / name) for name in ("retired", "fleet"))
    successor, _ = read_approval(old.approval_file, old.manifest)
    assert successor.manifest.board_id == new.manifest.board_id
    assert read_peer_set(old.successor_file) == new.current()
    assert read_peer_set(new.predecessor_file).manifest == old.manifest


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("fleet/manifest.json", ["audit"]),
        ("fleet/addresses.json", ["up"]),
        ("fleet/access.json", ["up"]),
        ("fleet/settings.toml", ["up"]),
        ("fleet/peers/peer1/peer.key", ["up"]),
        ("proof.json", ["verify", "proof.json"]),
        ("receipts.jsonl", ["verify", "receipts.jsonl"]),
    ],
)
def test_a_newer_format_is_refused_by_name(name, command, tmp_path):
    copy = thaw("v1", tmp_path)
    text = (copy / name).read_text(encoding="utf-8")
    (copy / name).write_text(re.sub(r'(version"? ?[:=] ?|"bbr)1', r"\g<1>99", text), "utf-8")
    try:
        done = bb_mq("--dir", "fleet", *command, cwd=copy, expect=None)
    finally:
        down(copy / "fleet")
    assert done.returncode in (1, 2)
    assert "version 99" in done.stdout + done.stderr


def test_a_newer_store_is_refused_by_name(tmp_path):
    copy = thaw("v1", tmp_path)
    (log,) = (copy / "fleet/peers/peer1/store").glob("*/*.incr.aof")
    log.write_bytes(log.read_bytes().replace(b'{"version":1,', b'{"version":9,'))
    try:
        done = bb_mq("up", "--dir", copy / "fleet", expect=1)
    finally:
        down(copy / "fleet")
    assert "the store is in format version 9" in done.stderr
