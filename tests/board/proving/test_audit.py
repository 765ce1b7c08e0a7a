"""The audit catches a host that alters any file, and peers who sign what they should not."""

import re
import tempfile
import tracemalloc

import pytest

from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.proving import sorting
from bb_mq.board.proving.audit import audit
from bb_mq.board.reading.sources import FolderSource, Missing
from bb_mq.errors import Invalid
from bb_mq.formats.item import PeriodEnd
from bb_mq.formats.rules import Rules
from tests.board.build import chained, entry, files_of, publish, sign_anything, vote
from tests.support import Dealer

DEALER = Dealer()
A, B = entry("A"), entry("B")


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def test_a_sound_board_passes_with_its_counts_and_fingerprints(run, election):
    text = run("audit", boards=[election.at[1], election.board]).stdout
    for period, items in enumerate(election.periods, 1):
        mark = fingerprint(election.manifest, election.checkpoints[period].head)
        assert re.search(rf"^ +{period} +{len(items):,}  {mark}$", text, re.MULTILINE)
    assert f"Passed: {election.board}, up to period 4." in text and "no final entry" in text
    assert "1,473 items: vote 1,470, audit 1, cancel 1, file 1." in text


def test_a_complete_board_is_told_from_an_open_one(run, copy):
    publish(DEALER, copy, [], final=True)
    text = run("audit", boards=[copy]).stdout
    assert "period 5, which ended the election" in text and "no final entry" not in text


@pytest.mark.parametrize("how", ["changed", "cut short", "extended", "missing", "swapped"])
def test_tampering_with_any_file_is_caught_and_named(election, copy, how):
    files = files_of(copy)
    assert {path.split("/")[0] for path in files} == {
        *("checkpoint", "checkpoints", "manifest.json", "tile", "bodies")
    }
    for path, data in files.items():
        # Swapped with the most similar file: one of the same kind, and if possible the same length.
        others = [other for other in sorted(files) if files[other] != data]
        twin = max(others, key=lambda o: (o[:6] == path[:6], len(files[o]) == len(data)))
        if path == "checkpoint":  # the one before is what a reader meets during a publication
            twin = "checkpoints/2"
        spoiled = {
            "changed": flipped(data, len(data) // 6 if path == "manifest.json" else len(data) // 8),
            "cut short": data[:-2],
            "extended": data + b"x",
            "swapped": Dealer(seed=1).manifest.encode() if path == "manifest.json" else files[twin],
        }
        (copy / path).unlink()
        if how != "missing":
            (copy / path).write_bytes(spoiled[how])
        with pytest.raises((Invalid, Missing), match="^" + re.escape(f"{copy}/{path}: ")):
            audit(election.manifest, [FolderSource(copy)])
        (copy / path).write_bytes(data)
    audit(election.manifest, [FolderSource(copy)])


@pytest.mark.parametrize(
    ("path", "at", "message"),
    [
        ("tile/entries/000", 47 * 5 + 3, "entry 5 does not match"),
        ("tile/entries/001.p/46", 47 * 5 + 3, "entry 261 does not match"),
        ("tile/entries/005.p/197", 47 * 5 + 3, "entry 1285 does not match"),
        ("tile/0/001", 32 * 9, "the hash of entry 265 does not match"),
        ("bodies/1/0", 4 * 301 + 15 * 7, "the body of entry 7 does not match"),
    ],
)
def test_a_failure_names_the_entry(run, copy, path, at, message):
    (copy / path).write_bytes(flipped((copy / path).read_bytes(), at))
    assert f"{copy}/{path}: {message}" in run("audit", boards=[copy], expect=1).stderr


def test_a_second_host_does_not_cover_for_the_first(run, election, copy):
    (copy / "bodies/3/1").unlink()
    run("audit", boards=[copy, election.board], expect=1)


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([[B, A]], "entry 1 is out of order"),
        ([[A, A]], "entry 1 repeats entry 0"),
        ([[*(entry(f"B{n:03}") for n in range(256)), A]], "001.p/2: entry 256 is out of order"),
        ([[A, B], [], [B]], r"entry 4 \(vote\) repeats entry 1 \(vote\) under the key 'B'"),
        ([[entry("A", "file")], [entry("A", "file")]], r"entry 2 \(file\) repeats entry 0"),
        ([[entry("A", "audit"), A]], r"entry 1 \(vote\) clashes with entry 0 \(audit\)"),
        (
            [[A], [entry("A", "cancel"), B], [entry("A", "audit")]],
            r"entry 5 \(audit\) clashes with entry 0 \(vote\)",
        ),
        ([[entry("A", "poll")]], "entry 0 breaks the rules: unknown kind"),
        ([[entry("A ")]], "not trimmed"),
        ([[entry("e\u0301")]], "in NFC"),
        ([[entry("A\0vote\nB")]], "entry 0 is not an item entry"),
        ([[A.replace(b"vote\0", b"vote!")]], "entry 0 is not an item entry"),
        ([[b""]], "entry 0 is not an item entry"),
        ([[PeriodEnd(1, 0, DEALER.manifest.board_id).encode(), A]], "entry 0 is not an item entry"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_signed_board_that_breaks_a_rule_is_caught(tmp_path, periods, message):
    sign_anything(DEALER, tmp_path, chained(DEALER, *periods))
    with pytest.raises(Invalid, match=message):
        audit(DEALER.manifest, [FolderSource(tmp_path)])


@pytest.mark.parametrize(
    ("log", "message"),
    [([A], "should end a period"), ([PeriodEnd(1, 0, bytes(32)).encode()], "of another board")],
)
def test_a_log_must_end_with_a_period_of_this_board(run, tmp_path, log, message):
    sign_anything(DEALER, tmp_path, [log])
    assert message in run("audit", boards=[tmp_path], expect=1).stderr


def test_the_manifests_own_rules_are_applied(tmp_path):
    dealer = Dealer(rules=Rules.build({"vote": []}, "[0-9]+"))
    publish(dealer, tmp_path, [vote("1", b"first"), vote("1", b"second")])
    assert audit(dealer.manifest, [FolderSource(tmp_path)]).kinds == {"vote": 2}
    publish(dealer, tmp_path, [vote("x")])
    with pytest.raises(Invalid, match="entry 3 breaks the rules: the key does not match"):
        audit(dealer.manifest, [FolderSource(tmp_path)])


def test_a_clash_is_found_across_spills_and_a_long_run_of_one_key(tmp_path, monkeypatch):
    monkeypatch.setattr(sorting, "RUN_BYTES", 10_000)
    for period in range(12):
        many = [vote("A", b"%d %d" % (period, n), "file") for n in range(150)]
        publish(DEALER, tmp_path, many if period else [vote("A", b"first")])
    assert audit(DEALER.manifest, [FolderSource(tmp_path)]).kinds == {"file": 1650, "vote": 1}
    publish(DEALER, tmp_path, [vote("A", b"second")])
    with pytest.raises(Invalid, match=r"entry 1663 \(vote\) clashes with entry 0"):
        audit(DEALER.manifest, [FolderSource(tmp_path)])


def test_sorting_holds_far_less_than_it_sorts(monkeypatch):
    monkeypatch.setattr(sorting, "RUN_BYTES", 1_000_000)
    monkeypatch.setattr(sorting, "BLOCK_BYTES", 10_000)
    count = 20_000
    tracemalloc.start()
    try:
        with tempfile.TemporaryFile() as scratch:
            sorter = sorting.Sorter(scratch)
            for start in range(0, count, 100):
                sorter.add([b"%01000d" % (n * 7919 % count) for n in range(start, start + 100)])
            assert all(int(record) == n for record, n in zip(sorter, range(count), strict=True))
        assert tracemalloc.get_traced_memory()[1] < 1000 * count // 5
    finally:
        tracemalloc.stop()


def test_since_catches_a_rewritten_forked_or_shortened_board(run, election, fork, tmp_path):
    saved, rewritten, emptied = tmp_path / "saved", tmp_path / "rewritten", tmp_path / "emptied"
    saved.write_bytes(b"Period 3\n" + election.checkpoints[3].note + b"Fingerprint: ...\n")
    publish(DEALER, rewritten, [vote(f"other {n}") for n in range(1500)])
    emptied.mkdir()
    for board in (election.at[3], election.board):
        run("audit", "--since", saved, boards=[board])
    for board, why in [(rewritten, "forked"), (fork, "forked"), (election.at[2], "shortened")]:
        run("audit", boards=[board])
        assert why in run("audit", "--since", saved, boards=[board], expect=1).stderr
    run("audit", boards=[emptied], expect=3)
    assert "shortened" in run("audit", "--since", saved, boards=[emptied], expect=1).stderr


def test_since_must_be_a_valid_checkpoint(run, election, tmp_path):
    saved, boards = tmp_path / "saved", [election.board]
    run("audit", "--since", saved, boards=boards, expect=2)
    saved.write_text("hello\n")
    run("audit", "--since", saved, boards=boards, expect=2)
    saved.write_bytes(election.checkpoints[1].note.replace(b"\n302\n", b"\n301\n"))
    assert f"{saved}: " in run("audit", "--since", saved, boards=boards, expect=1).stderr


def test_a_checkpoint_one_behind_may_be_a_period_being_published(run, election, copy):
    (copy / "checkpoint").write_bytes(election.checkpoints[3].note)
    assert "publishing period 4" in run("audit", boards=[copy]).stderr


def test_a_fingerprint_is_checked_as_people_type_it(run, election, fork):
    mark = fingerprint(election.manifest, election.checkpoints[3].head)
    sloppy = mark.lower().replace("-", " ").replace("0", "o").replace("1", "l")
    for typed in (mark, sloppy, mark.replace("-", "\u2013\n")):
        done = run("audit", "--fingerprint", typed, boards=[election.board])
        assert f"{mark}  matches --fingerprint" in done.stdout
    for board in (fork, election.at[2]):
        assert mark in run("audit", "--fingerprint", mark, boards=[board], expect=1).stderr
    for typed in ("", mark[:9], "U" + mark[1:]):
        run("audit", "--fingerprint", typed, boards=[election.board], expect=2)
