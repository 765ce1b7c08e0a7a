"""The voter's page in chromium: with honest hosts first, and then with hosts that lie."""

import json
import shutil
import sys
import textwrap
from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import replace

import pytest

from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.proving.proof import KeyProof, _root, prove
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.formats.item import WHITE_SPACE, Entry
from bb_mq.formats.rules import Rules
from tests.board.build import publish, vote, votes
from tests.support import Dealer
from tests.web.election import ODD_KEYS
from tests.web.serving import fetch, serving_boards, serving_files

# This election has no times, so nobody vouches that its board is the newest.
STATES = {
    "K-00300": "vote",
    "LATE": "vote",
    "CANCELLED": "cancelled",
    "AUDITED": "audited",
    "OTHER": "noVote",
    "K-003": "absentOld",
    "k-00300": "absentOld",
    "!before-all": "absentOld",
    "\U0010ffffafter-all": "absentOld",
}


def test_each_state_of_a_key(voter, host):
    voter.open(host)
    for key, name in STATES.items():
        verdict = voter.ask(key)
        assert (key, verdict.name) == (key, name)
        assert "Period 3 has" in verdict.details and "peer1, peer2, peer3" in verdict.details
    assert "constructor\tPeriod 3" in voter.ask("OTHER").text
    assert all(url.startswith(host) for url in voter.requests)
    assert not any("tile/entries/001" in url for url in voter.requests)  # the proof sufficed


def test_each_state_of_a_receipt(voter, host, election):
    voter.open(host)
    for item, period, name, words in [
        (vote("K-00300"), 1, "yourVote", "on the board, unchanged"),
        (vote("K-00300"), 9, "yourVote", "on the board, unchanged"),
        (vote("CANCELLED"), 1, "cancelled", "does not count"),
        (vote("AUDITED", kind="audit"), 1, "audited", "not a vote"),
        (vote("LATE"), 2, "late", "later than the receipt promises"),
        (vote("NEXT"), 4, "pendingOld", "promise to publish"),
        (vote("CANCELLED", b"again"), 4, "pendingVoid", "will not count"),
        (vote("DROPPED"), 3, "broken", "It is missing"),
        (vote("K-00300", b"swapped"), 1, "broken", "Other items"),
    ]:
        verdict = voter.ask(election.receipt(item, period))
        assert verdict.name == name and words in verdict.text, verdict
        assert f"signature of the peers, for period {period}" in verdict.details


def test_a_forged_or_mistyped_receipt_is_never_taken_for_a_promise(voter, host, election):
    true = election.receipt(vote("NEXT"), 4)
    raw = urlsafe_b64decode(true[5:] + "==")
    other = urlsafe_b64decode(election.receipt(vote("ANOTHER"), 4)[5:] + "==")
    voter.open(host)
    for forged in [
        raw[:14] + bytes(48) + raw[62:],
        raw[:14] + b"\xc0" + bytes(47) + raw[62:],  # the point at infinity
        raw[:14] + other[14:62] + raw[62:],
        raw[:11] + b"\1" + raw[12:],  # a period that is published
        raw.replace(b"NEXT", b"LATE"),
    ]:
        assert voter.ask("bbr1." + urlsafe_b64encode(forged).decode().rstrip("=")).name == "forged"
    assert not any("NEXT" in url or "LATE" in url for url in voter.requests)

    slips = [true.upper(), true[5:], true[:-1] + chr(ord(true[-1]) + 1)]
    for at in [*range(6), *range(6, len(true), 17)]:
        slips += [true[:at] + true[at + 1 :], true[:at] + "xy"[true[at] == "x"] + true[at + 1 :]]
    for slip in slips:
        assert voter.ask(slip).name in ("forged", "damaged", "foreign"), slip


def test_a_receipt_is_checked_at_any_place_in_its_batch_with_no_host(voter, saved, election):
    receipts = election.dealer.receipts(1, [Entry.of(item).encode() for item in votes(11)])
    receipts += election.dealer.receipts(2**40, [Entry.of(vote("ALONE")).encode()])
    voter.open(saved)
    voter.requests.clear()
    assert {voter.ask(str(receipt)).name for receipt in receipts} == {"genuine"}
    assert not voter.requests
    verdict = voter.ask(election.receipt(vote("THEIRS", kind="cancel")))
    assert "Key THEIRS" in verdict.text and "Receipt for: Cancellation" in verdict.text


def test_a_receipt_is_called_genuine_before_the_host_answers(voter, host, election):
    voter.open(host)
    voter.page.route("**/v1/lookup?*", lambda route: None)
    voter.page.fill("#question", election.receipt(vote("NEXT"), 4))
    voter.page.keyboard.press("Enter")
    voter.page.locator(".waiting", has_text="Your receipt is genuine").wait_for()
    assert voter.page.locator(".verdict").count() == 0


def test_what_is_neither_key_nor_receipt_gets_no_verdict(voter, host, election):
    receipt = election.receipt(vote("K-00300"))
    foreign = Dealer(seed=1).receipts(1, [Entry.of(vote("K-00300")).encode()])[0]
    voter.open(host)
    assert voter.ask(str(foreign)).name == "foreign"
    for text, name in [
        (" \n", "empty"),
        ("x" * 1025, "notKey"),
        ("a\x01b", "notKey"),
        ("a\ud800", "notKey"),
        (receipt[:-43], "damaged"),
        (receipt[:-1], "damaged"),
        (receipt[:20], "damaged"),
        (receipt.replace("bbr1", "bbr3"), "newer"),
    ]:
        assert voter.ask(text).name == name


def test_keys_stay_text(voter, host, election):
    voter.open(host)
    for key in ODD_KEYS:
        for text in (key, election.receipt(vote(key))):
            assert voter.ask(text).name == ("vote" if text == key else "yourVote"), key
            assert voter.page.locator("#result .key").text_content() == key
    assert voter.page.locator("img").count() == 0


def test_pasting_does_no_harm(voter, host, election):
    receipt = election.receipt(vote("K-00300"))
    voter.open(host)
    for text, key in [
        (f"{WHITE_SPACE}Zoe\u0308{WHITE_SPACE}", "Zo\u00eb"),
        ("\ufeffK-003\u200b00\u200e", "K-00300"),
        ("K-003 00", "K-00300"),
        ("K\u201100300", "K-00300"),
        ("two\u00a0words", "two words"),
        ("two  words", "two words"),
        ("two \r\n words", "two words"),
        (textwrap.fill("7" * 617), "7" * 617),
        (textwrap.fill(receipt, 40, initial_indent=" ", subsequent_indent="\r\t "), "K-00300"),
        (f"{host}/#{receipt}", "K-00300"),
        (json.dumps({"status": "receipted", "receipt": receipt}), "K-00300"),
    ]:
        assert voter.ask(text).name == ("yourVote" if "bbr1" in text else "vote"), text
        assert voter.page.locator("#result .subject .key").text_content() == key
    for text in ("K-003 00", "K-003\n00", "K-00300\u200b", " K-00300", receipt):
        is_exact = text.strip() in ("K-00300", receipt)
        assert ("exactly as you entered it" in voter.ask(text).text) != is_exact, text


def test_the_page_trims_the_same_characters_as_the_peers(voter, host):
    voter.open(host)
    trimmed = voter.page.evaluate(
        r"""end => Array.from({ length: end }, (_, code) => code)
            .filter(code => /\p{White_Space}/u.test(String.fromCodePoint(code)))""",
        sys.maxunicode + 1,
    )
    assert trimmed == sorted(map(ord, WHITE_SPACE))


def test_a_link_carries_its_receipt_to_no_server(voter, host, election):
    voter.open(f"{host}/#{election.receipt(vote('K-00300'))}")
    assert voter.verdict().name == "yourVote"
    voter.page.goto(f"{host}/#{election.receipt(vote('NEXT'), 4)}")
    voter.page.get_by_role("heading", name="Your receipt is genuine, but").wait_for()
    assert not any("bbr1" in url.partition("#")[0] for url in voter.requests)


def test_periods_are_listed_with_counts_and_fingerprints(voter, host, election):
    prints = [fingerprint(election.manifest, each.head) for each in election.checkpoints]
    voter.open(host)
    assert voter.periods(3) == [
        ["Period 3", "43", prints[2]],
        ["Period 2", "0", prints[1]],
        ["Period 1", "712", prints[0]],
    ]
    assert prints[2] in voter.ask("LATE").details
    assert f"bb-mq mirror {host}/ --manifest" in voter.page.locator("pre").text_content()


def test_a_board_with_other_rules_from_before_its_first_period_to_its_end(voter, tmp_path):
    dealer = Dealer(7, rules=Rules.build({"vote": [], "cancel": []}, "[^<$]+"), origin="<b>&$x")
    receipt = str(dealer.receipts(18, [Entry.of(vote("NEVER")).encode()])[0])
    with serving_boards(dealer.manifest, tmp_path) as url:
        voter.open(url)
        assert "<b>&$x" in voter.page.locator("header").inner_text()
        assert voter.ask("TWICE").name == "unpublished"
        assert voter.ask(receipt).name == "genuine"

        first = [vote("TWICE"), vote("AGAIN", kind="cancel"), *votes(253)]  # exactly one full tile
        head = publish(dealer, tmp_path, first).head
        assert voter.ask("AGAIN").name == "cancelled"
        assert voter.periods(1) == [["Period 1", "255", fingerprint(dealer.manifest, head)]]
        for _ in range(15):
            publish(dealer, tmp_path, [])
        publish(dealer, tmp_path, [vote("TWICE", b"second"), vote("AGAIN")], final=True)

        assert voter.ask("TWICE").name == "several"
        assert voter.ask("AGAIN").name == "voteAfterCancel"
        verdict = voter.ask(receipt)
        assert verdict.name == "broken" and "answer is final" in verdict.text
        assert voter.periods(15)[0][0] == "Period 17 final"
        voter.page.get_by_role("button", name="Show earlier periods").click()
        assert voter.periods(17)[-1] == ["Period 1", "255", fingerprint(dealer.manifest, head)]


def test_by_keyboard_on_a_phone(voter, host):
    page = voter.page
    page.set_viewport_size({"width": 320, "height": 568})
    voter.open(host)
    page.keyboard.press("Tab")
    assert page.get_by_label("Language").evaluate("n => n === document.activeElement")
    page.keyboard.press("Tab")
    assert page.get_by_label("Ballot key or receipt").evaluate("n => n === document.activeElement")
    page.keyboard.insert_text("7" * 617)
    page.keyboard.press("Enter")
    assert voter.verdict()[:2] == ("vote", page.evaluate("document.activeElement.innerText"))
    assert 0 <= page.locator("#result h2").bounding_box()["y"] < 400
    voter.periods(3)
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    page.set_viewport_size({"width": 1000, "height": 800})


def test_the_policy_admits_only_the_page_itself(tab, host):
    policy = fetch(host, "/").headers["content-security-policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy and "*" not in policy
    tab.goto(host)
    blocked = tab.evaluate(
        """() => new Promise(resolve => {
            const blocked = new Set();
            addEventListener("securitypolicyviolation", event => {
                if (blocked.add(event.effectiveDirective).size === 3) resolve([...blocked].sort());
            });
            try { document.body.innerHTML = "<b>"; } catch {}
            document.head.appendChild(document.createElement("style")).append("a{}");
            fetch(location.href.replace("127.0.0.1", "insecure.test")).catch(() => {});
        })"""
    )
    assert blocked == ["connect-src", "require-trusted-types-for", "style-src-elem"]


def test_a_browser_that_cannot_check_gives_no_verdict(voter, host, browser):
    voter.open(host.replace("127.0.0.1", "insecure.test"))
    verdict = voter.ask("K-00300")
    assert verdict.name == "unsupported" and "https" in verdict.details

    old = type(voter)(browser.new_page())
    old.page.add_init_script("crypto.subtle.importKey = async () => { throw new Error(); };")
    old.open(host)
    verdict = old.ask("K-00300")
    assert verdict.name == "unsupported" and "Ed25519" in verdict.details


def test_a_slow_answer_never_stands_under_a_newer_question(voter, host):
    held = []
    voter.open(host)
    voter.page.route("**/v1/lookup?key=LATE", lambda route: held.append(route))
    with voter.page.expect_request("**/v1/lookup?key=LATE"):
        voter.page.fill("#question", "LATE")
        voter.page.keyboard.press("Enter")
    assert voter.ask("CANCELLED").name == "cancelled"
    voter.page.evaluate(
        """() => new MutationObserver(() => (window.drawn ??= []).push(result.innerText))
            .observe(result, { childList: true })"""
    )
    with voter.page.expect_request_finished(lambda request: request.url.endswith("LATE")):
        held[0].continue_()
    assert voter.ask("absent").name == "absentOld"
    assert not any("LATE" in text for text in voter.page.evaluate("drawn"))


def test_the_saved_page_is_one_file_that_asks_any_host(voter, host, saved, election):
    voter.open(host)
    with voter.page.expect_download() as download:
        voter.page.get_by_role("link", name="save the page as one file").click()
    with serving_boards(election.manifest, election.stale) as stale:
        assert download.value.path().read_bytes() == fetch(stale, "/check.html").body
        voter.open(saved)
        assert voter.ask("CANCELLED").name == "noHost"
        voter.page.fill("#hosts", stale)
        verdict = voter.ask("CANCELLED")
        assert verdict.name == "vote" and "Period 1 has" in verdict.details
        voter.page.fill("#hosts", f"{stale} {host}/ {host}/nothing/here")
        verdict = voter.ask("CANCELLED")
        assert verdict.name == "cancelled" and f"{stale[7:]} is behind" in verdict.text
        assert "no board at this address" in verdict.details


def test_a_host_with_only_the_static_files(voter, saved, election, tmp_path):
    shutil.copytree(election.board, tmp_path / "2027")
    with serving_files(tmp_path, cors=True) as url:
        voter.open(saved, f"{url}/2027")
        for key, name in (STATES | dict.fromkeys(ODD_KEYS[:7], "vote")).items():
            assert (key, voter.ask(key).name) == (key, name)
    with serving_files(tmp_path, cors=False) as url:
        voter.open(saved, f"{url}/2027")
        verdict = voter.ask("LATE")
        assert verdict.name == "unreachable" and "Access-Control-Allow-Origin" in verdict.details
        shutil.copy(saved.removeprefix("file://"), tmp_path / "2027")
        voter.open(f"{url}/2027/check.html#{election.receipt(vote('CANCELLED'))}")
        assert voter.verdict().name == "cancelled"


def test_tiles_of_a_board_two_levels_deep(voter, saved, tmp_path, election):
    publish(election.dealer, tmp_path, [vote(f"{n:05}", b"") for n in range(66_000)])
    with serving_files(tmp_path, cors=True) as url:
        voter.open(saved, url)
        assert [voter.ask(key).name for key in ("00255", "6")] == ["vote", "absentOld"]
    assert any(url.endswith("tile/2/000.p/1") for url in voter.requests)


def _board(election, folder):
    return Board.open(election.manifest, FolderSource(folder))


def _showing(board, proof, indexes):
    """A proof of these entries whose hashes are all true."""
    entries, hashes = {index: board.tree.entry(index) for index in sorted(indexes)}, []
    _root(entries, board.size, lambda *span: hashes.append(board.tree.node(*span)) or hashes[-1])
    return replace(proof, entries=entries, hashes=hashes)


def test_a_host_that_lies_in_its_proof_is_caught(voter, host, election):
    board = _board(election, election.board)
    true = prove(board, "CANCELLED")
    stale = prove(_board(election, election.stale), "CANCELLED")
    cancel = next(index for index, entry in true.entries.items() if b"\0cancel\0" in entry)
    text, _, signatures = true.checkpoint.partition(b"\n\n")
    lines = signatures.splitlines(keepends=True)
    other_peers = Dealer(seed=1, origin=election.manifest.origin)
    lies = {
        f"entry {index} hidden": _showing(board, true, true.entries.keys() - {index})
        for index in true.entries
    }
    lies |= {
        "a cancellation changed": replace(
            true, entries=true.entries | {cancel: true.entries[cancel].replace(b"cancel", b"vote")}
        ),
        "the proof of another key": replace(prove(board, "K-00300"), key="CANCELLED"),
        "a proof for another root": replace(stale, checkpoint=true.checkpoint),
        "a hash too many": replace(true, hashes=[*true.hashes, bytes(32)]),
        "a hash too few": replace(true, hashes=true.hashes[:-1]),
        "an entry past the end": replace(true, entries=true.entries | {board.size: b"x"}),
        "two signers": replace(true, checkpoint=text + b"\n\n" + b"".join(lines[1:])),
        "one signer thrice": replace(true, checkpoint=text + b"\n\n" + lines[0] * 3),
        "signatures of another period": replace(
            true, checkpoint=text + b"\n\n" + stale.checkpoint.partition(b"\n\n")[2]
        ),
        "no threshold signature": replace(true, checkpoint=text + b"\n\n" + b"".join(lines[:-1])),
        "the threshold signature of another period": replace(
            true,
            checkpoint=true.checkpoint.replace(lines[-1], stale.checkpoint.splitlines(True)[-1]),
        ),
        "other signers": replace(
            true, checkpoint=other_peers.checkpoint(board.checkpoint.head).note
        ),
    }
    lies |= {junk: junk.encode() for junk in ("", "null", "<html>", '{"version":1,"items":[]}')}

    told = None
    voter.open(host)
    voter.page.route("**/v1/lookup?*", lambda route: route.fulfill(body=told))
    for name, lie in lies.items():
        told = lie.encode() if isinstance(lie, KeyProof) else lie
        assert (name, voter.ask("CANCELLED").name) == (name, "distrust")
    # These cannot mislead: the page goes to the tiles, or reads only the proof.
    for told in (  # noqa: B007
        stale.encode(),
        b'{"version":3}',
        json.dumps(json.loads(true.encode()) | {"items": [], "period": 9}).encode(),
    ):
        verdict = voter.ask("CANCELLED")
        assert verdict.name == "cancelled" and "Period 3 has" in verdict.details


@pytest.mark.parametrize(
    "name", ["checkpoint", "tile/entries/000", "tile/entries/002.p/246", "tile/1/000.p/2"]
)
def test_a_host_that_tampers_with_its_files_is_caught(voter, saved, election, name):
    cors = {"access-control-allow-origin": "*"}
    true = (election.board / name).read_bytes()
    other = (election.board / "tile/entries/001").read_bytes()
    with serving_files(election.board, cors=True) as url:
        voter.open(saved, url)
        for told, expected in [
            ({"body": true[:30] + bytes([true[30] ^ 1]) + true[31:]}, "distrust"),
            ({"body": true[: len(true) // 2]}, "distrust"),
            ({"body": other}, "distrust"),
            ({"body": bytes(400_000)}, "distrust"),
            ({"status": 404}, "unpublished" if name == "checkpoint" else "unreachable"),
            ({"status": 500}, "unreachable"),
        ]:
            voter.page.route(f"{url}/{name}", lambda r, _, t=told: r.fulfill(headers=cors, **t))
            assert voter.ask("CANCELLED").name == expected


def test_a_lying_host_is_passed_over_and_a_fork_is_told(voter, saved, host, election, tmp_path):
    impostor = Dealer(seed=1, origin=election.manifest.origin)
    publish(impostor, tmp_path / "impostor", [vote("CANCELLED"), *votes(900)])
    publish(election.dealer, tmp_path / "fork", [vote("CANCELLED")])
    with serving_files(tmp_path, cors=True) as url:
        voter.open(saved, f"{url}/impostor")
        assert voter.ask("CANCELLED").name == "distrust"
        voter.page.fill("#hosts", f"{url}/impostor {host}")
        verdict = voter.ask("CANCELLED")
        assert verdict.name == "cancelled" and "was not used" in verdict.text
        voter.page.fill("#hosts", f"{url}/fork {host}")
        assert voter.ask("CANCELLED").name == "forked"
