"""Each system's own code, typed into `lookup` and the page of a board that `--from` filled."""

import json

import pytest

from bb_mq.formats.rules import Rules
from tests.fleets import running_fleet
from tests.inputs import exports as made
from tests.inputs.support import folder_of
from tests.support import DATA
from tests.web.conftest import browser, tab, voter  # noqa: F401
from tests.web.serving import serving_boards

RULES = Rules.build({"pod": ["pod"], "vote": ["vote", "audit"], "audit": [], "file": []})
BALLOT = made.belenios_ballot(1)
MADE_UP = {
    "helios": (made.helios_cast(1), json.loads(made.helios_cast(1))["vote_hash"]),
    "belenios": (BALLOT, made.tracker(BALLOT)),
    "electionguard": ('{"confirmation_code":"+a/b+c=","state":"CAST"}', "+a/b+c="),
    "vvote": ('{"boothID":"B","type":"vote","serialNo":"Booth:7"}', "Booth:7"),
}
REAL = [
    ("helios", "helios", "vuwROeDIyI4FfBVfHF/aG2ZmI1ItFbLYqD5VBMoxcpQ", "vote"),
    ("helios", "helios", "3HknRw5qRLzxs6UQ1XpE8TQznEbN0t8LtISLSPArCj0", "audit"),
    ("electionguard", "electionguard", "3690", "audit"),
    ("electionguard", "electionguard2", "e14reTh54emL9C0ALncX+yP5j+olS5KFAoMGLFC9/fY=", "vote"),
    ("vvote", "vvote", "TestDeviceOne:1", "vote"),
]


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    """A fleet, and each code's kind. The real codes are among them where the samples are."""
    files = folder_of(tmp_path_factory.mktemp("in"), {k: v[0] for k, v in MADE_UP.items()})
    posts = [(system, files / system, code, "vote") for system, (_, code) in MADE_UP.items()]
    if DATA.is_dir():
        posts += [(system, DATA / name, code, kind) for system, name, code, kind in REAL]
        ballots = DATA / "belenios/ballots.jsons"
        posts += [("belenios", ballots, made.tracker(ballots.read_text().split("\n")[0]), "vote")]
    with running_fleet(tmp_path_factory.mktemp("voters"), rules=RULES) as fleet:
        for system, path in dict.fromkeys(post[:2] for post in posts):
            fleet.run("post", "--from", system, path)
        fleet.run("close")
        yield fleet, {code: kind for _, _, code, kind in posts}


def test_lookup_finds_each_code(board):
    fleet, kinds = board
    for code, kind in kinds.items():
        answer = json.loads(fleet.run("lookup", "--json", code).stdout)
        assert kind in [item["kind"] for item in answer["items"]], code


def test_the_page_finds_each_code(board, voter):  # noqa: F811
    fleet, kinds = board
    with serving_boards(fleet.deployment.manifest, fleet.deployment.peers[0].board) as url:
        voter.open(url)
        for code, kind in kinds.items():
            assert voter.ask(code).name == {"vote": "vote", "audit": "audited"}[kind], code
