"""docs/handover.md from top to bottom, in folders that share only the files that they send."""

import json
import re
import shlex
import shutil
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from bb_mq import Author
from bb_mq.deployment import Deployment
from bb_mq.deployment.ports import free_ports
from bb_mq.formats.keys import Keys
from bb_mq.supervision.supervise import down
from tests.ceremony.organisations import NAMES, Organisation
from tests.deployment.consortium import consortium
from tests.deployment.support import cli, edit_settings, status
from tests.support import ROOT, bb_mq, wait_until

MANUAL = (ROOT / "docs" / "handover.md").read_text()
BLOCKS = dict(re.findall(r"<!-- block: (\S+) -->\n```sh\n(.*?)```", MANUAL, re.S))
NEWCOMERS = "hill", "lake", "port"
PUBLIC = "manifest.json", "addresses.json"
RULES = """
[kinds]
vote = ["vote", "audit"]
audit = []
cancel = []
file = []

[admit.vote]
authors = "voters.csv"
"""


class Party(Organisation):
    """It runs the manual's lines in its home, in this process wherever that is possible."""

    def __init__(self, root, name):
        self.name, self.home = name, root / name
        self.folder, self.inbox = self.home / "board", self.home / "inbox"
        self.next = self.home / "next"
        self.inbox.mkdir(parents=True, exist_ok=True)

    def words(self, line):
        line = re.sub(r"\$\(cat (\S+)\)", lambda m: (self.home / m[1]).read_text().strip(), line)
        program, *words = shlex.split(line)
        assert program == "bb-mq"
        return words

    def follow(self, block, *more, expect=0):
        lines = BLOCKS[block].splitlines()
        done = [self.run(*self.words(line), *more, expect=expect) for line in lines]
        return "".join(each.output for each in done)

    def receive(self, source, names, into):
        (self.home / into).mkdir(exist_ok=True)
        for name in names:
            shutil.copy(source / name, self.home / into)

    def post(self, key, body, *options, expect=0):
        (self.home / "ballot").write_text(body)
        words = "post", "--dir", "board", "--raw", "--key", key, "ballot"
        return self.run(*words, *options, expect=expect).output


def addresses(count):
    return [f"127.0.0.1:{port}" for port in free_ports(2 * count)[::2]]


def hold_ceremony(parties, change=lambda line: line):
    """Returns the successor's id, as all of them read it out."""
    for party in parties:
        shutil.rmtree(party.inbox)
        party.inbox.mkdir()
    for party, address in zip(parties, addresses(len(parties)), strict=True):
        line = BLOCKS["start"]
        if party is not parties[0]:
            line = BLOCKS["join"].replace("east", party.name)
        done = party.run(*party.words(change(line)), "--address", address)
        party.send(done.stdout.strip(), parties)
    *exchanges, finish = change(BLOCKS["ceremony"]).splitlines()
    for line in exchanges:
        for party in parties:
            party.send(party.run(*party.words(line)).stdout.strip(), parties)
    (fingerprint,) = {party.run(*party.words(finish)).stdout.strip() for party in parties}
    return fingerprint


def start(parties, line):
    with ThreadPoolExecutor(len(parties)) as pool:
        return list(pool.map(lambda p: bb_mq(*p.words(line), cwd=p.home).stderr, parties))


def stop_all(home):
    for settings in home.glob("*/settings.toml"):
        down(settings.parent)


def waiting_for(folder):
    handover = status(folder, timeout=0.5)["handover"]
    return " ".join(handover["waiting_for"]) if handover else ""


def healthz(folder):
    try:
        with urllib.request.urlopen(Deployment.open(folder).web.url + "/healthz") as answer:
            return answer.status
    except urllib.error.HTTPError as error:
        with error:
            return error.code


def test_every_block_of_the_manual_is_used():
    used = re.findall(r'(?:follow\(|BLOCKS\[)"([a-z-]+)"', Path(__file__).read_text())
    assert set(used) == set(BLOCKS)


@pytest.mark.long
def test_from_four_peers_to_seven_and_back_by_the_manual(tmp_path):
    with consortium(tmp_path, addresses(4)), ExitStack() as stack:
        seven = [Party(tmp_path, name) for name in (*NAMES, *NEWCOMERS)]
        commission, booth = Party(tmp_path, "commission"), Party(tmp_path, "booth")
        for party in seven:
            stack.callback(stop_all, party.home)
        north, east, south = seven[:3]
        booth.receive(commission.folder, [*PUBLIC, "poster.key"], "board")
        north.receive(commission.folder, ["poster.key"], "board")
        edit_settings(north.folder, '# poster_key = "poster.key"', 'poster_key = "poster.key"')
        start([north, east, south], "bb-mq up --dir board")  # west's old peer is gone for good
        wait_until(lambda: status(commission.folder)["spare"] == 0)
        assert status(commission.folder)["handover"] is None
        (commission.home / "receipt").write_text(commission.post("A-1", "first").splitlines()[0])

        (voter := Author.generate()).save(voter_key := tmp_path / "voter.key")
        (north.home / "voters.csv").write_text(f"public_key\n{voter.public_key}\n")
        (north.home / "rules.toml").write_text(RULES)
        for party in seven[1:]:
            party.receive(north.home, ["voters.csv", "rules.toml"], ".")
        fingerprint = prepare_seven(seven, commission)
        approve_and_order(seven, commission, fingerprint)

        # The booth has heard nothing so far, and its manifest has no roll.
        assert '"bbr2.' in booth.post("A-2", "second", "--author-key", voter_key)
        assert "clashes" in booth.post("A-1", "again", "--author-key", voter_key, expect=1)
        assert '"refused"' in booth.post("A-3", "unsigned", expect=1)
        assert "admission rules" in booth.post("A-3", "unsigned", "--dry-run")
        retire(seven, commission)

        back_to_four(seven, commission)
        assert "clashes" in commission.post("A-2", "again", "--author-key", voter_key, expect=1)
        assert '"refused"' in commission.post("A-3", "unsigned", expect=1)
        assert '"receipted"' in commission.post("A-3", "third", "--author-key", voter_key)
        commission.run("close", "--dir", "board")
        board = "--board", north.next / "peers/north/board"
        cli(commission.folder, "audit", *board)
        cli(commission.folder, "verify", commission.home / "receipt", *board)
        lines = cli(commission.folder, "export", *board).stdout.splitlines()
        assert [json.loads(line)["key"] for line in lines] == ["A-1", "A-2", "A-3"]


def prepare_seven(seven, commission):
    north = seven[0]
    for party in seven[4:]:
        party.receive(commission.folder, PUBLIC, "board")
    fingerprint = hold_ceremony(seven)
    for party in seven[:4]:
        assert "Posters: booth-7" in party.follow("carry")
    for party in seven[4:6]:  # port forgets its lists
        party.receive(commission.home, ["booth-7.pub", "commission.pub"], "inbox")
        party.follow("add-keys")
    said = start(seven, BLOCKS["up"])
    assert "stand by" in said[0] and "warning" not in said[0]
    assert "port is not ready, since it lists no poster" in said[6]
    assert healthz(north.next) == 503
    missing = "it takes 3, and has 0. Not approved: north, east, south"
    wait_until(lambda: missing in waiting_for(north.next))
    for party in [*seven[:3], commission]:
        party.receive(north.next, PUBLIC, "successor")
    return fingerprint


def approve_and_order(seven, commission, fingerprint):
    north, east, south, *_, port = seven
    preview = north.follow("preview")
    assert f"Successor: {fingerprint}\n" in preview and "Joining: hill, lake, port\n" in preview
    assert not (north.folder / "approval.json").exists()
    for party in (north, east):
        party.follow("approve")
    missing = "it takes 3, and has 2. Approved: north, east. Not approved: south. No answer: west"
    wait_until(lambda: missing in waiting_for(commission.folder))
    assert missing in commission.follow("order", "--timeout", 2, expect=3)
    south.follow("approve")
    wait_until(lambda: waiting_for(north.next).startswith("an operator's order"))
    port.receive(commission.home, ["booth-7.pub", "commission.pub"], "inbox")
    port.follow("add-keys")

    said = commission.follow("order")
    assert (
        said.index("first release") < said.index("Closing period 1") < said.index("new peers sign")
    )
    assert "was already handed over" in commission.follow("order")
    assert "was already handed over" in north.follow("approve")
    wait_until(lambda: healthz(north.folder) == healthz(north.next) == 200)
    cli(commission.folder, "poster", "new", "booth-8", "--to", commission.home / "booth-8")
    made = Deployment.open(commission.home / "booth-8").manifest
    assert made.has_taken_over and made.board_id.hex(" ", 2) == fingerprint


def retire(seven, commission):
    assert "The board was handed to" in commission.follow("retire")
    wait_until(lambda: status(commission.folder)["spare"] == 2)
    for party in seven[:3]:
        key = party.folder / "peers" / party.name / "peer.key"
        wait_until(lambda key=key: not Keys.load(key).share_secret)
    north = seven[0]
    assert "secrets are erased" in cli(north.folder, "restart").stderr
    report = status(north.folder)
    assert list(report["handover"]["peers"]) == [party.name for party in seven]
    assert "have handed the board over" in report["summary"]
    stop, remove = BLOCKS["stop"].splitlines()
    start(seven[:3], stop)
    for party in seven:
        (party.home / remove.removeprefix("rm ")).unlink()


def back_to_four(seven, commission):
    """The same lines, for other folders, and with no --rules: the roll comes from the board."""
    four = seven[:4]
    for party in seven:
        party.folder, party.next = party.next, party.home / "last"

    def again(line):
        line = re.sub(r" --rules \S+|,hill,lake,port", "", line)
        return line.replace("next", "last").replace("board", "next")

    hold_ceremony(four, again)
    for party in four:
        party.run(*party.words(again(BLOCKS["carry"])))
    start(four, again(BLOCKS["up"]))
    for party in [*seven, commission]:
        party.receive(four[0].next, PUBLIC, "successor")
    for party in seven[:5]:
        said = party.run(*party.words(again(BLOCKS["approve"]))).output
        assert "Leaving: hill, lake, port\n" in said and "Rules: as before\n" in said
        assert "Threshold: 3 of 4, instead of 5 of 7\n" in said
    assert "has been handed over" in commission.follow("order")
    wait_until(lambda: healthz(four[0].folder) == 200)  # though its own manifest asks for five
