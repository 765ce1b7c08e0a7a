import io
import json
import re
import textwrap

import pytest
import segno
from click.testing import CliRunner

from bb_mq.cli import main
from bb_mq.deployment.create import create
from bb_mq.formats.item import Entry
from bb_mq.web.wording import SHIPPED, shipped_catalogue
from tests.board.build import vote, votes
from tests.support import Dealer
from tests.web.election import ODD_KEYS

URL = "https://board.example/2027"


@pytest.fixture
def receipt(election):
    def run(*args, url=URL, expect=0, **options):
        manifest = ["--manifest", str(election.board / "manifest.json"), "--url", url]
        done = CliRunner().invoke(main, ["receipt", *map(str, args), *manifest], **options)
        assert done.exit_code == expect and not isinstance(done.exception, Exception), done.stderr
        assert bool(done.stdout) == (expect == 0)
        return done

    return run


def printed(done):
    return re.findall(r'class="receipt" dir="ltr">(.*?)<', done.stdout)


def lines(election):
    receipts = [election.receipt(vote(key)) for key in ("A-17", "Zo\u00eb")]
    records = [{"status": "receipted", "receipt": text} for text in receipts]
    return receipts, "".join(json.dumps(line) + "\n" for line in [{"status": "refused"}, *records])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_slip_for_each_receipt_in_a_file(election, receipt, tmp_path, encoding):
    receipts, text = lines(election)
    (tmp_path / "receipts").write_text(text, encoding, newline="\r\n")
    done = receipt(tmp_path / "receipts")
    assert printed(done) == receipts and "1 line with no receipt" in done.stderr


def test_other_ways_to_give_receipts(election, receipt):
    receipts, text = lines(election)
    assert printed(receipt(f" {textwrap.fill(receipts[0])}\n")) == receipts[:1]
    assert printed(receipt("-", input="\n\n".join(map(textwrap.fill, receipts)))) == receipts
    assert printed(receipt("-", "--key", "Zoe\u0308 ", input=text)) == receipts[1:]


def test_no_slip_is_printed_unless_every_receipt_verifies(election, receipt):
    receipts, text = lines(election)
    altered = receipts[0][:-9] + "AAAAAAAA" + receipts[0][-1]
    assert "line 4: the receipt's signature" in receipt("-", input=text + altered, expect=1).stderr
    foreign = Dealer(seed=1).receipts(1, [Entry.of(vote("A")).encode()])[0]
    assert "another board" in receipt(foreign, expect=1).stderr


def test_wrong_input_is_named(election, receipt, tmp_path):
    receipts, text = lines(election)
    assert "No such file" in receipt(tmp_path / "absent", expect=2).stderr
    assert "expected the output of" in receipt("-", input=b"\xff\xd8", expect=2).stderr
    assert "line 3: " in receipt("-", input=text[:-9], expect=1).stderr
    assert "no receipt" in receipt("-", input="{}", expect=2).stderr
    assert "for the key 'B'" in receipt("-", "--key", "B", input=text, expect=2).stderr
    for url in ("", "javascript:alert(1)", "https://board.example/#x"):
        assert "--url" in receipt(receipts[0], url=url, expect=2).stderr


def test_a_slip_in_each_language(election, receipt):
    text = election.receipt(vote("A-17"))
    for tag in SHIPPED:
        words, html = shipped_catalogue(tag), receipt(text, "--language", tag).stdout
        assert f'<html lang="{tag}" dir="{words["language.direction"]}">' in html
        assert f"<h1>{words['slip.title.vote']}</h1>" in html and f"<bdi>{URL}</bdi>" in html
    assert "one of en, fr" in receipt(text, "--language", "cy", expect=2).stderr


def test_the_longest_receipt_fits_a_qr_code(election, receipt):
    entries = [Entry.of(item).encode() for item in (vote("k" * 1024), *votes(4095))]
    longest = election.dealer.receipts(1, entries)[0]
    assert printed(receipt(longest, url="https://" + "h" * 200)) == [str(longest)]


def test_a_deployment_gives_the_manifest_and_the_address(tmp_path):
    deployment = create(tmp_path / "fleet", peers=1)
    dealer = Dealer(1)
    dealer.manifest, dealer.secret = deployment.manifest, deployment.peers[0].keys().share_secret
    text = str(dealer.receipts(1, [Entry.of(vote("A")).encode()])[0])
    done = CliRunner().invoke(main, ["receipt", text, "--dir", str(deployment.folder)])
    assert printed(done) == [text] and deployment.web.url in done.stdout


def test_a_slip_prints_on_one_page_and_its_code_opens_the_verdict(
    election, receipt, host, voter, tmp_path
):
    texts = [election.receipt(vote(key)) for key in ODD_KEYS[:3]]
    slip = tmp_path / "slip.html"
    slip.write_bytes(receipt("-", url=host, input="\n".join(texts)).stdout_bytes)
    voter.open(slip.as_uri())
    assert voter.page.locator(".key").all_text_contents() == ODD_KEYS[:3]
    assert len(re.findall(rb"/Type /Page\b", voter.page.pdf(format="A5"))) == 3

    link, drawn = f"{host}/#{texts[0]}", io.BytesIO()
    segno.make_qr(link, error="m").save(drawn, kind="svg")
    assert voter.page.locator("svg path").nth(1).get_attribute("d") in drawn.getvalue().decode()
    voter.open(link)
    assert voter.verdict().name == "yourVote"
