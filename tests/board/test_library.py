"""`bb_mq.Board`, on folders and on real hosts."""

import json
import shutil
import socket
import subprocess
import sys
import time
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from hashlib import sha256
from types import SimpleNamespace

import pytest

from bb_mq import Board, Entry, InputError, Invalid, Unavailable
from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.reading import reader, watcher
from bb_mq.formats import item
from bb_mq.formats.rules import Rules
from tests.admission.support import CLERK, VOTERS, rules_in, signed
from tests.board.build import chained, entry, publish, sign_anything, vote, vouch
from tests.board.conftest import Static
from tests.support import Dealer, wait_until


def entry_of(posted, period):
    return Entry(posted.key, posted.kind, period, sha256(posted.body).hexdigest())


def receipt_for(dealer, posted, period):
    return dealer.receipts(period, [item.Entry.of(posted).encode()])[0]


def swap(folder, other):
    shutil.rmtree(folder)
    shutil.copytree(other, folder)


@pytest.fixture
def board(election):
    with Board.open(election.manifest_file, election.board) as board:
        yield board


def test_a_lookup_gives_all_under_the_key_and_each_body(election, serve, dead_url, caplog):
    hosts = dead_url, str(election.at[1]), serve(election.board).url
    with Board.open(str(election.manifest_file), *hosts) as board:
        found = board.lookup(" K-00017\n")
        posted = [vote("K-00017"), vote("K-00017", kind="cancel"), vote("K-00017", b"", "file")]
        assert found.items == tuple(map(entry_of, posted, [1, 3, 4], strict=True))
        assert [board.body(each) for each in found.items] == [each.body for each in posted]
        assert (found.key, found.period, found.final) == ("K-00017", 4, False)
        assert found.fingerprint == fingerprint(board.manifest, election.checkpoints[4].head)
        assert board.lookup("Zoe\u0308/7").items[0].key == "Zo\u00eb/7"
        assert board.lookup("K-0001").items == ()
    down, stale = (record.message for record in caplog.records)
    assert dead_url in down and "is stale" in stale


def test_items_are_all_that_was_posted_in_the_periods_asked_for(election, board):
    def posted(*numbers):
        pairs = [(entry_of(i, n), i.body) for n in numbers for i in election.periods[n - 1]]
        return sorted(pairs, key=lambda pair: (pair[0].period, pair[0].key.encode()))

    assert list(board.items()) == posted(1, 2, 3, 4)
    assert list(board.items(periods=range(2, 4))) == posted(2, 3)
    assert list(board.items(periods=4)) == posted(4)
    with pytest.raises(Unavailable, match="period 4"):
        board.items(periods=range(4, 6))


def test_a_body_is_given_only_for_an_entry_that_the_board_has(board):
    last = entry_of(vote("L-01167"), 3)  # in the period's second body file
    assert board.body(last) == vote("L-01167").body
    for change in ({"key": "L-01166"}, {"kind": "file"}, {"period": 2}, {"body_sha256": "0" * 64}):
        with pytest.raises(Invalid, match="does not have"):
            board.body(replace(last, **change))
    with pytest.raises(Unavailable, match="period 5"):
        board.body(replace(last, period=5))


@pytest.mark.parametrize("name", ["checkpoint", "tile/entries/005.p/197", "bodies/1/0"])
@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_spoilt_file_is_invalid_unless_another_host_has_it(election, copy, name, is_deleted):
    data = (copy / name).read_bytes()
    (copy / name).write_bytes(data[:-9] + bytes([data[-9] ^ 1]) + data[-8:])
    if is_deleted:
        (copy / name).unlink()
    wanted = entry_of(vote("Zoë/7"), 1)
    for call in (lambda b: b.body(wanted), lambda b: list(b.items()), Board.audit):
        with pytest.raises(Unavailable if is_deleted and name == "checkpoint" else Invalid):
            call(Board.open(election.manifest, copy))
    assert Board.open(election.manifest, copy, election.board).body(wanted) == vote("Zoë/7").body


def test_another_boards_manifest_trusts_nothing(election):
    with pytest.raises(Invalid, match="signed by 0"):
        Board.open(Dealer(seed=1).manifest, election.board).lookup("K-00017")


def test_an_audit_says_how_far_it_went_and_finds_a_clash(election, board, tmp_path):
    assert board.audit() == board.status()
    assert board.audit().period == 4
    log = chained(election.dealer, [entry("A")], [entry("A", "audit")])
    sign_anything(election.dealer, tmp_path, log)
    with pytest.raises(Invalid, match="clashes with"):
        Board.open(election.manifest, tmp_path).audit()


def test_calls_move_on_and_an_iteration_stays_where_it_began(tmp_path):
    dealer = Dealer()
    board = Board.open(dealer.manifest, tmp_path)
    with pytest.raises(Unavailable, match="nothing is published yet"):
        board.lookup("B")
    publish(dealer, tmp_path, [vote("A")])
    assert board.lookup("B").items == ()
    begun = board.items()
    publish(dealer, tmp_path, [vote("B")], final=True)
    found = board.lookup("B")
    assert (found.items, found.final) == ((entry_of(vote("B"), 2),), True)
    assert [each.key for each, _ in begun] == ["A"]
    with pytest.raises(InputError, match="period"):
        board.items(periods=3)


def test_it_never_goes_back(election, copy):
    board = Board.open(election.manifest, copy)
    assert board.status().period == 4
    swap(copy, election.at[3])
    for call in (lambda: board.lookup("N"), board.items, board.audit, board.status):
        with pytest.raises(Unavailable, match=r"stale .* period 4"):
            call()
    swap(copy, election.board)
    assert len(board.lookup("N").items) == 1


@pytest.mark.parametrize("count", [1, 2, 3], ids=["shorter", "as long", "longer"])
def test_a_fork_between_calls_is_noticed_and_not_forgotten(tmp_path, count):
    dealer, host, true, fork = Dealer(), tmp_path / "host", tmp_path / "true", tmp_path / "fork"
    publish(dealer, true, [vote("A"), vote("B")])
    publish(dealer, fork, [vote(key) for key in "XYZ"[:count]])
    board = Board.open(dealer.manifest, shutil.copytree(true, host))
    (seen,) = board.lookup("A").items
    for served in (fork, true):
        swap(host, served)
        for call in (lambda: board.lookup("A"), lambda: board.body(seen)):
            with pytest.raises(Invalid, match="forked") as caught:
                call()
            assert str(caught.value).count("test.example\n") == 2  # both checkpoints


def test_hosts_that_disagree_are_a_fork(election, fork):
    with pytest.raises(Invalid, match="forked"):
        Board.open(election.manifest, election.board, fork).status()


def test_a_host_that_hangs_is_left_alone_until_it_is_needed(election, copy, monkeypatch):
    monkeypatch.setattr(reader, "MAX_CHECKPOINT_WAIT_SECONDS", 0.5)
    monkeypatch.setattr(watcher, "MAX_SOURCE_LAG_SECONDS", 0.1)
    monkeypatch.setattr(watcher, "_REST_RATIO", 1000)
    asked, read = [], reader.read_checkpoint
    monkeypatch.setattr(reader, "read_checkpoint", lambda m, s: asked.append(s.name) or read(m, s))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        board = Board.open(election.manifest, url, copy)
        assert [board.status().period for _ in range(3)] == [4, 4, 4]
        assert asked.count(url) == 1
        (copy / "checkpoint").unlink()
        with pytest.raises(Unavailable, match=url):
            board.status()


def test_waiting_outlasts_an_empty_board_and_an_earlier_period(tmp_path, serve):
    dealer, host = Dealer(), serve(tmp_path)
    with Board.open(dealer.manifest, host.url) as board, ThreadPoolExecutor() as pool:
        waiting = pool.submit(board.wait_for, receipt_for(dealer, vote("B"), 2), timeout=120)
        for key in "AB":
            host.paths.clear()
            wait_until(lambda: host.paths.count("checkpoint") >= 2)
            assert not waiting.done()
            publish(dealer, tmp_path, [vote(key)])
        assert waiting.result() == entry_of(vote("B"), 2)
        # An item that is posted again gets a later receipt, and stays where it was.
        again = str(receipt_for(dealer, vote("A"), 9))
        assert board.wait_for(again, timeout=0) == entry_of(vote("A"), 1)


def test_a_wait_that_times_out_says_why(election, board, dead_url):
    receipt = receipt_for(election.dealer, vote("LATE"), 5)
    with pytest.raises(Unavailable, match=r"period 5 .* 0\.1 s: the board is at period 4"):
        board.wait_for(receipt, timeout=0.1)
    with pytest.raises(Unavailable, match=dead_url):
        Board.open(election.manifest, dead_url).wait_for(receipt, timeout=0.1)


def test_a_forged_receipt_or_a_broken_promise_is_not_waited_for(election, board, copy):
    dealer = election.dealer
    forger = Dealer()
    forger.secret += 1
    cases = [
        ("not a receipt", "K-00017"),
        ("another board", receipt_for(Dealer(seed=1), vote("K-00017"), 9)),
        ("signature does not match", receipt_for(forger, vote("K-00017"), 9)),
        ("promise .* published without it", receipt_for(dealer, vote("LOST"), 4)),
        ("promise .* only in period 3", receipt_for(dealer, vote("L-00001"), 1)),
    ]
    for cause, receipt in cases:
        with pytest.raises(Invalid, match=cause):
            board.wait_for(receipt)
    publish(dealer, copy, [], final=True)
    with pytest.raises(Invalid, match="election ended"):
        Board.open(dealer.manifest, copy).wait_for(receipt_for(dealer, vote("LOST"), 6))


def test_dates_are_the_peers_and_max_age_wants_a_recent_one(tmp_path):
    dealer, then = Dealer(), int(time.time()) - 7200
    publish(dealer, tmp_path, [vote("A")], at=then)
    head = publish(dealer, tmp_path, []).head
    board, strict = (Board.open(dealer.manifest, tmp_path, max_age=age) for age in (None, 3600))

    def check_too_old():
        for call in (strict.status, strict.items, strict.audit, lambda: strict.lookup("A")):
            with pytest.raises(Unavailable, match="max_age is 3600 s"):
                call()

    assert board.published_by(1) == datetime.fromtimestamp(then, UTC)
    assert board.published_by(2) is board.status().newest_at is None
    check_too_old()
    vouch(dealer, tmp_path, head, then + 60)
    assert board.lookup("A").newest_at == datetime.fromtimestamp(then + 60, UTC)
    check_too_old()
    vouch(dealer, tmp_path, head, then + 7200)
    assert strict.audit() == strict.status() == board.status()
    publish(dealer, tmp_path, [], final=True, at=then)
    assert strict.status().final  # a board that has ended cannot be out of date


@pytest.fixture(scope="module")
def revoting(tmp_path_factory):
    root = tmp_path_factory.mktemp("revoting")
    dealer = Dealer(rules=rules_in(root))
    manifest, folder = dealer.manifest, root / "board"
    first = [signed(manifest, key, b"first") for key in ("V-1", "V-2", "V-3")]
    publish(dealer, folder, [*first, vote("V-1", kind="file")])
    again = signed(manifest, "V-1", b"again", counter=2)
    publish(dealer, folder, [again, signed(manifest, "V-3", kind="cancel", by=CLERK)])
    (root / "trusted.json").write_bytes(manifest.encode())
    return SimpleNamespace(manifest=manifest, folder=folder, file=root / "trusted.json")


def test_a_tally_gets_each_counted_vote_with_its_author(revoting):
    board = Board.open(revoting.manifest, revoting.folder)
    votes = [board.signed(*pair) for pair in board.items(counted=True)]
    assert [(each.author, each.counter, each.payload) for each in votes] == [
        (VOTERS["V-2"].public_key, 1, b"first"),
        (VOTERS["V-1"].public_key, 2, b"again"),
    ]


@pytest.mark.parametrize("period", [1, 2])
def test_counted_votes_of_one_period_are_those_of_export(revoting, run, period):
    words = "export", "--counted", "--period", period
    lines = run(*words, boards=[revoting.folder], manifest=revoting.file).stdout.splitlines()
    found = Board.open(revoting.manifest, revoting.folder).items(periods=period, counted=True)
    assert [body for _, body in found] == [b64decode(json.loads(each)["body"]) for each in lines]
    assert lines


def test_an_author_is_named_only_for_a_true_signature(revoting):
    board, true = Board.open(revoting.manifest, revoting.folder), signed(revoting.manifest, "V-1")
    plain = vote("V-1", kind="file")
    assert board.signed(entry_of(plain, 1), plain.body) is None
    with pytest.raises(Invalid, match="not the body"):
        board.signed(entry_of(true, 1), true.body + b"!")
    for cause, false in [("signature", replace(true, key="V-2")), ("envelope", vote("V-1"))]:
        with pytest.raises(Invalid, match=cause):
            board.signed(entry_of(false, 1), false.body)


def test_a_proxy_and_redirects_are_used_on_request(election, serve, dead_url):
    class Moved(Static):
        def do_GET(self):
            self.send_response(302)
            self.send_header("Location", target.url + self.path)
            self.end_headers()

    class Proxy(Static):
        def do_GET(self):
            self.path = self.path.removeprefix(dead_url)
            super().do_GET()

    target, moved, proxy = (serve(election.board, handler) for handler in (Static, Moved, Proxy))
    with pytest.raises(Unavailable, match="redirect"):
        Board.open(election.manifest, moved.url).status()
    assert Board.open(election.manifest, moved.url, follow_redirects=True).status().period == 4
    assert Board.open(election.manifest, dead_url, proxy=proxy.url).status().period == 4


def test_wrong_arguments_are_named(election, board, tmp_path):
    manifest, folder = election.manifest, election.board
    publish(files_only := Dealer(rules=Rules.build({"file": []})), tmp_path / "files", [])
    no_votes = Board.open(files_only.manifest, tmp_path / "files")
    cases = [
        ("folders or URLs", lambda: Board.open(manifest)),
        ("folders or URLs", lambda: Board.open(manifest, [folder])),
        ("neither a board's folder", lambda: Board.open(manifest, tmp_path / "absent")),
        ("absent.json", lambda: Board.open(tmp_path / "absent.json", folder)),
        ("max_age", lambda: Board.open(manifest, folder, max_age=0)),
        ("empty", lambda: board.lookup(" ")),
        ("not int", lambda: board.lookup(17)),
        ("not str", lambda: board.body("K-00017")),
        ("timeout", lambda: board.wait_for("", timeout=float("nan"))),
        ("period", lambda: board.published_by(0)),
        ("period", lambda: board.published_by(range(1, 3))),
        ("period", lambda: board.items(periods=(1, 2))),
        ("period", lambda: board.items(periods=range(1, 4, 2))),
        ("timeout", lambda: board.wait_for("bbr1.", timeout="1")),
        ("max_age", lambda: Board.open(election.manifest, election.board, max_age="1")),
        ("proxy", lambda: Board.open(election.manifest, election.board, proxy=1)),
        ("Manifest or its path", lambda: Board.open(None, election.board)),
        ("must be bytes", lambda: board.signed(entry_of(vote("A"), 1), "text")),
        ("which vote counts", lambda: no_votes.items(counted=True)),
        ("closed", lambda: (board.close(), board.status())),
    ]
    for cause, call in cases:
        with pytest.raises(InputError, match=cause):
            call()


def test_neither_zeromq_nor_redis_is_imported(election, serve):
    program = """
import sys
sys.modules.update(zmq=None, redis=None, hiredis=None)
from bb_mq import Board
with Board.open(*sys.argv[1:]) as board:
    print(board.body(board.lookup("N").items[0]), board.audit().period)
"""
    command = [sys.executable, "-c", program, election.manifest_file, serve(election.board).url]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.stdout == "b'audit of N' 4\n", done.stderr
