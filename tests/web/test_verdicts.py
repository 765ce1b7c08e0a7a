"""Every verdict on a phone, in English and Arabic; and the page's dates, counting and downloads.

With `BB_MQ_SCREENSHOTS=FOLDER` each verdict is also saved there as a picture.
"""

import os
import re
import shutil
from datetime import UTC, datetime
from random import Random

import pytest

from bb_mq import Author
from bb_mq.board.proving.counting import counted_rows
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.deployment.presentation import Presentation
from bb_mq.formats.admission import Admit, RollPin
from bb_mq.formats.item import Entry
from bb_mq.formats.rules import Rules
from bb_mq.web.page import Page
from bb_mq.web.wording import Wording, shipped_catalogue
from tests.board.build import publish, vote, votes, vouch
from tests.npm import NODE_MODULES, needs_npm
from tests.support import Dealer
from tests.web.serving import serving_boards, serving_files
from tests.web.voter import Voter

NOON = int(datetime(2027, 5, 6, 12, tzinfo=UTC).timestamp())
HOUR = 3600
NOW = NOON + 2 * HOUR
OPERATOR = Presentation("City council election 2027", "help@elections.example")
AUTHORS = [Author("ed25519", bytes([1]) * 32), Author("p256", bytes([2]) * 32)]
NOT_PLAIN = re.compile(r"(?i)\bpeer(?!\d)|\bBLS\b|SHA-256|نظراء|undefined|null|[{}]")
BIG = Random(1).randbytes(300_000)


class Site:
    """A board with its page, in a folder that a plain web server serves."""

    def __init__(self, root, url, name, kinds, admit=None):
        self.dealer = Dealer(rules=Rules.build(kinds, "", admit), origin="elections.example/2027")
        self.manifest, self.folder, self.url = self.dealer.manifest, root / name, f"{url}/{name}/"
        self.heads = []
        self.folder.mkdir()

    def publish(self, *periods, final=False):
        for items in periods:
            at, is_last = NOON + HOUR * len(self.heads), final and items is periods[-1]
            self.heads.append(publish(self.dealer, self.folder, items, is_last, at).head)
        vouch(self.dealer, self.folder, self.heads[-1], NOW - 60)
        self.write_page()
        return self

    def write_page(self):
        for name, page in Page(self.manifest, Wording.load(OPERATOR)).files.items():
            (self.folder / name).write_bytes(page)

    def copy(self, name, without=()):
        shutil.copytree(self.folder, self.folder.parent / name, ignore=lambda *_: without)
        return self.url.replace(f"/{self.folder.name}/", f"/{name}/")

    def receipt(self, item, period=1):
        return str(self.dealer.receipts(period, [Entry.of(item).encode()])[0])

    def signed(self, key, counter, author=0, body=b"sealed", kind="vote"):
        return AUTHORS[author].sign(self.manifest, vote(key, body, kind), counter)


class Sites:
    def __init__(self, root, url):
        kinds = {"vote": ["vote", "audit"], "audit": [], "cancel": [], "file": []}
        first = [*votes(1100), vote("K-01050-big", BIG), vote("K-01050-empty", b"")]
        first += [vote("GONE"), vote("BACK", kind="cancel"), vote("TEST", kind="audit")]
        self.once = Site(root, url, "once", kinds).publish(
            [*first, vote("FILE", kind="file")],
            [vote("GONE", kind="cancel"), vote("BACK"), vote("LATE")],
        )
        self.fork = Site(root, url, "fork", kinds).publish([vote("ALONE")])
        self.files = Site(root, url, "files", {"file": []}).publish([vote("FILE", kind="file")])
        self.loose = Site(root, url, "loose", {"vote": [], "audit": [], "cancel": []}).publish(
            [vote("TWO"), vote("BACK", kind="cancel"), vote("BOTH"), vote("BOTH", kind="audit")],
            [vote("TWO", b"second"), vote("BACK")],
            final=True,
        )
        latest = Admit(authors=RollPin("0" * 64, 1, 1), counts="latest")
        kinds = {"vote": [], "mayor": [], "cancel": []}
        site = self.again = Site(root, url, "again", kinds, {"vote": latest, "mayor": latest})
        # Counters that would sort otherwise as text, by arrival, or in 32 bits.
        first = [site.signed("A", 10), site.signed("B", 2**32, 1), site.signed("VOID", 1)]
        first += [site.signed("TIE", 5, body=bytes([n])) for n in range(3)]
        second = [site.signed("A", 9), site.signed("A", 1, kind="mayor"), site.signed("B", 7, 1)]
        second += [site.signed("VOID", 2), vote("VOID", kind="cancel")]
        self.revotes = [item for item in first + second if item.kind != "cancel"]
        site.publish(first, second)
        site = self.handed = Site(root, url, "handed", {"vote": ["vote"]})
        site.heir = site.dealer.successor()
        publish(site.dealer, site.folder, [vote("EARLY")], at=NOON, successor=site.heir)
        site.write_page()
        site = self.shorter = Site(root, url, "shorter", {"vote": ["vote"]}).publish([])
        heir, whole = site.dealer.successor(), shutil.copytree(site.folder, root / "whole")
        publish(site.dealer, whole, [vote("EARLY")], successor=heir)
        site.manifest = heir.manifest
        site.write_page()


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    root = tmp_path_factory.mktemp("sites")
    with serving_files(root, cors=True) as url:
        yield Sites(root, url)


@pytest.fixture(scope="module")
def tab(browser):
    """A phone in Sydney, whose clock stands at `NOW`."""
    phone = browser.new_context(
        viewport={"width": 360, "height": 740}, locale="en-GB", timezone_id="Australia/Sydney"
    )
    phone.add_init_script(f"Date.now = () => {NOW * 1000};")
    return phone.new_page()


def cases(sites):
    """Each verdict's name, the page, the hosts that a saved page asks, and the question."""
    once, loose, again = sites.once, sites.loose, sites.again
    saved, pending = once.url + "check.html", once.receipt(vote("NEXT"), 3)
    empty, old = once.copy("empty", ["checkpoint", "bodies"]), once.copy("old", ["time", "bodies"])
    for name, question in {
        "yourVote": once.receipt(vote("K-00017")),
        "vote": "K-00017",
        "itemRecorded": once.receipt(vote("FILE", kind="file")),
        "cancelled": "GONE",
        "voidAfterCancel": once.receipt(vote("BACK"), 2),
        "audited": "TEST",
        "noVote": "FILE",
        "absent": "NEXT-" + "7" * 60,
        "pending": pending,
        "pendingVoid": once.receipt(vote("TEST"), 3),
        "late": once.receipt(vote("LATE")),
        "broken": once.receipt(vote("DROPPED"), 2),
        "forged": pending[:30] + pending[30:40].swapcase() + pending[40:],
        "damaged": pending[:-20],
        "foreign": loose.receipt(vote("TWO")),
        "newer": pending.replace("bbr1", "bbr3"),
        "empty": "",
        "notKey": "a\x01b",
    }.items():
        yield name, once.url, None, question
    yield "keyRecorded", sites.files.url, None, "FILE"
    yield "several", loose.url, None, "TWO"
    yield "followed", loose.url, None, loose.receipt(vote("TWO"))
    yield "voteAfterCancel", loose.url, None, "BACK"
    yield "auditedVote", loose.url, None, "BOTH"
    yield "absentFinal", loose.url, None, "NEXT"
    yield "replaces", again.url, None, again.receipt(again.signed("A", 10))
    yield "replaced", again.url, None, again.receipt(again.signed("A", 9), 2)
    yield "revoted", again.url, None, "A"
    yield "unranked", again.copy("bodiless", ["bodies"]), None, "A"
    yield "absentOld", old, None, "NEXT"
    yield "pendingOld", old, None, pending
    handed = sites.handed
    yield "outOfTurn", handed.url, None, handed.receipt(vote("NEXT"), 2)
    stranger = handed.heir.successor().receipts(2, [Entry.of(vote("NEXT")).encode()])[0]
    yield "unconfirmed", handed.url, None, str(stranger)
    yield "outdated", sites.shorter.url, None, "EARLY"
    yield "noHost", saved, "", "NEXT"
    yield "genuine", saved, "", pending
    yield "unpublished", saved, empty, "NEXT"
    yield "unreachable", saved, once.url + "nothing", "NEXT"
    yield "genuineUnreachable", saved, once.url + "nothing", pending
    yield "distrust", saved, loose.url, pending
    yield "forked", saved, f"{once.url} {sites.fork.url}", "NEXT"
    yield "unsupported", once.url.replace("127.0.0.1", "insecure.test"), None, "NEXT"


def inspect(voter, name, part):
    """In each language: the headline, plain words, no overflow, and no objection from axe-core."""
    page = voter.page
    if not page.evaluate("'axe' in window"):
        page.evaluate((NODE_MODULES / "axe-core/axe.min.js").read_text("utf-8"))
    for language, direction in [("ar", "rtl"), ("en", "ltr")]:
        page.select_option("#language", language)
        verdict, words = voter.verdict(), shipped_catalogue(language)
        assert (verdict.name, verdict.title) == (name, words[f"title.{name}"])
        shown = page.inner_text("body")
        assert words["next"] in verdict.text
        assert not NOT_PLAIN.search(shown), shown
        if folder := os.environ.get("BB_MQ_SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{name}-{language}.png", full_page=True)
        found = page.evaluate(
            """async part => {
                const folded = document.querySelectorAll("details");
                folded.forEach(node => node.open = true);
                // All rules run. This only spares axe the describing of each node that passes.
                const options = { preload: false, resultTypes: ["violations"] };
                const { violations } = await axe.run(part ?? document, options);
                const { scrollWidth, dir } = document.documentElement;
                folded.forEach(node => node.open = false);
                return [violations.map(v => [v.id, v.nodes[0].html]), scrollWidth, dir];
            }""",
            part,
        )
        assert found == [[], 360, direction], (name, language)


@needs_npm
def test_every_verdict_in_english_and_arabic_on_a_phone(voter, sites, browser):
    seen, opened = {"crashed"}, None
    for name, url, hosts, question in cases(sites):
        if is_new := url != opened:
            voter.open(opened := url)
        if hosts is not None:
            voter.page.fill("#hosts", hosts)
        voter.ask(question)
        inspect(voter, name, None if is_new else "#result")
        seen.add(name)

    broken = Voter(browser.new_page(viewport={"width": 360, "height": 740}))
    broken.page.add_init_script("crypto.subtle.verify = () => { throw new Error('broken'); };")
    broken.open(sites.once.url)
    broken.ask("K-00017")
    inspect(broken, "crashed", "#result")
    assert seen == {name[6:] for name in shipped_catalogue("en") if name.startswith("title.")}


def test_the_page_counts_the_votes_that_the_export_does(voter, sites):
    site = sites.again
    board = Board.open(site.manifest, FolderSource(site.folder))
    counted = {body for _, _, body in counted_rows(board)}
    assert len(counted) == 4
    voter.open(site.url)
    for item in sites.revotes:
        name = voter.ask(site.receipt(item, 2)).name
        assert name in ("replaces", "yourVote", "replaced", "cancelled")
        assert (name in ("replaces", "yourVote")) == (item.body in counted), item
    voter.ask("A")
    rows = voter.page.locator(".items tbody th").all_text_contents()
    assert rows == ["Vote counts", "mayor", "Vote replaced"]


def test_dates_are_in_the_voters_zone_and_language(voter, sites):
    voter.open(sites.once.url)
    text = voter.ask("GONE").text
    assert re.search(r"Vote.*\s+6 May 2027 at 22:00 (GMT\+10|AEST)", text), text
    assert re.search(r"Cancellation\s+6 May 2027 at 23:00", text)
    assert "up to date on 6 May 2027 at 23:59" in text and "out of date" not in text
    assert "6 May 2027 at 22:00" in voter.periods(2)[1][0]
    voter.page.select_option("#language", "de")
    assert "am 6. Mai 2027 um 23:59" in voter.verdict().text


def test_only_times_that_verify_are_shown(voter, sites):
    site, (first, second) = sites.once, sites.once.heads
    fresh, told = site.dealer.times(second, NOW, NOW, NOW).note, {}
    voter.open(site.url)
    voter.page.route(re.compile("/time$|/times/2$"), lambda route: route.fulfill(**told))

    told = {"body": site.dealer.times(second, NOW - HOUR, NOW + HOUR, NOW - 660, NOW - 60).note}
    text = voter.ask("LATE").text
    assert re.search(r"Vote\s+6 May 2027 at 23:59", text)  # the median
    assert "last confirmed on 6 May 2027 at 23:49" in text  # the earliest of the three latest

    lines = fresh.splitlines(keepends=True)
    forged = site.dealer.times(first, NOW, NOW, NOW).note.splitlines(keepends=True)
    for told in [  # noqa: B007
        {"status": 404},
        {"status": 500},
        {"body": b"\xff<html>"},
        {"body": b"".join(forged)},  # of another period
        {"body": b"".join(lines[:-1] + forged[-1:])},
        {"body": b"".join(lines[:-1] + lines[-2:-1])},  # two peers
        {"body": site.dealer.times(second, *[2**64 - 1] * 3).note},
        {"body": (site.folder / "checkpoint").read_bytes()},
    ]:
        verdict = voter.ask("LATE")
        assert verdict.name == "vote" and "nobody vouches for its age" in verdict.text
        assert "2027" not in verdict.text and "Period 2" in verdict.text


def test_a_final_board_is_never_old(voter, sites):
    voter.open(sites.loose.copy("timeless", ["time", "times"]))
    text = voter.ask("TWO").text
    assert "answer is final" in text and "out of date" not in text


def test_nobody_is_told_to_wait_for_an_election_that_has_ended(voter, sites):
    ended = Site(sites.once.folder.parent, sites.once.url[:-6], "ended", {"vote": ["vote"]})
    for site in (sites.once, ended.publish([vote("K-00017")], final=True)):
        voter.open(site.url)
        verdict = voter.ask(site.receipt(vote("K-00017")))
        assert verdict.name == "yourVote" and "Keep your receipt" in verdict.text
        assert ("still open" in verdict.text) == (site is sites.once)


def test_a_saved_page_takes_an_address_as_people_copy_it(voter, sites):
    url = sites.once.url
    for address in (f"{url}check.html", f"{url}index.html?lang=fr#x", url.removeprefix("http://")):
        voter.open(url + "check.html", address)
        assert voter.ask("K-00017").name == "vote", address
    voter.page.fill("#hosts", url + "typo")
    assert "address, and try again" in voter.ask("K-00017").text


def test_the_next_publication_is_given_if_the_host_has_a_schedule(voter, sites):
    class AtMidnight:
        due = boundary_after = staticmethod(lambda _: NOON + 12 * HOUR)

    site = sites.once
    for folder in (site.folder, site.folder / "nothing"):
        with serving_boards(site.manifest, folder, schedule=AtMidnight) as url:
            voter.open(url)
            assert "publication shortly after 7 May 2027 at 10:00" in voter.ask("NEXT").text
    voter.open(site.url)
    told = None
    voter.page.route("**/v1/schedule", lambda route: route.fulfill(body=told))
    for told in ["null", "<", '{"next_close": "soon"}', '{"next_close": "2020-01-01T00:00:00Z"}']:  # noqa: B007
        verdict = voter.ask("NEXT")
        assert verdict.name == "absent" and "expects" not in verdict.text


def test_a_ballot_downloads_from_any_sort_of_host(voter, sites):
    site = sites.once
    bodies = {"BACK": b"cancel of BACK", "K-01050-big": BIG, "K-01050-empty": b""}
    bodies["K-01099"] = b"vote of K-01099"

    def fetched_from(url):
        voter.requests.clear()
        voter.open(url)
        for key, body in bodies.items():
            voter.ask(key)
            assert voter.download() == body
        return any("/bodies/" in request for request in voter.requests)

    assert fetched_from(site.url)  # which ignores `Range`
    with serving_boards(site.manifest, site.folder) as url:
        assert not fetched_from(url)
        voter.page.route("**/v1/body?*", lambda route: route.fulfill(body="another ballot"))
        assert fetched_from(url)
        saved = site.url + "check.html"
        voter.open(saved, url)  # from another origin
        voter.ask("K-01050-big")
        assert voter.download() == BIG


def test_a_ballot_that_fails_its_hash_is_not_saved(voter, sites):
    true, told, saved = (sites.once.folder / "bodies/2/0").read_bytes(), None, []
    voter.open(sites.once.url)
    voter.page.route("**/bodies/2/0", lambda route: route.fulfill(body=told))
    voter.page.once("download", lambda download: saved.append(download))
    for told in (true[:-1] + b"!", true[:-1], b"\xff" * len(true), b""):  # noqa: B007
        voter.ask("LATE")
        voter.page.get_by_role("button", name="Download").click()
        voter.page.get_by_text("nothing was saved").wait_for()
    assert not saved
