"""The commands that read, and `Board`, on a board whose peers and rolls have changed."""

import csv
import json
import shutil
from base64 import b64decode
from functools import partial

import pytest

from bb_mq import Board, Entry, Error, Invalid, Unavailable
from bb_mq.board import layout
from bb_mq.board.reading.pinned import own_pins
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.reading.successors import successor_files
from bb_mq.board.writing.mirroring import FolderCopy
from bb_mq.formats.admission import Admit
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.item import Entry as LogEntry
from bb_mq.formats.outcome import report
from bb_mq.formats.rules import Rules
from bb_mq.protocol.wire.messages import Share
from tests.board.build import files_of, publish, vote, vouch
from tests.board.handed_over import ANN, BOB, HANDED_AT, HandedOver
from tests.support import Dealer, signed_as

SEVEN = "the board was handed to peer1, peer2, peer3, peer4, peer5, peer6, peer7 (threshold 5"


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    return HandedOver(tmp_path_factory.mktemp("chain"))


@pytest.fixture
def read(run, chain):
    """Run a command that trusts one of the chain's manifests, by default the first."""

    def read(*args, trusted=0, **options):
        return run(*args, manifest=chain.files[trusted], **{"boards": [chain.board]} | options)

    return read


@pytest.fixture
def spoilt(chain, tmp_path):
    return shutil.copytree(chain.board, tmp_path / "spoilt")


def lines(*receipts):
    return "".join(f"{each}\n" for each in receipts)


@pytest.mark.parametrize("trusted", range(5))
def test_each_command_works_from_each_manifest_and_tells_of_the_handovers(
    chain, read, tmp_path, trusted
):
    receipts = lines(
        chain.receipt(chain.first, 1, chain.unsigned[1]),
        chain.receipt(chain.second, 3, chain.by_ann),
        newest := chain.receipt(chain.third, 5, chain.by_new_bob),
    )
    (tmp_path / "receipts").write_text(receipts)
    with_json = [
        ("verify", tmp_path / "receipts"),
        ("lookup", newest),
        ("audit", "--since", chain.board / "checkpoint"),
        ("mirror", "--to", tmp_path / "copy"),
    ]
    others = [("get", "D"), ("export",), ("receipt", newest, "--url", "https://board.example")]
    for command in with_json + others:
        told = read(*command, trusted=trusted).output
        assert f"After period 2, published by 2027-01-15 08:00:00 UTC, {SEVEN}" in told, command
        assert "After period 4 the board" in told and chain.third.manifest.board_id.hex() in told
    for command in with_json:
        first, second = json.loads(read(*command, "--json", trusted=trusted).stdout)["handovers"]
        assert (first["published_by"], first["threshold"]) == ("2027-01-15T08:00:00Z", 5)
        assert second == {
            "period": 4,
            "published_by": None,
            "peers": ["peer1", "peer2", "peer3", "peer4"],
            "threshold": 3,
            "board_id": chain.third.manifest.board_id.hex(),
        }
    assert files_of(tmp_path / "copy").keys() == files_of(chain.board).keys() - {"time"}
    with Board.open(chain.files[trusted], chain.board) as board:
        assert board.wait_for(newest, timeout=0).period == 5
        first, second = board.lookup("B").handovers
        assert (first.period, first.published_by.timestamp(), second.period) == (2, HANDED_AT, 4)
        assert board.manifest == chain.third.manifest and board.audit().period == 5


def test_offline_a_later_receipt_needs_the_chain_which_a_proof_brings(chain, read, tmp_path):
    def verify(text, expect, **options):
        return read("verify", "-", input=text, boards=[], expect=expect, **options)

    old = lines(chain.receipt(chain.first, 1, chain.unsigned[1]))
    new = lines(chain.receipt(chain.second, 3, chain.by_ann))
    done = verify(old + new, 3)
    assert "1 valid, 1 not checked" in done.stdout and "Add --board" in done.stderr
    assert "the latest manifest" in done.stderr
    verify(old + new, 0, trusted=1)
    read("receipt", new, "--url", "https://board.example", boards=[], expect=3)
    read("lookup", "A", "--proof", tmp_path / "proof")
    proof = (tmp_path / "proof").read_text()
    retired = lines(chain.receipt(chain.first, 3, chain.by_ann))
    for before, after in (("", proof), (proof, "")):
        assert SEVEN in verify(before + old + new + after, 0).stdout
        told = verify(before + retired + old + after, 1).stdout
        assert "peers that had period 3" in told and "2 receipts: 1 valid, 1 invalid." in told


def test_a_wrapped_line_with_a_later_receipt_is_put_together(chain, read):
    receipt = chain.receipt(chain.second, 3, chain.by_ann)
    line = json.dumps(report(LogEntry.of(chain.by_ann), receipt))
    assert "1 published" in read("verify", "-", input=f"{line[:200]}\n{line[200:]}\n").stdout


def test_a_board_settles_who_signs_its_published_periods(chain, read):
    def verify(dealer, period, at, expect, trusted=0):
        text = lines(receipt := chain.receipt(dealer, period, chain.by_ann))
        read("verify", "-", input=text, boards=[chain.at[at]], expect=expect, trusted=trusted)
        with pytest.raises(Invalid if expect == 1 else Unavailable) as caught:
            Board.open(chain.files[trusted], chain.at[at]).wait_for(receipt, timeout=0)
        assert "promise" not in str(caught.value)

    rival = chain.first.successor(seed=9)
    verify(rival, 1, at=1, expect=1)
    verify(rival, 5, at=5, expect=1)
    verify(chain.second, 1, at=1, expect=1, trusted=1)
    verify(chain.first, 3, at=2, expect=1)
    verify(chain.second, 3, at=1, expect=3)
    verify(chain.second, 3, at=2, expect=3)


def test_votes_count_across_a_gained_roll_and_a_key_that_changed_hands(chain, read):
    def exported(*words, at=5):
        done = read("export", *words, boards=[chain.at[at]])
        return list(map(json.loads, done.stdout.splitlines()))

    def marks(key):
        items = json.loads(read("lookup", key, "--json").stdout)["items"]
        return [(item["counter"], item["counts"]) for item in items]

    winners = [chain.unsigned[1], chain.by_ann, chain.by_cat, chain.by_new_bob]
    assert [b64decode(row["body"]) for row in exported("--counted")] == [w.body for w in winners]
    assert chain.by_bob.body in [b64decode(row["body"]) for row in exported("--counted", at=4)]
    read("export", "--counted", boards=[chain.at[2]], trusted=2, expect=2)
    assert [marks(key) for key in "ABCD"] == [
        [(None, False), (1, True)],
        [(7, False), (1, True)],
        [(5, True), (2, False)],
        [(None, True)],
    ]
    assert "unsigned: counts" in read("lookup", "D").stdout
    assert [row.get("counter") for row in exported() if row["key"] == "A"] == [None, 1]
    table = csv.DictReader(read("export", "--format", "csv").stdout.splitlines())
    assert [row["author"] for row in table if row["key"] == "A"] == ["", ANN.public_key]

    board = Board.open(chain.election, chain.board)
    digest = LogEntry.of(chain.by_bob).body_sha256.hex()
    assert board.signed(Entry("B", "vote", 3, digest), chain.by_bob.body).author == BOB.public_key
    assert board.signed(board.lookup("A").items[0], chain.unsigned[0].body) is None
    assert [body for _, body in board.items(counted=True)] == [each.body for each in winners]


@pytest.mark.parametrize(
    ("item", "told"),
    [
        (lambda chain: chain.signed(BOB, "B", 8), "not on the roll"),
        (lambda _: vote("A"), "not a signed envelope"),
        (lambda _: vote("R", kind="ballot"), "`after`"),
    ],
)
def test_an_audit_holds_each_period_to_its_own_rules(chain, read, spoilt, item, told):
    publish(chain.third, spoilt, [item(chain)])
    assert told in read("audit", boards=[spoilt], expect=1).stderr


def test_after_binds_a_later_item_of_a_kind_that_was_once_free(run, tmp_path):
    kinds = {"pod": [], "vote": []}
    dealer, board = Dealer(rules=Rules.build(kinds)), tmp_path / "board"
    (manifest := tmp_path / "trusted").write_bytes(dealer.manifest.encode())
    heir = dealer.successor(rules=Rules.build(kinds, "", {"vote": Admit(after="pod")}))
    publish(dealer, board, [vote("A")], successor=heir)
    publish(heir, board, [vote("A", b"again")])
    done = run("audit", manifest=manifest, boards=[board], expect=1)
    assert "entry 2 breaks the rule `after`" in done.stderr


def test_an_audit_wants_the_successors_and_the_pinned_files_that_are_due(chain, read, spoilt):
    for trusted in (0, 1, 2):
        read("audit", boards=[chain.at[2]], trusted=trusted)
    for path in [*successor_files(chain.third.manifest), *own_pins(chain.second.manifest)]:
        (spoilt / path).write_bytes(b"rot")
        assert path in read("audit", boards=[spoilt], trusted=4, expect=1).stderr
        shutil.copy(chain.board / path, spoilt / path)
    shutil.copy(chain.board / "checkpoints/1", spoilt / "checkpoint")
    assert "held back" in read("audit", boards=[spoilt], expect=1).stderr


def test_retired_keys_can_neither_end_nor_freshen_an_earlier_board(chain, read, tmp_path):
    stale = shutil.copytree(chain.at[1], tmp_path / "stale")
    publish(chain.first, ended := tmp_path / "ended", [], final=True)
    assert (
        "handed the board over" in read("lookup", "A", boards=[ended], trusted=2, expect=1).stderr
    )
    head = Checkpoint.verify(chain.election, (stale / "checkpoint").read_bytes()).head
    vouch(chain.first, stale, head, 4_000_000_000)
    read("lookup", "A", "--max-age", 60, boards=[stale])
    done = read("lookup", "A", "--max-age", 60, boards=[stale], trusted=2, expect=3)
    assert "every host is stale" in done.stderr


def test_a_log_that_ends_before_a_known_handover_is_no_answer(chain, read, tmp_path):
    publish(chain.first, made_up := tmp_path / "made up", [vote("F")])
    commands = [("audit",), ("export",), ("export", "--counted"), ("export", "--period", 1)]
    for host, trusted, known in ((made_up, 2, 2), (chain.at[1], 3, 2), (chain.at[3], 4, 4)):
        cause = f"a handover proves that period {known} is published"
        for command in (*commands, ("lookup", "D"), ("get", "D")):
            done = read(*command, boards=[host], trusted=trusted, expect=3)
            assert cause in done.stderr and not done.stdout
        board = Board.open(chain.files[trusted], host)
        for call in (board.status, board.items, board.audit, partial(board.lookup, "D")):
            with pytest.raises(Unavailable, match=cause):
                call()
    assert "1 item" in read("lookup", "D", boards=[chain.at[1], chain.board], trusted=4).stdout


def test_such_a_log_can_still_be_copied_and_show_what_is_old(chain, read, tmp_path):
    stale = {"boards": [chain.at[1]], "trusted": 4}
    old = chain.receipt(chain.first, 1, chain.unsigned[1])
    read("lookup", "D", "--proof", tmp_path / "proof", boards=[chain.at[1]])
    assert "1 item" in read("verify", tmp_path / "proof", **stale).stdout
    assert "1 published" in read("verify", "-", input=lines(old), **stale).stdout
    assert "up to period 1" in read("mirror", "--to", tmp_path / "copy", **stale).stdout
    board = Board.open(chain.files[4], chain.at[1])
    assert board.body(board.wait_for(old, timeout=0)) == chain.unsigned[1].body

    later = chain.receipt(chain.second, 3, chain.by_ann)
    report = json.loads(read("verify", "-", "--json", input=lines(later), expect=3, **stale).stdout)
    assert (report["unread"], report["pending"]) == (1, 0)
    with pytest.raises(Unavailable, match="stale"):
        board.wait_for(later, timeout=0)


def test_who_has_seen_a_handover_takes_no_longer_log_from_the_old_keys(chain, read, tmp_path):
    forged, host = chain.forged(tmp_path / "forged"), tmp_path / "host"
    shutil.copytree(chain.at[2], host)
    read("mirror", "--to", tmp_path / "copy", boards=[host])
    board = Board.open(chain.election, host)
    assert board.status().period == 2
    (host / "bodies/1/0").unlink()  # so this one sees the handover, and can copy nothing
    copy = FolderCopy(chain.election, [FolderSource(host)], tmp_path / "empty")
    with pytest.raises(Error, match="bodies/1/0"):
        list(copy.update(print))

    shutil.copytree(forged, host, dirs_exist_ok=True)
    shutil.rmtree(host / layout.SUCCESSORS)
    for call in (board.status, lambda: list(copy.update(print))):
        with pytest.raises(Invalid, match="did not have the board"):
            call()
    done = read("mirror", "--to", tmp_path / "copy", boards=[host], expect=1)
    assert "did not have the board" in done.stderr
    read("mirror", "--to", tmp_path / "copy", boards=[host, chain.board])
    assert (tmp_path / "copy/checkpoint").read_bytes() == (chain.board / "checkpoint").read_bytes()


def test_a_copy_takes_the_successors_roll_before_its_first_period(chain, read, tmp_path):
    (roll,) = own_pins(chain.second.manifest)
    host = shutil.copytree(chain.at[2], tmp_path / "host")
    for _ in range(2):
        assert not read("mirror", "--to", tmp_path / "copy", boards=[host]).stderr
    shutil.copytree(chain.at[3] / layout.PINNED, host / layout.PINNED)
    read("mirror", "--to", tmp_path / "copy", boards=[host])
    assert (tmp_path / "copy" / roll).exists()


def test_evidence_is_checked_under_the_manifest_that_it_names(chain, read, tmp_path):
    manifest = chain.second.manifest
    signed = signed_as(manifest, 6, chain.second.keys[6], Share(3, 1, bytes(32), bytes(48)))
    statement = {"signer": 6, "stamp": 0, "payload": signed.payload.hex()}
    fields = {"version": 1, "board": manifest.board_id.hex(), "accused": "peer7"}
    fields |= {"offence": "bad share"}
    fields["statements"] = [statement | {"signature": signed.signature.hex()}]
    (file := tmp_path / "evidence.json").write_text(json.dumps(fields))
    for options in ({}, *({"trusted": trusted, "boards": []} for trusted in range(1, 5))):
        told = read("evidence", file, **options).stdout
        assert "Proven: peer7" in told and manifest.board_id.hex() in told
    assert "another board" in read("evidence", file, boards=[], expect=1).stderr
