import io
import json
from base64 import urlsafe_b64decode, urlsafe_b64encode

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bb_mq.board.proving import verdicts
from bb_mq.board.proving.saved import read_claims
from bb_mq.board.proving.verdicts import ReceiptStatus, against_board, judge
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.errors import InputError, Refused, Unavailable, Unknown
from bb_mq.formats.item import Entry
from bb_mq.formats.outcome import report
from tests.board.build import publish, vote
from tests.formats.mutations import mutations
from tests.support import Dealer

DEALER = Dealer()
SAVED_AS = {
    "marked": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


def lines(period, *items, dealer=DEALER):
    entries = [Entry.of(item) for item in items]
    receipts = dealer.receipts(period, [entry.encode() for entry in entries])
    return [report(*pair) for pair in zip(entries, receipts, strict=True)]


def jsonl(values):
    return "".join(json.dumps(value, ensure_ascii=False) + "\n" for value in values)


GOOD = lines(1, vote("K-00001"), vote("K-00002"), vote("Zoë/7"))
REFUSED = report(Entry.of(vote("K-00001", b"again")), Refused("a clash"))
UNKNOWN = report(Entry.of(vote("X")), Unknown("timed out"))


@pytest.fixture
def verify(run):
    def verify(content, **options):
        content = content if isinstance(content, str | bytes) else jsonl(content)
        return run("verify", "-", input=content, **options)

    return verify


def test_every_receipt_of_an_election_is_valid_and_published(verify, election, monkeypatch):
    monkeypatch.setattr(verdicts, "STEP_RECEIPTS", 300)
    every = [x for p, items in enumerate(election.periods, 1) if items for x in lines(p, *items)]
    assert verify(every).stdout == "1,473 receipts: 1,473 valid.\n"
    assert verify(every, boards=[election.board]).stdout == "1,473 receipts: 1,473 published.\n"
    done = verify(every, boards=[election.at[1]], expect=3)
    assert done.stdout == "1,473 receipts: 301 published, 1,172 not published yet.\n"


def test_a_receipt_with_any_byte_changed_is_invalid(verify):
    raw = urlsafe_b64decode(GOOD[1]["receipt"][5:] + "==")
    changed = [raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :] for at in range(len(raw))]
    changed += [raw[:-32], raw + bytes(32)]
    text = "".join(f"bbr1.{urlsafe_b64encode(each).decode().rstrip('=')}\n" for each in changed)
    assert f"{len(changed)} receipts: {len(changed)} invalid." in verify(text, expect=1).stdout


@pytest.mark.parametrize(
    "change",
    [
        {"key": "K-00002"},
        {"kind": "audit"},
        {"body_sha256": "00" * 32},
        {"period": 2},
        {"period": True},
        {"key": None},
        {"status": "refused"},
    ],
    ids=str,
)
def test_a_line_that_disagrees_with_its_receipt_is_invalid(verify, change):
    done = verify([GOOD[1], GOOD[0] | change], expect=1)
    assert f"line 2: invalid: the line's {next(iter(change))} disagrees" in done.stdout


def test_a_receipt_from_another_board_is_invalid(verify):
    foreign = lines(1, vote("K-00001"), dealer=Dealer(seed=1))
    assert "from another board" in verify(foreign, expect=1).stdout


@pytest.mark.parametrize("bundles_per_search", [0, 4], ids=["searching", "scanning"])
@pytest.mark.parametrize(
    ("period", "key", "status", "verdict"),
    [
        (3, "L-00399", 0, "published"),
        (3, "K-00001", 0, "published"),
        (9, "K-00001", 0, "published"),
        (5, "later", 3, "not published yet"),
        (4, "dropped", 1, "missing from the board"),
        (1, "~last", 1, "missing from the board"),
        (1, "L-00001", 1, "missing from the board"),
    ],
)
def test_pending_missing_and_published_are_told_apart(
    verify, election, monkeypatch, bundles_per_search, period, key, status, verdict
):
    monkeypatch.setattr(verdicts, "_BUNDLES_PER_SEARCH", bundles_per_search)
    done = verify(lines(period, vote(key)), boards=[election.board], expect=status)
    assert done.stdout.startswith(f"line 1: {verdict}: vote {key!r}, receipted in period {period}")


def test_another_body_under_the_same_key_is_missing(verify, election):
    verify(lines(1, vote("K-00001", b"other")), boards=[election.board], expect=1)


def test_nothing_is_pending_once_the_election_has_ended(verify, copy):
    publish(DEALER, copy, [], final=True)
    assert "election ended" in verify(lines(6, vote("late")), boards=[copy], expect=1).stdout


def test_invalid_outranks_not_yet_available(verify, election, tmp_path, dead_url):
    (unstarted := tmp_path / "unstarted").mkdir()
    (unstarted / "manifest.json").write_bytes(election.manifest.encode())
    pending, unread = "not published yet", "valid, but the board could not be read"
    boards = {election.board: pending, unstarted: pending, tmp_path: unread, dead_url: unread}
    for board, verdict in boards.items():
        waiting = lines(5, vote("later"))
        verify(waiting, boards=[board], expect=3)
        done = verify([*waiting, GOOD[0] | {"kind": "audit"}], boards=[board], expect=1)
        assert f"2 receipts: 1 {verdict}, 1 invalid." in done.stdout


def test_a_host_that_goes_down_midway_leaves_receipts_unread(election):
    class Flaky(FolderSource):
        def read(self, path, limit_bytes):
            if path == "tile/entries/000":
                raise Unavailable("is down")
            return super().read(path, limit_bytes)

    board = Board.open(election.manifest, Flaky(election.board))
    (verdict,) = against_board(board, [judge(election.manifest, 1, GOOD[0]["receipt"])])
    assert verdict.status is ReceiptStatus.UNREAD and "is down" in verdict.reason


def test_lines_without_a_receipt_never_count_as_verified(verify):
    done = verify([REFUSED, GOOD[0], UNKNOWN])
    assert "1 receipt: 1 valid.\n2 lines with no receipt: 1 refused, 1 unknown.\n" in done.stdout
    verify([REFUSED, UNKNOWN], expect=1)
    verify([UNKNOWN], expect=3)
    assert "has no receipt" in verify([REFUSED | {"status": "receipted"}], expect=1).stdout


@pytest.mark.parametrize(
    "text",
    [
        "".join(line["receipt"] + "\n\n" for line in GOOD),
        "".join(f"  {line['receipt'][:70]}\n  {line['receipt'][70:]}\n" for line in GOOD),
        json.dumps(GOOD),
        json.dumps(GOOD, indent=2),
        "\n".join(json.dumps(line, indent=2) for line in GOOD),
        jsonl(line["receipt"] for line in GOOD),
        "".join("\ufeff" + jsonl([line]) for line in GOOD),
    ],
    ids=["bare", "wrapped", "list", "indented list", "from jq", "quoted", "joined files"],
)
def test_receipts_are_read_in_any_usual_shape(verify, text):
    assert "3 receipts: 3 valid." in verify(text).stdout


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_survive_an_editor(run, election, tmp_path, save):
    def saved(name, text):
        (tmp_path / name).write_bytes(save(text))
        return tmp_path / name

    manifest, boards = saved("manifest", election.manifest.encode().decode()), [election.board]
    assert "3 valid" in run("verify", saved("receipts", jsonl(GOOD)), manifest=manifest).stdout
    shown = run("lookup", "Zoë/7", "--proof", tmp_path / "proof", boards=boards).stdout
    proof = (tmp_path / "proof").read_text("utf-8")
    for text in (proof, json.dumps(json.loads(proof), indent=1)):
        assert run("verify", saved("proof", text)).stdout == shown
    since = saved("checkpoint", election.checkpoints[2].note.decode())
    assert "matches --since" in run("audit", "--since", since, boards=boards).stdout


def test_a_damaged_line_is_invalid_and_the_rest_are_still_checked(verify):
    good = jsonl(GOOD[:1]).encode()
    done = verify(good[:-40] + b"\n" + good + b"\xff\x1b[2J\n7\n" + good, expect=1)
    assert "5 receipts: 2 valid, 3 invalid." in done.stdout and "\x1b" not in done.output


@pytest.mark.parametrize(
    "content",
    [
        "",
        "\n \n",
        "[]",
        "key,kind\nA,vote\n",
        b"\x1f\x8b\x08\0",
        '{"serial": 1}\n' * 200,
        '{"status": 503, "detail": "busy"}',
    ],
)
def test_a_file_with_nothing_to_verify_is_unreadable_input(verify, content):
    verify(content, expect=2)


def test_a_line_past_the_limit_is_refused(verify, monkeypatch):
    monkeypatch.setattr("bb_mq.board.proving.saved.MAX_PROOF_BYTES", 1000)
    assert "limit of 1000 bytes" in verify("{" + " " * 2000, expect=2).stderr


@given(
    st.binary() | mutations(jsonl(GOOD).encode()) | mutations(json.dumps(GOOD, indent=1).encode())
)
def test_any_bytes_give_verdicts_or_our_own_error(data):
    try:
        found = [judge(DEALER.manifest, *claim) for claim in read_claims(io.BytesIO(data), "file")]
    except InputError:
        return
    assert {Entry.parse(v.entry).key for v in found if v.entry} <= {line["key"] for line in GOOD}


def test_a_saved_proof_is_checked_offline_and_against_a_board(run, election, fork, tmp_path):
    file = tmp_path / "proof"
    shown = run("lookup", "K-00017", "--proof", file, boards=[election.at[3]]).stdout
    assert (
        run("verify", file).stdout == run("verify", file, boards=[election.at[3]]).stdout == shown
    )
    newer = run("verify", file, boards=[election.board])
    assert "out of date" in newer.stderr and "3 items under the key" in newer.stdout
    run("verify", file, boards=[election.at[2]], expect=3)
    assert "forked" in run("verify", file, boards=[fork], expect=1).stderr
    proof = json.loads(file.read_bytes())
    for altered in (json.dumps(proof | {"key": "K-00200"}), file.read_text("utf-8")[:-50]):
        file.write_text(altered, "utf-8")
        assert "under the key" not in run("verify", file, expect=1).stdout


SUMMARY = "4 records: 3 receipted, 1 refused, 0 unknown.\n"
MESSAGES = f"First refused: '{'Ab3_' * 11}': a clash\n{SUMMARY}"
POWERSHELL = f"""bb-mq : {SUMMARY}At line:1 char:1
+ bb-mq post ballots.jsonl > receipts.jsonl 2>&1
+ ~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~
    + CategoryInfo          : NotSpecified: (4 records: 3 re...d, 0 unknown.:String)
   [], RemoteException
    + FullyQualifiedErrorId : NativeCommandError
\x1b[31;1m{SUMMARY.strip()}\x1b[0m
"""


def test_standard_error_may_land_at_any_byte():
    text = jsonl([GOOD[2], REFUSED, GOOD[0]])
    for at in range(len(text) + 1):
        others, file = [], io.BytesIO((text[:at] + MESSAGES + text[at:]).encode())
        claims = read_claims(file, "file", lambda _, line, others=others: others.append(line))
        first, refusal, last = (claim for _, claim in claims)
        assert (first, refusal["status"], last) == (GOOD[2], "refused", GOOD[0]), at
        assert others == MESSAGES.splitlines(), at


@pytest.mark.parametrize(
    "text",
    [jsonl(GOOD), json.dumps(GOOD, indent=1) + "\n", "".join(x["receipt"] + "\n" for x in GOOD)],
    ids=["lines", "indented", "bare"],
)
def test_lines_of_other_text_are_named(verify, text):
    done = verify(SAVED_AS["utf-16"](POWERSHELL + text + "All done\n" + POWERSHELL))
    assert "line 2: not a receipt: 'At line:1 char:1'" in done.stdout
    assert "3 receipts: 3 valid.\nPassed over 17 lines of other text." in done.stdout
    verify(POWERSHELL, expect=2)


def test_a_damaged_receipt_never_passes_as_other_text():
    line, bare = jsonl(GOOD[:1]).strip(), GOOD[0]["receipt"]
    damaged = [line[:at] for at in range(1, len(line))] + [
        line[at:] for at in range(1, len(line) - 1)
    ]
    damaged += [bare[1:], bare[:-9], f"{bare[:50]}#{bare[51:]}", f"b8r{bare[3:]}", f"See {bare}"]
    damaged += [" ".join(bare[at : at + 4] for at in range(1, len(bare), 4))]
    damaged += [line[:-30] + SUMMARY + line[-29:]]
    for each in damaged:
        file = io.BytesIO((SUMMARY + each + "\n" + SUMMARY + jsonl([REFUSED])).encode())
        found = [judge(DEALER.manifest, *claim) for claim in read_claims(file, "file")]
        assert ReceiptStatus.INVALID in [verdict.status for verdict in found], each
