import json
from hashlib import sha256

import pytest

from bb_mq.board.fingerprint import fingerprint
from bb_mq.formats.item import Entry
from tests.board.build import publish, vote
from tests.support import Dealer


def kinds(done):
    return [(item["kind"], item["period"]) for item in json.loads(done.stdout)["items"]]


def test_json_lists_everything_under_the_key(run, election):
    done = run("lookup", "K-00017", "--json", boards=[election.at[3]])
    items = [
        {"kind": kind, "period": period, "body_sha256": sha256(body).hexdigest()}
        | {"published_by": None}
        for kind, period, body in [
            ("vote", 1, b"vote of K-00017"),
            ("cancel", 3, b"cancel of K-00017"),
        ]
    ]
    assert json.loads(done.stdout) == {
        "key": "K-00017",
        "period": 3,
        "final": False,
        "items": items,
        "published_by": None,
        "newest_at": None,
        "handovers": [],
    }


def test_a_proven_nothing_is_a_success(run, election):
    assert kinds(run("lookup", "k-00017", "--json", boards=[election.board])) == []
    text = run("lookup", "K-0001", boards=[election.board]).stdout
    assert "Nothing under the key 'K-0001'" in text and "up to period 4" in text
    assert fingerprint(election.manifest, election.checkpoints[4].head) in text


@pytest.mark.parametrize("typed", ["Zoe\u0308/7", " Zoë/7\r\n", "\xa0Zoe\u0308/7\u3000"])
def test_the_key_is_trimmed_and_put_in_nfc(run, election, typed):
    done = run("lookup", typed, "--json", boards=[election.board])
    assert json.loads(done.stdout)["key"] == "Zoë/7" and kinds(done) == [("vote", 1)]


@pytest.mark.parametrize("typed", [" ", "a\x1bb", "x" * 1025, "\udcff"], ids=range(4))
def test_what_cannot_be_a_key_is_wrong_usage(run, election, typed):
    assert "the key" in run("lookup", typed, boards=[election.board], expect=2).stderr


def test_a_key_cannot_steer_the_terminal(run, copy, election):
    publish(election.dealer, copy, [vote("a\u202eb")])
    assert "1 item under the key 'a\\u202eb'" in run("lookup", "a\u202eb", boards=[copy]).stdout


def test_a_stale_host_is_caught_by_asking_a_second(run, election):
    assert kinds(run("lookup", "K-00017", "--json", boards=[election.at[2]])) == [("vote", 1)]
    done = run("lookup", "K-00017", "--json", boards=[election.at[2], election.at[3]])
    assert kinds(done) == [("vote", 1), ("cancel", 3)]
    assert f"{election.at[2]} is stale: at period 2 of 3" in done.stderr


def test_hosts_that_lie_or_are_down_are_passed_over(run, election, copy, dead_url, tmp_path):
    (copy / "tile/entries/001").write_bytes((copy / "tile/entries/000").read_bytes())
    publish(Dealer(seed=1), tmp_path / "forged", [])
    boards = [dead_url, tmp_path / "forged", copy, election.board]
    done = run("lookup", "K-00017", "--json", boards=boards)
    assert kinds(done) == [("vote", 1), ("cancel", 3), ("file", 4)]
    assert all(str(board) in done.stderr for board in boards[:3])
    run("lookup", "K-00017", boards=boards[:1], expect=3)
    run("lookup", "K-00017", boards=boards[:2], expect=1)
    run("lookup", "K-00017", boards=boards[:3], expect=1)


def test_a_newest_checkpoint_without_files_is_no_reason_to_answer_from_an_older(
    run, election, copy
):
    (copy / "tile/1/000.p/5").unlink()
    assert not run("lookup", "K-00017", boards=[copy, election.at[1]], expect=1).stdout


@pytest.mark.parametrize("command", [["lookup", "A"], ["audit"], ["export"]])
def test_a_fork_is_reported_with_both_checkpoints(run, election, fork, command):
    for boards in ([election.board, fork], [fork, election.board]):
        done = run(*command, boards=boards, expect=1)
        assert "forked" in done.stderr and not done.stdout
        assert all((board / "checkpoint").read_text("utf-8") in done.stderr for board in boards)


def test_a_dropped_partial_tile_is_read_from_the_full_one(run, election, copy):
    (copy / "checkpoint").write_bytes(election.checkpoints[1].note)
    for path in ("tile/0/001.p/46", "tile/entries/001.p/46"):
        (copy / path).unlink()
    assert kinds(run("lookup", "Zoë/7", "--json", boards=[copy])) == [("vote", 1)]


def test_a_pasted_key_is_forgiven_but_tried_as_typed_first(run, election, copy):
    keys = ["two words", "K- 00001", "B 20", "B20", "C\u00a020", "C 20", "D\u20111", "D-1", "E 1-2"]
    publish(election.dealer, copy, list(map(vote, keys)))
    (receipt,) = election.dealer.receipts(1, [Entry.of(vote("K-00002")).encode()])
    for pasted, key in {
        "\u200eK-\u00ad000\u200b17\ufeff": "K-00017",
        "K-00 \r\n 017": "K-00017",
        "K-0 00 17": "K-00017",
        "two\nwords": "two words",
        "B\u00a020": "B 20",
        "B  20": "B 20",
        "K\u201100017": "K-00017",
        "E\u202f1\u20132": "E 1-2",
        **{key: key for key in keys},
        f"https://vote.example/#{str(receipt)[:40]}\n{str(receipt)[40:]}": "K-00002",
        json.dumps({"receipt": str(receipt)}): "K-00002",
    }.items():
        done = run("lookup", pasted, "--json", boards=[copy])
        assert json.loads(done.stdout)["key"] == key and kinds(done)
        assert ("so this shows" in done.stderr) == (pasted != key and "bbr" not in pasted)
    told = run("lookup", "K-\n00017\u200b", boards=[copy]).stderr
    assert r"nothing is under the key 'K-\n00017\u200b', so this shows 'K-00017'" in told
    assert "Nothing under the key 'no such'" in run("lookup", "no such", boards=[copy]).stdout
    assert "cut short" in run("lookup", str(receipt)[:-5], boards=[copy]).stderr
