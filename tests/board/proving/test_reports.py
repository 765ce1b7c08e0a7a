"""What the reading commands tell scripts, and what they say of time."""

import json
import time

import pytest

from bb_mq.board.fingerprint import fingerprint
from tests.board.build import publish, vote, vouch
from tests.board.proving.test_verify import GOOD, REFUSED, jsonl, lines
from tests.support import Dealer

DEALER = Dealer()
DAY = 86_400


@pytest.fixture
def timed(tmp_path):
    """Three periods, of which the second has no times."""
    folder = tmp_path / "timed"
    publish(DEALER, folder, [vote("A"), vote("B")], at=DAY)
    publish(DEALER, folder, [vote("A", kind="cancel"), vote("C")])
    vouch(DEALER, folder, publish(DEALER, folder, [vote("D")], at=3 * DAY).head, 4 * DAY)
    return folder


def test_lookup_and_audit_give_dates(run, timed):
    dates = {"published_by": "1970-01-04T00:00:00Z", "newest_at": "1970-01-05T00:00:00Z"}
    for command, rows in [(["lookup", "A"], "items"), (["audit"], "periods")]:
        report = json.loads(run(*command, "--json", boards=[timed]).stdout)
        assert dates.items() <= report.items()
        assert [row["published_by"] for row in report[rows]][:2] == ["1970-01-02T00:00:00Z", None]
        text = run(*command, boards=[timed]).stdout
        assert "published by 1970-01-02 00:00:00 UTC" in text
        assert "still the newest at 1970-01-05 00:00:00 UTC" in text


@pytest.mark.parametrize("command", [["lookup", "A"], ["audit"], ["export"]], ids=lambda c: c[0])
def test_max_age_needs_a_recent_word_or_an_ended_election(run, timed, tmp_path, command):
    def check(*boards, expect):
        return run(*command, "--max-age", 3600, boards=boards, expect=expect)

    done = check(timed, expect=3)
    assert "1970-01-05 00:00:00 UTC" in done.stderr and not done.stdout
    head = publish(DEALER, timed, []).head
    assert "no host has" in check(timed, expect=3).stderr
    run("mirror", timed, "--to", fresh := tmp_path / "fresh")
    vouch(DEALER, fresh, head, int(time.time()))
    check(timed, fresh, expect=0)
    publish(DEALER, timed, [], final=True)
    check(timed, expect=0)
    run(*command, "--max-age", "nan", boards=[timed], expect=2)


def test_a_fault_outranks_age_and_bad_times_only_warn(run, timed):
    (timed / "times/1").write_bytes((timed / "times/3").read_bytes())
    done = run("audit", boards=[timed])
    assert "times/1: has the times of another" in done.stderr and "1970-01-02" not in done.stdout
    (timed / "bodies/1/0").unlink()
    run("audit", "--max-age", 1, boards=[timed], expect=1)


def test_audit_and_mirror_report_the_board(run, election, tmp_path):
    mark = fingerprint(election.manifest, election.checkpoints[4].head)
    common = {"ok": True, "error": None, "period": 4, "items": 1473, "fingerprint": mark}
    report = json.loads(run("audit", "--json", boards=[election.board]).stdout)
    assert common.items() <= report.items() and report["kinds"]["vote"] == 1470
    assert [period["items"] for period in report["periods"]] == [301, 0, 1170, 2]
    done = run("mirror", election.board, "--json", "--to", tmp_path / "copy")
    assert (common | {"new_periods": 4}).items() <= json.loads(done.stdout).items()


def test_a_failure_is_one_object_too(run, election, fork, dead_url, tmp_path):
    (file := tmp_path / "receipts").write_text(jsonl(GOOD), "utf-8")
    failures = {1: [election.board, fork], 2: ["no-\udcff-folder"], 3: [dead_url]}
    for command in (["audit"], ["verify", file], ["mirror", "--to", tmp_path / "copy"]):
        for status, boards in failures.items():
            report = json.loads(run(*command, "--json", boards=boards, expect=status).stdout)
            assert report["ok"] is False and report["error"]
    assert "absent" in json.loads(run("verify", "absent", "--json", expect=2).stdout)["error"]


def test_verify_reports_counts_failures_and_proofs(run, election, tmp_path):
    run("lookup", "K-00017", "--proof", tmp_path / "proof", boards=[election.at[3]])
    text = jsonl([GOOD[0], REFUSED, *lines(1, vote("lost")), GOOD[1] | {"period": 2}])
    text += "Done.\n" + (tmp_path / "proof").read_text("utf-8")
    done = run("verify", "-", "--json", input=text, boards=[election.board], expect=1)
    report = json.loads(done.stdout)
    counts = {"receipts": 3, "published": 1, "missing": 1, "invalid": 1, "refused": 1}
    assert (counts | {"ok": False, "other_lines": [5]}).items() <= report.items()
    assert [(f["line"], f["status"]) for f in report["failures"]] == [
        (3, "missing"),
        (4, "invalid"),
    ]
    (proof,) = report["proofs"]
    assert (len(proof["items"]), len(proof["now"]["items"])) == (2, 3)
    assert json.loads(run("verify", "-", "--json", input=jsonl(GOOD)).stdout)["ok"] is True


def test_export_takes_some_periods(run, timed):
    def keys(*words, expect=0):
        text = run("export", "--period", *words, boards=[timed], expect=expect).stdout
        return "".join(json.loads(line)["key"] for line in text.splitlines())

    assert (keys("1"), keys("2-3")) == ("AB", "ACD")
    # The cancellation in period 2 also counts against period 1's vote.
    assert (keys("1", "--counted"), keys("2-3", "--counted")) == ("B", "CD")
    assert keys("3-4", expect=3) == ""
    publish(DEALER, timed, [], final=True)
    for wrong in ("5", "0", "3-2", "1-", "x"):
        keys(wrong, expect=2)


def test_a_wrong_file_for_verify_is_named_plainly(run, election, tmp_path):
    report = json.loads(run("verify", tmp_path / "absent", "--json", expect=2).stdout)
    assert report["error"] == f"{tmp_path / 'absent'}: No such file or directory"
    answer = run("lookup", "M", "--json", boards=[election.board]).stdout
    assert "--proof" in run("verify", "-", input=answer, expect=2).stderr
