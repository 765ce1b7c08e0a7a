"""The voter's page on a board that has been handed over, from each manifest of the chain."""

import copy
import json
import shutil
import time
from base64 import b64encode, urlsafe_b64decode, urlsafe_b64encode
from dataclasses import replace

import pytest

from bb_mq import Author
from bb_mq.board.fingerprint import fingerprint
from bb_mq.board.layout import successor_path
from bb_mq.board.proving.counting import counted_rows
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.crypto import bls
from bb_mq.formats.admission import Admit, RollPin
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.item import Entry, PeriodEnd
from bb_mq.formats.rules import Rules
from bb_mq.web.page import Page
from tests.board.build import chained, entry, publish, sign_anything, vote, votes, vouch
from tests.support import Dealer
from tests.web.serving import fetch, serving_boards, serving_files

NEW_YEAR = 1_704_110_400  # noon of 1 January 2024
SEVEN = ", ".join(f"peer{n}" for n in range(1, 8))


class Story:
    """Four peers have periods 1 and 2, seven have 3 and 4, and four others have had period 5.

    The folder `after-N` is the board after period N. Only the first handover has a date.
    """

    def __init__(self, root, url):
        self.root, self.url, self.board = root, url, root / "board"
        self.first = Dealer()
        self._publish(self.first, 1, votes(300))
        self.second = self.first.successor(7)
        self.pending = self.second.manifest
        self._publish(self.first, 2, [vote("OLD")], at=NEW_YEAR, successor=self.second)
        self._publish(self.second, 3, [vote("MIDDLE")])
        self.third = self.second.successor()
        self._publish(self.second, 4, [], successor=self.third)
        self.head = self._publish(self.third, 5, [vote("NEW")], at=int(time.time()))

    def _publish(self, dealer, period, items, **options):
        head = publish(dealer, self.board, items, **options).head
        shutil.copytree(self.board, self.root / f"after-{period}")
        return head

    def saved(self, manifest):
        file = self.root / f"{manifest.board_id.hex()}-{manifest.has_taken_over}.html"
        file.write_bytes(Page(manifest).saved)
        return file.as_uri()

    def hosts(self, *folders):
        return " ".join(f"{self.url}/{folder}" for folder in folders)


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    root = tmp_path_factory.mktemp("story")
    with serving_files(root, cors=True) as url:
        yield Story(root, url)


def receipt(dealer, key, period):
    return str(dealer.receipts(period, [Entry.of(vote(key)).encode()])[0])


def altered(text, at):
    raw = bytearray(urlsafe_b64decode(text[5:] + "=="))
    raw[at] ^= 1
    return text[:5] + urlsafe_b64encode(raw).decode().rstrip("=")


def answering(voter, pattern, body):
    headers = {"access-control-allow-origin": "*"}
    status = 404 if body is None else 200
    voter.page.route(pattern, lambda r: r.fulfill(status=status, headers=headers, body=body))


def assert_reads_the_whole_board(voter, story):
    for dealer, key, period in [(story.first, "OLD", 2), (story.third, "NEW", 5)]:
        verdict = voter.ask(receipt(dealer, key, period))
        assert verdict.name == "yourVote" and "up to date on" in verdict.text
    assert "After period 4 the board was handed over to these keepers: peer1" in verdict.text
    assert story.third.manifest.board_id.hex() in verdict.details
    rows = voter.periods(5)
    assert rows[0][2] == fingerprint(story.first.manifest, story.head)
    assert ["handed over" in row[0] for row in rows] == [False, True, False, True, False]
    dated, _ = voter.page.locator("#handovers p").all_inner_texts()
    assert dated.startswith("On January") and "2024" in dated and SEVEN in dated
    assert story.third.manifest.board_id.hex() in voter.page.text_content("#signers p + p")


def test_a_saved_page_reads_a_static_host_from_any_manifest(voter, story):
    for manifest in (story.first.manifest, story.pending, story.third.manifest):
        voter.open(story.saved(manifest), story.hosts("board"))
        assert_reads_the_whole_board(voter, story)


def test_a_served_page_follows_the_board_and_its_proofs(voter, story):
    with serving_boards(story.first.manifest, story.board) as url:
        voter.open(url)
        assert_reads_the_whole_board(voter, story)
        assert not any("tile/entries/000" in each for each in voter.requests)  # proofs sufficed

        # The proof alone shows the chain, if the board moves on in the middle of a question.
        voter.open(story.saved(story.first.manifest), url)
        answering(voter, "**/checkpoint", (story.root / "after-1/checkpoint").read_bytes())
        answering(voter, "**/successors/*", None)
        assert "After period 4" in voter.ask("NEW").text
        assert voter.ask(receipt(story.first, "NEW", 5)).name == "outOfTurn"


def test_each_receipt_is_judged_by_the_peers_of_its_period(voter, story):
    first, second, third = story.first, story.second, story.third
    voter.open(story.saved(first.manifest), story.hosts("board"))
    for text, name in [
        (receipt(second, "MIDDLE", 3), "yourVote"),
        (receipt(third, "NEXT", 6), "pending"),
        (receipt(third, "DROPPED", 5), "broken"),
        (receipt(first, "UNSENT", 3), "outOfTurn"),
        (receipt(second, "UNSENT", 6), "outOfTurn"),
        (receipt(third, "UNSENT", 4), "outOfTurn"),
        (altered(receipt(third, "UNSENT", 6), 0), "foreign"),
        (altered(receipt(third, "UNSENT", 6), 4), "unconfirmed"),
        (altered(receipt(third, "UNSENT", 5), 4), "unconfirmed"),
        (altered(receipt(second, "UNSENT", 3), 4), "forged"),
        (altered(receipt(third, "UNSENT", 5), 40), "forged"),
        (receipt(third, "UNSENT", 5)[:-9], "damaged"),
    ]:
        assert voter.ask(text).name == name, text
    assert not any("UNSENT" in url for url in voter.requests)


def test_a_receipt_that_no_known_manifest_signed_is_neither_accepted_nor_rejected(voter, story):
    middle, new = receipt(story.second, "MIDDLE", 3), receipt(story.third, "NEW", 5)
    shutil.copytree(story.root / "after-1", story.root / "empty", ignore=lambda *_: ["checkpoint"])
    voter.open(story.saved(story.first.manifest))
    for folders, advice in [
        ([], "enter the address"),
        (["nothing"], "Check your connection"),
        (["empty"], "Check your connection"),
        (["after-1"], "try another website"),
    ]:
        voter.page.fill("#hosts", story.hosts(*folders))
        verdict = voter.ask(middle)
        assert verdict.name == "unconfirmed" and advice in verdict.text
    voter.open(story.saved(story.pending))
    found = [voter.ask(text).name for text in (middle, altered(middle, 40), new)]
    assert found == ["genuine", "forged", "unconfirmed"]
    voter.open(story.saved(story.third.manifest))
    found = [voter.ask(text).name for text in (middle, new, receipt(story.first, "NEW", 3))]
    assert found == ["genuine", "genuine", "outOfTurn"]
    assert "After period 2" in voter.page.inner_text("#handovers")


def test_only_the_new_peers_vouch_that_a_handover_is_the_newest(voter, story):
    folder, now = shutil.copytree(story.root / "after-2", story.root / "turn"), int(time.time())
    head = story.second.manifest.takeover.head
    voter.open(story.saved(story.first.manifest), story.hosts("turn"))
    vouch(story.first, folder, head, now)
    verdict = voter.ask("NEW")
    assert verdict.name == "absentOld" and "nobody vouches" in verdict.text
    vouch(story.second, folder, head, now)
    assert voter.ask("NEW").name == "absent"
    shutil.rmtree(folder / "successors")
    verdict = voter.ask("NEW")
    assert verdict.name == "unreachable" and "to whom the board was handed" in verdict.details


def test_retired_keys_count_for_nothing_once_the_handover_is_known(voter, story):
    first, size = story.first, story.second.manifest.takeover.head.size
    onward = shutil.copytree(story.root / "after-1", story.root / "onward")
    publish(first, onward, [vote("FAKE"), *votes(20, "F")])
    level = shutil.copytree(story.root / "after-1", story.root / "level")
    assert publish(first, level, [vote("FAKE")]).head.size == size
    publish(first, story.root / "ended", [vote("FAKE")], final=True)
    sign_anything(first, story.root / "hurried", chained(first, [], [], [entry("FAKE")]))
    borrowed = PeriodEnd(1, 0, story.second.manifest.board_id).encode()
    sign_anything(first, story.root / "borrowed", [[entry("FAKE"), borrowed]])
    voter.open(story.saved(story.second.manifest))
    for folder in ("onward", "level", "ended", "hurried", "borrowed"):
        voter.page.fill("#hosts", story.hosts(folder))
        assert (folder, voter.ask("FAKE").name) == (folder, "distrust")

    stale = shutil.copytree(story.root / "after-1", story.root / "stale")
    head = Checkpoint.verify(first.manifest, (stale / "checkpoint").read_bytes()).head
    vouch(first, stale, head, int(time.time()))
    voter.page.fill("#hosts", story.hosts("stale"))
    for text in ("NEW", "K-00017", receipt(first, "OLD", 2), receipt(first, "DROPPED", 1)):
        assert voter.ask(text).name == "outdated"
    verdict = voter.ask(receipt(first, "K-00017", 1))
    assert verdict.name == "yourVote" and "more has been published" in verdict.text

    voter.open(story.saved(first.manifest), story.hosts("onward", "after-2"))
    verdict = voter.ask("FAKE")
    assert verdict.name == "absentOld" and "onward sent something that failed" in verdict.text


def test_two_successors_are_a_fork(voter, story):
    rival = story.first.successor(seed=1)
    folder = shutil.copytree(story.root / "after-1", story.root / "rival")
    publish(story.first, folder, [vote("OLD")], successor=rival)
    voter.open(story.saved(story.first.manifest), story.hosts("rival", "board"))
    assert voter.ask("OLD").name == "forked"
    voter.open(story.saved(story.pending), story.hosts("rival"))
    verdict = voter.ask("OLD")
    assert verdict.name == "distrust" and "another successor" in verdict.details


def test_an_unsound_successor_is_refused(voter, story):
    path = successor_path(story.first.manifest.board_id)
    true = json.loads((story.board / path).read_bytes())
    note, stranger = true["history"][0]["checkpoint"], story.first.successor(7, seed=2).manifest

    def changed(*where, to):
        fields = inner = copy.deepcopy(true)
        for name in where[:-1]:
            inner = inner[name]
        inner[where[-1]] = to
        return json.dumps(fields)

    voter.open(story.saved(story.first.manifest), story.hosts("after-3"))
    for lie, cause in [
        ("<html>", "not JSON"),
        ("null", "no history"),
        ('{"history": [' + "[" * 100_000 + "]" * 100_000 + "]}", "manifest is"),
        (story.pending.encode(), "lacks the proof"),
        (story.third.manifest.encode(), "not the next manifest"),
        (json.dumps(true | stranger.fields()), "does not name"),
        (changed("threshold", to=5 - 256), "malformed"),  # which has the same board id
        (changed("peers", 0, to=None), "malformed"),
        (changed("peers", 0, to=true["history"][0]["manifest"]["peers"][0]), "an old one"),
        (changed("rules", "key_pattern", to="x"), "changes the origin"),
        (changed("succeeds", "first", to="00" * 32), "does not succeed"),
        (changed("history", to=[]), "another board"),
        (changed("history", 0, "path", 0, to=b64encode(bytes(32)).decode()), "not the last"),
        (changed("history", 0, "checkpoint", to=note[: note.rindex("—")]), "threshold signature"),
    ]:
        answering(voter, f"**/{path}", lie)
        verdict = voter.ask("MIDDLE")
        assert verdict.name == "distrust" and cause in verdict.details, (cause, verdict)
    answering(voter, f"**/{path}", changed("version", to=3))
    verdict = voter.ask("MIDDLE")
    assert verdict.name == "unreachable" and "format version 3" in verdict.details


def test_the_page_counts_across_handovers_as_the_export_does(voter, story):
    def rules(roll):
        admit = {"vote": Admit(authors=RollPin(roll * 64, 2**36, 1), counts="latest")}
        return Rules.build({"vote": []}, "", admit)

    first, folder = Dealer(rules=Rules.build({"vote": []})), story.root / "again"
    old, new = Author("ed25519", bytes([1]) * 32), Author("p256", bytes([2]) * 32)
    second = first.successor(rules=rules("1"))
    plain = [vote(key, f"{key} {n}".encode()) for key in ("PLAIN", "SIGNED") for n in range(2)]
    publish(first, folder, plain, successor=second)
    third = second.successor(rules=rules("2"))
    earlier = [old.sign(first.manifest, vote(key), 9) for key in ("MOVED", "KEPT")]
    earlier.append(old.sign(first.manifest, vote("SIGNED"), 0))
    publish(second, folder, earlier, successor=third)
    later = [new.sign(first.manifest, vote("MOVED"), 1), old.sign(first.manifest, vote("KEPT"), 1)]
    publish(third, folder, later)

    counted = {row[2] for row in counted_rows(Board.open(first.manifest, FolderSource(folder)))}
    assert len(counted) == 4 and {earlier[1].body, earlier[2].body, later[0].body} < counted
    voter.open(story.saved(first.manifest), story.hosts("again"))
    for item in plain + earlier + later:
        name = voter.ask(str(third.receipts(3, [Entry.of(item).encode()])[0])).name
        assert name == ("replaces" if item.body in counted else "replaced"), item


def test_running_hosts_give_the_same_page_once_they_have_seen_a_handover(story, tmp_path):
    for own in (story.first.manifest, story.pending):
        folder = shutil.copytree(story.root / "after-1", tmp_path / own.board_id.hex())
        with serving_boards(own, folder) as url:
            assert fetch(url, "/check.html").body == Page(own).saved
            for period, dealer in ((2, story.second), (5, story.third)):
                shutil.copytree(story.root / f"after-{period}", folder, dirs_exist_ok=True)
                assert fetch(url, "/check.html").body == Page(dealer.manifest).saved
                assert fetch(url, "/").body == Page(dealer.manifest).served


def test_copies_differ_only_in_which_manifest_they_pin(story):
    manifest = story.second.manifest
    _, *others = story.first.keys
    head, first = manifest.takeover.head, story.first.manifest
    signatures = {i: keys.sign(head.text(first)) for i, keys in enumerate(others, 1)}
    joint = bls.sign(story.first.secret, head.group_message(first))
    note = Checkpoint.assemble(first, head, signatures, joint).note
    other = replace(manifest, takeover=replace(manifest.takeover, note=note))
    assert other.encode() != manifest.encode() and Page(other).saved == Page(manifest).saved

    copies = [Page(each).saved.split(b"\n") for each in (manifest, story.first.manifest)]
    (changed,) = (one for one, other in zip(*copies, strict=True) if one != other)
    assert b'id="manifest"' in changed
