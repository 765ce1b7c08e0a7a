"""`bb-mq get`."""

import os
import subprocess
import sys
from hashlib import sha256

import pytest

from bb_mq.formats.item import Entry
from tests.board.build import publish, vote

BINARY = bytes(range(256)) * 40


def test_the_one_body_is_written_as_it_was_posted(election, run, serve):
    hosts = [election.at[1], serve(election.board).url]
    assert run("get", " M\n", boards=hosts).stdout_bytes == BINARY
    assert run("get", "L-01167", boards=hosts).stdout_bytes == vote("L-01167").body
    assert run("get", "K-00017", "--kind", "FILE", boards=hosts).stdout_bytes == b""
    digest = sha256(b"cancel of K-00017").hexdigest().upper()
    assert run("get", "K-00017", "--sha256", digest, boards=hosts).stdout == "cancel of K-00017"


def test_several_matches_are_listed_as_the_options_that_choose_each(election, run):
    done = run("get", "K-00017", boards=[election.board], expect=2)
    heading, *lines = done.stderr.splitlines()
    assert "3 items" in heading and done.stdout == ""
    chosen = [run("get", "K-00017", *line.split()[:4], boards=[election.board]) for line in lines]
    assert [each.stdout for each in chosen] == ["vote of K-00017", "cancel of K-00017", ""]


def test_an_absent_item_may_come_until_the_election_has_ended(election, run, copy):
    assert "nothing under" in run("get", "absent", boards=[copy], expect=3).stderr
    assert "no such item" in run("get", "M", "--kind", "audit", boards=[copy], expect=3).stderr
    publish(election.dealer, copy, [], final=True)
    assert "ended the election" in run("get", "absent", boards=[copy], expect=2).stderr


def test_a_pasted_key_is_forgiven_and_a_receipt_stands_for_its_item(election, run):
    def get(text, expect=0):
        return run("get", text, boards=[election.board], expect=expect)

    def receipt(item, period):
        return election.dealer.receipts(period, [Entry.of(item).encode()])[0]

    for text in ("L-011\u200b67", "L - 01167", "L\u201101167"):
        done = get(text)
        assert done.stdout_bytes == vote("L-01167").body and "this shows 'L-01167'" in done.stderr
    cancel = receipt(vote("K-00017", kind="cancel"), 3)
    assert get(f"https://board.example/#{cancel}").stdout == "cancel of K-00017"
    other = vote("N", b"not the published one")
    assert "no such item" in get(receipt(other, 5), expect=3).stderr
    assert "missing from the board" in get(receipt(other, 4), expect=1).stderr


def test_a_false_body_is_not_written(election, run, copy):
    file = copy / "bodies/4/0"
    file.write_bytes(file.read_bytes().replace(b"audit", b"AUDIT"))
    done = run("get", "N", boards=[copy], expect=1)
    assert "does not match its hash" in done.stderr and done.stdout == ""
    assert run("get", "N", boards=[copy, election.board]).stdout == "audit of N"


@pytest.mark.parametrize(
    ("words", "cause"),
    [([" "], "empty"), (["M", "--kind", "vot"], "no kind"), (["M", "--sha256", "ab"], "64 hex")],
)
def test_wrong_usage_is_named_before_a_host_is_asked(run, dead_url, words, cause):
    assert cause in run("get", *words, boards=[dead_url], expect=2).stderr


@pytest.mark.parametrize(("key", "status", "shown"), [("N", 0, b"audit of N"), ("M", 2, b"> FILE")])
def test_a_terminal_gets_only_text(election, key, status, shown):
    screen, terminal = os.openpty()
    words = ["get", key, "--manifest", election.manifest_file, "--board", election.board]
    with open(screen, "rb", buffering=0) as seen, open(terminal, "wb") as out:
        command = [sys.executable, "-m", "bb_mq", *words]
        assert subprocess.run(command, stdout=out, stderr=out, timeout=120).returncode == status
        assert shown in (text := seen.read(4096)) and b"\x1b" not in text
