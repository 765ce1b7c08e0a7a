"""Chromium signs with WebCrypto on one origin, and posts with no token to a relay on another."""

from base64 import b64decode
from hashlib import sha256
from pathlib import Path
from types import SimpleNamespace

import pytest

from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from bb_mq.inputs.rules.reading import read_rules
from bb_mq.supervision.supervise import down, up
from tests.deployment.support import edit_settings
from tests.fleets import Fleet
from tests.independent import verifier as v
from tests.support import wait_until
from tests.web.conftest import browser  # noqa: F401
from tests.web.serving import fetch, serving_files
from tests.web.voter import Voter

KEYS = {"ed25519": "A-17", "p256": "Zoë-2"}
RULES = """
[kinds]
vote = []
cancel = []

[admit.vote]
max_bytes = 1000
authors = "voters.csv"
counts = "latest"
"""


@pytest.fixture(scope="module")
def booth(browser, tmp_path_factory):  # noqa: F811
    """A page that holds an author of each scheme, and a fleet that has both on its roll."""
    page, site = browser.new_page(), tmp_path_factory.mktemp("site")
    (site / "index.html").write_text("<!doctype html><title>Booth</title>")
    with serving_files(site, cors=False) as url:
        page.goto(url)
    page.add_script_tag(path=Path(__file__).with_name("author.js"))

    folder = tmp_path_factory.mktemp("booth")
    rows = [f"{page.evaluate('x => enrol(x)', scheme)},{key}\n" for scheme, key in KEYS.items()]
    (folder / "voters.csv").write_text("public_key,key\n" + "".join(rows), "utf-8")
    (folder / "rules.toml").write_text(RULES)
    (pinned := folder / "pinned").mkdir()
    rules = read_rules(folder / "rules.toml", pinned)
    create(folder / "fleet", peers=1, rules=rules, pinned=pinned, period="manual", throwaway=True)
    edit_settings(folder / "fleet", "[web]\n", "[web]\nopen_posting = true\n")
    deployment = Deployment.open(folder / "fleet")
    relay = deployment.web.url

    def call(function, scheme, **fields):
        fields |= {"relay": relay, "scheme": scheme, "kind": "vote", "key": KEYS[scheme]}
        return SimpleNamespace(**page.evaluate(f"x => {function}(x)", fields))

    try:
        up(deployment)
        manifest = v.Chain((deployment.folder / "manifest.json").read_bytes())
        yield SimpleNamespace(
            call=call, relay=relay, fleet=Fleet(deployment.folder), manifest=manifest
        )
    finally:
        down(deployment)


def test_signed_votes_are_receipted_published_and_shown(booth, browser):  # noqa: F811
    bodies, receipts = {}, []
    for scheme, key in KEYS.items():
        body = booth.call("sign", scheme, counter=2**53 - 1, payload="yes").body
        posted = booth.call("post", scheme, body=body)
        assert posted.status == 200, posted.answer
        bodies[key] = b64decode(body)
        receipts.append(posted.answer["receipt"])
        receipt = v.verify_receipt(booth.manifest, receipts[-1])
        assert receipt.item == (key, "vote", sha256(bodies[key]).digest())

    booth.fleet.run("close")
    wait_until(lambda: fetch(booth.relay, "/healthz").json()["published"] >= receipt.period)
    board = v.verify_board(booth.manifest, booth.fleet.status()["peers"][0]["board"])
    assert v.counted(board, "vote") == bodies

    with Voter(browser.new_page()) as voter:
        voter.open(booth.relay)
        for question in (*bodies, *receipts):
            assert voter.ask(question).name in ("vote", "yourVote")


def test_only_the_low_s_is_taken(booth):
    signed = booth.call("sign", "p256", counter=1, payload="no")
    high = booth.call("post", "p256", body=signed.twin)
    assert high.status == 422, high.answer
    assert booth.call("post", "p256", body=signed.body).status == 200
