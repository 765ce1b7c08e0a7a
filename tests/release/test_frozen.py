"""What an earlier release stored must open, whole. Never change the frozen files to pass."""

import json
import re
import shutil
from base64 import b64decode
from pathlib import Path

import pytest

from bb_mq.deployment.ports import free_ports
from bb_mq.supervision.supervise import down
from tests.fleets import Fleet
from tests.release.freeze import PERIODS, post, records
from tests.support import bb_mq

FROZEN = Path(__file__).parent / "frozen"


def thaw(version, tmp_path):
    """A copy of a frozen deployment, on ports that are free here."""
    copy = shutil.copytree(FROZEN / version, tmp_path / version)
    ports = iter(free_ports(9))
    for name in ("addresses.json", "settings.toml"):
        path = copy / "fleet" / name
        moved = re.sub(r"127\.0\.0\.1:\d+", lambda _: f"127.0.0.1:{next(ports)}", path.read_text())
        path.write_text(moved)
    return copy


@pytest.mark.parametrize("version", sorted(path.name for path in FROZEN.iterdir()))
def test_a_frozen_deployment_opens_closes_and_audits(version, tmp_path):
    copy = thaw(version, tmp_path)
    fleet, receipts = Fleet(copy / "fleet"), copy / "receipts.jsonl"
    board = fleet.deployment.peers[0].board
    fleet.run("verify", copy / "proof.json")
    fleet.run("verify", receipts, "--board", board, expect=3)
    try:
        fleet.run("up")
        # Both the published votes and the open period's locks are remembered.
        second_votes = records([("vote", "A-1"), ("vote", "Å-3"), ("vote", "A-4")], "another")
        lines = post(fleet, second_votes, expect=1).splitlines()
        assert [json.loads(line)["status"] for line in lines] == ["refused"] * 3
        fleet.run("close")
    finally:
        down(fleet.deployment)
    fleet.run("verify", receipts, "--board", board)
    fleet.run("audit", "--since", copy / "period-1.checkpoint")
    exported = map(json.loads, fleet.run("export").stdout.splitlines())
    assert sorted(
        (item["period"], b64decode(item["body"]).decode()) for item in exported
    ) == sorted(
        (number, body)
        for number, pairs in enumerate(PERIODS, 1)
        for body in records(pairs).splitlines()
    )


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
