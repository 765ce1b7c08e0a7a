"""The languages of the page and of slips, and what an operator may change."""

import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

import bb_mq.web
from bb_mq.cli import main
from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from bb_mq.deployment.presentation import Presentation
from bb_mq.errors import InputError
from bb_mq.formats.item import Entry
from bb_mq.web.page import Page
from bb_mq.web.wording import PLACEHOLDER, SHIPPED, Wording, shipped_catalogue
from tests.board.build import vote
from tests.support import Dealer
from tests.web.serving import serving_boards
from tests.web.voter import Voter

MARKUP = '</script><!--<script><img src=x onerror="alert(1)"> $script $$ ${x} &amp; \\u003c'
STATIC = Path(bb_mq.web.__file__).parent / "static"


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A deployment that is never started, and its settings as `init` wrote them."""
    folder = create(tmp_path_factory.mktemp("wording") / "fleet", peers=1).folder
    return folder, (folder / "settings.toml").read_text()


@pytest.fixture
def configure(fleet, tmp_path):
    def write(settings, **files):
        folder, original = fleet
        for name, content in files.items():
            text = content if isinstance(content, str) else json.dumps(content)
            (tmp_path / f"{name}.json").write_text(text, "utf-8-sig")
        if files:
            settings += f"\nmessages = {json.dumps(str(tmp_path))}"
        text = original.replace("\n[web]\n", f"\n[web]\n{settings}\n")
        (folder / "settings.toml").write_text(text, "utf-8")
        return folder

    return write


def test_all_catalogues_have_the_same_messages_and_placeholders():
    def shape(tag):
        return {k: sorted(PLACEHOLDER.findall(v)) for k, v in shipped_catalogue(tag).items() if v}

    assert {path.stem for path in (STATIC / "messages").iterdir()} == set(SHIPPED)
    for tag in SHIPPED:
        assert shape(tag) == shape("en"), tag


def test_technical_words_are_only_in_the_details():
    for tag in SHIPPED:
        for name, text in shipped_catalogue(tag).items():
            if re.search(r"(?i)\bpeers?\b|\bBLS\b|SHA-256|Ed25519", text):
                assert name.startswith(("details.", "audit.")), (tag, name)


@pytest.mark.parametrize(
    ("wanted", "offered", "chosen"),
    [
        (["fr-CA", "en"], SHIPPED, "fr"),
        (["sv", "es-419", "de"], SHIPPED, "es"),
        (["zh-Hans-CN"], SHIPPED, "zh"),
        (["en-US@posix"], SHIPPED, "en"),
        (["ar-EG"], SHIPPED, "ar"),
        (["en"], ("de", "fr"), "de"),
    ],
)
def test_the_language_is_the_browsers(browser, election, tmp_path, wanted, offered, chosen):
    file = tmp_path / "check.html"
    file.write_bytes(Page(election.manifest, Wording.load(Presentation(languages=offered))).saved)
    with browser.new_context() as context, Voter(page := context.new_page()) as voter:
        page.add_init_script(f"Object.defineProperty(navigator, 'languages', {{value: {wanted}}})")
        voter.open(file.as_uri())
        assert page.get_attribute("html", "lang") == page.input_value("#language") == chosen
        assert page.locator("option").count() == len(offered)
        assert voter.ask("").title == shipped_catalogue(chosen)["title.empty"]


def test_the_switch_keeps_the_answer_and_survives_a_reload(voter, host, election):
    voter.open(f"{host}/#{election.receipt(vote('K-00300'))}")
    assert voter.verdict().title == "Your vote is recorded"
    voter.page.select_option("#language", "ar")
    for step in (lambda: None, voter.page.reload):
        step()
        assert voter.verdict().title == shipped_catalogue("ar")["title.yourVote"]
        key = voter.page.locator("#result .key")
        style = key.evaluate("n => ['direction', 'unicodeBidi'].map(s => getComputedStyle(n)[s])")
        assert style == ["ltr", "isolate"]


def test_an_operators_words_stay_text(configure, voter, election, tmp_path):
    folder = configure(
        f"title = '{MARKUP}'\ncontact = '{MARKUP}'\nlanguages = ['he', 'en', 'fr-CA']",
        en={
            "title.noVote": MARKUP[:50],
            "noscript": "</noscript>\n<img>",
            "kind.constructor": "<b>",
        },
        he={"language.name": "<i>עברית", "language.direction": "rtl", "slip.keep": "<img> $key"},
        **{"fr-CA": {"language.name": "Français (Canada)", "election": "Élection"}},
    )
    deployment = Deployment.open(folder)
    wording, page = Wording.load(deployment.web.presentation), voter.page
    with serving_boards(election.manifest, election.board, wording=wording) as url:
        voter.open(url)
        verdict = voter.ask("OTHER")
        assert verdict.title == MARKUP[:50] and MARKUP in verdict.text and "<b>" in verdict.text
        assert page.text_content("#election") == MARKUP and page.title().endswith(MARKUP)
        assert page.locator("option").first.text_content() == "<i>עברית"
        assert page.locator("img, b, i").count() == 0
        page.select_option("#language", "fr-CA")
        assert page.title().endswith("Élection")
        assert voter.verdict().title == shipped_catalogue("fr")["title.noVote"]
        page.select_option("#language", "he")
        assert page.get_attribute("html", "dir") == "rtl"

    dealer = Dealer(1)
    dealer.manifest, dealer.secret = deployment.manifest, deployment.peers[0].keys().share_secret
    receipt = str(dealer.receipts(1, [Entry.of(vote("A")).encode()])[0])
    done = CliRunner().invoke(main, ["receipt", receipt, "--dir", str(folder)])
    (slip := tmp_path / "slip.html").write_bytes(done.stdout_bytes)
    voter.open(slip.as_uri())
    text = page.text_content("article")
    assert text.count(MARKUP) == 2 and "<img> $key" in text
    assert page.get_attribute("html", "lang") == "he" and page.locator("img, script").count() == 0


def test_copies_with_other_settings_differ_in_two_lines(election):
    own = Wording.load(Presentation("A\nB", "C", ("fr",)))
    copies = [Page(election.manifest, each).saved.split(b"\n") for each in (None, own)]
    changed = [one.strip()[:10] for one, other in zip(*copies, strict=True) if one != other]
    assert changed == [b"<noscript>", b"<script ty"]


@pytest.mark.parametrize(
    ("settings", "files", "cause"),
    [
        ("title = 3", {}, "'web.title' must be text"),
        ("languages = 'fr'", {}, "'web.languages' must be a list"),
        ("languages = []", {}, "must be a list of languages"),
        ("languages = ['French']", {}, "must be a list of languages"),
        ("languages = [[]]", {}, "must be a list of languages"),
        ("languages = ['cy']", {}, "names cy, which has no messages"),
        ("messages = 'absent'", {}, "absent: No such file"),
        ("messages = 'peers'", {}, "has no file of messages"),
        ("", {"Welsh": {}}, "must be named for a language"),
        ("", {"en": "{"}, "en.json is not JSON"),
        ("", {"en": []}, "must be one JSON object"),
        ("", {"en": {"headng": "x"}}, "did you mean heading?"),
        ("", {"en": {"heading": 1}}, "'heading' must be text"),
        ("", {"en": {"heading": " "}}, "not empty"),
        ("", {"en": {"time.old": "{when}"}}, "placeholder {when}; it may have {date}"),
        ("", {"ar": {"language.direction": "left"}}, '"ltr" or "rtl"'),
        ("", {"en": {"kind.votes": "x"}}, "'kind.votes', for en, names no kind of this board"),
        ("", {"cy": {"check": "Gwirio"}}, "needs 'language.name'"),
    ],
)
def test_a_mistake_is_named_before_the_page_is_restarted(configure, settings, files, cause):
    folder = configure(settings, **files)
    done = CliRunner().invoke(main, ["restart", "web", "--dir", str(folder)])
    assert done.exit_code == 2 and cause in done.stderr, done.stderr


def test_a_misnamed_file_of_messages_is_not_passed_over(tmp_path):
    for name in ("en.json", "en.json~", "README.md"):
        (tmp_path / name).write_text('{"kind.ballot": "Paper"}')
    settings = Presentation(messages=tmp_path)
    Wording.load(settings).check_kinds(["ballot"])
    for name in ("en.jsn", "fr.json.txt", "de"):
        (tmp_path / name).write_text("{}")
        with pytest.raises(InputError, match=f"{name} must be named"):
            Wording.load(settings)
        (tmp_path / name).unlink()
