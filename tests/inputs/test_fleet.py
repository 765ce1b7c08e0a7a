"""`post` as a real process, on one real fleet. The tests share it, each with keys of its own."""

import csv
import json
import os
import pty
import signal
import subprocess
import sys
from base64 import b64decode
from collections import Counter
from contextlib import contextmanager, suppress
from hashlib import sha256

import pytest

from bb_mq.formats.rules import Rules
from tests.fleet.support import frozen
from tests.fleets import running_fleet
from tests.inputs.support import dominion_sessions
from tests.support import DATA, load_rules, needs_data, wait_until

RULES = Rules.build(
    {"pod": ["pod"], "vote": ["vote", "audit"], "audit": [], "cancel": [], "file": []}
)
ROWS = {
    "vvote/commit.json": "--kind-field type --key-field serialNo",
    "electionguard": "--key-field object_id --kind-field state --kind-map 1=vote,2=audit",
    "helios/pyrios-cast-ballot.json": "--key-field voter_uuid",
    "helios/pyrios-test_audit.json": "--raw --kind audit",
    "belenios/ballots.jsons": "--key-field signature.public_key",
    "cvr/aec-2016-NT.csv": "--key-field VoteCollectionPointId,BatchNo,PaperNo",
    "cvr/dominion-alaska-2024.json": "--records Sessions --key-field TabulatorId,BatchId,RecordId",
    "cvr/stacked-headers.csv": "--key-field ImprintedId",
}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with running_fleet(tmp_path_factory.mktemp("post"), rules=RULES) as fleet:
        yield fleet


def lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def published(fleet):
    fleet.run("close")
    return [(i["key"], i["kind"], b64decode(i["body"])) for i in lines(fleet.run("export"))]


def ballots(path, prefix, count):
    path.write_text("".join(f'{{"id":"{prefix}-{n}"}}\n' for n in range(count)))
    return [f"{prefix}-{n}" for n in range(count)]


@contextmanager
def posting(fleet, *paths, **streams):
    command = [sys.executable, "-m", "bb_mq", "post", *paths, "--key-field", "id"]
    with subprocess.Popen([*command, "--dir", fleet.folder], **streams) as process:
        try:
            yield process
        finally:
            process.kill()


def expected_items(name):
    """A public file's key, kind and body for each record, by the standard library alone."""
    path = DATA / name
    if name == "electionguard":
        for body in (file.read_bytes().strip() for file in sorted(path.iterdir())):
            ballot = json.loads(body)
            yield ballot["object_id"], {1: "vote", 2: "audit"}[ballot["state"]], body
    elif "audit" in name:
        yield path.name, "audit", path.read_bytes()
    elif "dominion" in name:
        for key, kind, body in dominion_sessions(path):
            yield key, kind, body.encode()
    elif "aec" in name:
        for row in list(csv.DictReader(path.read_text().splitlines()))[1:]:
            key = "{VoteCollectionPointId}/{BatchNo}/{PaperNo}".format(**row)
            yield key, "vote", json.dumps(row, separators=(",", ":")).encode()
    elif "stacked" in name:
        names = ["CvrNumber", "TabulatorNum", "BatchId", "ImprintedId"]
        names += [f"Mayor (Vote For=1) / Option {option} / IND" for option in "AB"]
        names += ["Measure 1 (Vote For=1) / Yes"]
        for n, marks in enumerate([("1", "0", "1"), ("0", "1", ""), ("0", "0", "0")], 1):
            row = dict(zip(names, [str(n), "3", "1", f"3-1-{n}", *marks], strict=True))
            yield f"3-1-{n}", "vote", json.dumps(row, separators=(",", ":")).encode()
    else:
        for body in path.read_bytes().splitlines():
            record = json.loads(body)
            key = record.get("serialNo") or record.get("voter_uuid")
            yield key or record["signature"]["public_key"], record.get("type", "vote"), body


@needs_data
def test_every_public_file_is_posted_published_and_exported(fleet, tmp_path):
    assert load_rules(DATA / "vvote/rules.toml") == RULES
    before = published(fleet)
    expected, receipts, counts = [], "", []
    for name, options in ROWS.items():
        done = fleet.run("post", DATA / name, *options.split())
        items = list(expected_items(name))
        assert [(i["status"], i["key"], i["kind"], i["body_sha256"]) for i in lines(done)] == [
            ("receipted", key, kind, sha256(body).hexdigest()) for key, kind, body in items
        ]
        expected += items
        receipts += done.stdout
        counts.append(len(items))
    assert counts == [600, 6, 1, 1, 3, 500, 43, 3]
    assert sorted(published(fleet)) == sorted(before + expected)
    (tmp_path / "receipts").write_bytes(receipts.replace("\n", "\r\n").encode("utf-16"))
    fleet.run("verify", tmp_path / "receipts", "--board", fleet.deployment.peers[0].board)


def test_the_earlier_of_two_clashing_records_wins(fleet):
    done = fleet.run("post", "--key-field", "id", input="id,x\nc,1\nc,2\nc,1\nd,1\n", expect=1)
    assert [i["status"] for i in lines(done)] == ["receipted", "refused", "receipted", "receipted"]
    assert "vote" in lines(done)[1]["reason"]
    assert "4 records: 3 receipted, 1 refused, 0 unknown." in done.stderr


def test_a_refusal_that_a_stacked_header_may_cause_says_so(fleet):
    command, table = ["post", "--key-field", "id"], ",Warden,Warden\nid,Alder,Birch\nstack,1,0\n"
    fleet.run(*command, "--header-rows", 1, input=table)
    assert "--header-rows 1 gives its bodies" in fleet.run(*command, input=table, expect=1).stderr
    fleet.run(*command, "--header-rows", 1, input=table)


def test_a_fault_in_the_last_record_posts_nothing(fleet, tmp_path):
    ballots(tmp_path / "good", "unposted", 10_000)
    bad = '{"id":"x"}\n{"id":null}'
    done = fleet.run("post", tmp_path / "good", "-", "--key-field", "id", input=bad, expect=2)
    assert done.stdout == ""
    assert "standard input, line 2" in done.stderr
    assert not [key for key, _, _ in published(fleet) if key.startswith("unposted")]


def test_an_interrupted_post_is_finished_by_the_same_command(fleet, tmp_path):
    path = tmp_path / "ballots"
    keys = ballots(path, "again", 10_000)
    for stop, status in [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)]:
        # The full pipe holds the command in mid-post until the signal comes.
        with posting(fleet, path, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert json.loads(process.stdout.readline())["status"] == "receipted"
            process.send_signal(stop)
            _, messages = process.communicate()
        assert process.returncode == status
        assert b"Traceback" not in messages
        if stop == signal.SIGINT:
            assert b"run the same command again" in messages
            fleet.run("close")
    done = fleet.run("post", path, "--key-field", "id")
    assert [line["key"] for line in lines(done)] == keys
    on_board = Counter(key for key, _, _ in published(fleet) if key.startswith("again"))
    assert on_board == Counter(keys)


def test_what_is_posted_is_what_was_checked(fleet, tmp_path):
    first, pipe = tmp_path / "ballots", tmp_path / "pipe"
    keys = ballots(first, "checked", 3)
    os.mkfifo(pipe)
    with posting(fleet, first, pipe, stdout=subprocess.PIPE) as process:
        with pipe.open("w") as second:  # opens once the first file has been checked
            ballots(first, "changed", 3)
            second.write('{"id":"checked-last"}')
        output, _ = process.communicate()
    assert [json.loads(line)["key"] for line in output.splitlines()] == [*keys, "checked-last"]


def test_a_terminal_shows_progress_and_the_results_stay_clean(fleet, tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    keys = ballots(tmp_path / "ballots", "shown", 600)
    screen, terminal = pty.openpty()
    shown = b""
    with (
        (tmp_path / "out").open("w+") as out,
        posting(fleet, tmp_path / "ballots", stdout=out, stderr=terminal) as process,
    ):
        os.close(terminal)
        with suppress(OSError):  # how Linux ends a terminal's output
            while data := os.read(screen, 4096):
                shown += data
        os.close(screen)
        assert process.wait() == 0
        out.seek(0)
        assert [json.loads(line)["key"] for line in out] == keys
    assert all(word in shown for word in (b"Checking", b"Posting", b"%", b"600 receipted"))


def test_the_named_poster_key_is_the_one_used(fleet, tmp_path):
    fleet.run("poster", "new", "auditor", "--kinds", "audit", "--to", tmp_path / "auditor")
    command = ["post", "--key-field", "id", "--poster-key", tmp_path / "auditor" / "poster.key"]
    audit = [*command, "--kind", "audit", "--timeout", 2]
    wait_until(lambda: fleet.run(*audit, input="id\nspoiled\n", expect=None).returncode == 0)
    [line] = lines(fleet.run(*command, input="id\ncast\n", expect=1))
    assert line["status"] == "refused"


def test_without_a_quorum_every_record_is_unknown_until_a_retry(fleet, tmp_path):
    keys = ballots(tmp_path / "ballots", "waiting", 8000)
    command = ["post", tmp_path / "ballots", "--key-field", "id"]
    with frozen(fleet, "peer1-peer", "peer2-peer"):
        done = fleet.run(*command, "--timeout", 0.5, expect=3)
    assert [(i["status"], i["key"]) for i in lines(done)] == [("unknown", key) for key in keys]
    assert "run the same command again" in done.stderr
    assert {line["status"] for line in lines(fleet.run(*command))} == {"receipted"}
