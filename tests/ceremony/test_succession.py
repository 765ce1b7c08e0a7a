"""Preparing a handover, while no peer runs: the ceremony, `handover carry` and `approve`."""

import shutil
import tomllib
from functools import cache
from types import SimpleNamespace

import pytest

from bb_mq import Author
from bb_mq.deployment import Deployment
from bb_mq.deployment.addresses import write_addresses
from bb_mq.deployment.create import create_organisation
from bb_mq.deployment.peer_sets import read_approval, read_peer_set
from bb_mq.deployment.ports import free_ports
from bb_mq.formats.directory import Address, PeerSet
from bb_mq.inputs.rules.reading import read_rules
from tests.board.build import publish
from tests.deployment.support import cli, edit_settings, set_for_peer
from tests.support import Dealer

RULES = '[kinds]\nvote = ["vote"]\n'


@cache
def port(number):
    """Nobody listens on these."""
    return free_ports(32).start if number == 0 else port(0) + number


def addresses(first, count):
    ports = range(port(first), port(first + 2 * count), 2)
    return [Address(f"tcp://127.0.0.1:{p}", f"tcp://127.0.0.1:{p + 1}") for p in ports]


@pytest.fixture
def old(tmp_path, monkeypatch):
    """peer1's folder, `old`, of a board with a roll."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "roll.csv").write_text(f"public_key\n{Author.generate().public_key}\n")
    (tmp_path / "rules.toml").write_text(RULES + '[admit.vote]\nauthors = "roll.csv"\n')
    (pinned := tmp_path / "pinned").mkdir()
    dealer = Dealer(rules=read_rules(tmp_path / "rules.toml", pinned))
    arguments = dealer.manifest, dealer.keys[0], addresses(1, 4), pinned
    return SimpleNamespace(dealer=dealer, at=create_organisation(tmp_path / "old", *arguments))


def start(*more, expect=0):
    words = "ceremony", "start", "--succeeds", "old/manifest.json", "--name", "peer1"
    return cli("new", *words, "--address", f"127.0.0.1:{port(11)}", *more, expect=expect)


def join(*more, expect=0):
    words = "ceremony", "join", "new/ceremony/outbox/peer1.hello.json", "--name", "hill"
    return cli("hill", *words, "--address", f"127.0.0.1:{port(13)}", *more, expect=expect).stderr


def complete(*folders):
    outboxes = [f"{folder}/ceremony/outbox" for folder in folders]
    for step in ("deal", "confirm", "finish", "finish"):
        for folder in folders:
            cli(folder, "ceremony", step, *outboxes)


def test_a_newcomer_checks_the_terms_against_its_own_copy(old, tmp_path):
    assert start("--peers", "peer1,hill").stdout == start("--peers", "peer1,hill").stdout
    assert "with --succeeds" in join(expect=2)
    (tmp_path / "manifest.json").write_bytes(Dealer(seed=1).manifest.encode())
    assert "name it with --addresses" in join("--succeeds", "manifest.json", expect=2)
    shutil.copy("old/addresses.json", ".")
    assert "and yours is" in join("--succeeds", "manifest.json", expect=1)
    shutil.copy("old/manifest.json", ".")
    assert "with --board" in join("--succeeds", "manifest.json", expect=2)
    join("--succeeds", "manifest.json", "--board", old.at.peers[0].board)
    complete("new", "hill")
    for new in map(Deployment.open, ("new", "hill")):
        assert new.manifest.previous == old.at.manifest and not new.manifest.has_taken_over
        assert new.manifest.rules == old.at.manifest.rules
        assert read_peer_set(new.predecessor_file) == old.at.current()
        assert len(list((new.peers[0].board / "admission").iterdir())) == 1


@pytest.mark.parametrize(
    ("options", "rules", "words"),
    [
        (["--origin", "other.example"], "", "must keep the board's origin"),
        (["--rules", "other.toml"], RULES + "file = []", "must keep the board's kinds"),
        (["--rules", "other.toml"], 'key_pattern = "A"\n' + RULES, "keep the board's key_pattern"),
    ],
)
def test_what_a_successor_may_not_do_is_refused_at_the_start(old, tmp_path, options, rules, words):
    (tmp_path / "other.toml").write_text(rules)
    assert words in start(*options, expect=2).stderr
    assert not (tmp_path / "new").exists()


def test_the_new_peer_needs_other_ports(old):
    said = start("--address", f"127.0.0.1:{port(8)}", expect=2).stderr
    assert "belongs to the present peer peer4" in said


def test_the_terms_show_a_rule_that_is_dropped(old, tmp_path):
    (tmp_path / "other.toml").write_text(RULES)
    said = start("--rules", "other.toml").stderr
    assert "no longer  vote is signed" in said and "peer1, peer2, peer3, peer4" in said


def test_carrying_over_leaves_out_what_cannot_be_shared_and_follows_revocations(old):
    start("--peers", "peer1")
    complete("new")
    for role, name in (("poster", "web"), ("operator", "clerk"), ("token", "kiosk")):
        cli("old", role, "new", name)
    folder = old.at.folder
    edit_settings(folder, 'period = "manual"', 'period = "1h"\noperators_to_end = 2')
    edit_settings(folder, '# poster_key = "poster.key"', 'poster_key = "poster.key"')
    set_for_peer(folder, "peer1", 'store_url = "redis://127.0.0.1:9"\nvalidator_seconds = 7')
    web_port = Deployment.open("new").web.port

    assert (
        "but for web.listen, peers.peer1.store_url" in cli("new", "handover", "carry", "old").stderr
    )
    new = Deployment.open("new")
    assert (new.schedule.typical_seconds, new.operators_to_end, new.web.port) == (3600, 2, web_port)
    assert new.web.poster_key == new.key_file("poster")
    assert (new.poster_keys(), new.operator_keys()) == (
        old.at.poster_keys(),
        old.at.operator_keys(),
    )
    settings = (new.folder / "settings.toml").read_text()
    assert tomllib.loads(settings)["peers"] == {"peer1": {"validator_seconds": 7}}
    assert new.access_file.read().by_role == old.at.access_file.read().by_role

    cli("old", "token", "revoke", "kiosk")
    assert "as in the old folder: kiosk" in cli("new", "handover", "carry", "old").stderr
    assert not new.access_file.read().by_role["token"]
    assert (new.folder / "settings.toml").read_text() == settings
    assert "does not succeed" in cli("old", "handover", "carry", "new", expect=2).stderr

    # Until the handover, the board is with the old peers.
    cli("new", "poster", "new", "booth", "--to", "booth")
    assert Deployment.open("booth").current() == old.at.current()
    words = "post", "--raw", "roll.csv"
    assert "Post from a folder of the peers that have it" in cli("new", *words, expect=3).stderr


def approve(dealer, *more, first_port=11, expect=0):
    with open("manifest.json", "wb") as file:
        file.write(dealer.manifest.encode())
    path = Deployment.open("old").folder.with_name("addresses.json")
    write_addresses(path, dealer.manifest, addresses(first_port, len(dealer.keys)))
    return cli("old", "handover", "approve", "manifest.json", *more, expect=expect).output


def approved(old):
    return read_approval(old.at.approval_file, old.at.manifest)


def test_an_approval_shows_the_changes_expires_and_can_be_withdrawn(old):
    heir = old.dealer.successor(peers=3, rules=old.at.manifest.rules.without_pattern)
    said = approve(heir)
    for line in ("Joining: nobody", "Leaving: peer4", "with new keys: peer1, peer2, peer3"):
        assert f"{line}\n" in said
    assert "3 of 3, instead of 3 of 4" in said and "Rule dropped: vote is signed" in said
    assert approved(old) == ((heir.manifest, addresses(11, 3)), 11)

    for _ in range(2):
        publish(old.dealer, old.at.peers[0].board, [])
    edit_settings(old.at.folder, '"manual"\n', '"10m"\n')
    assert "This replaces your approval" in approve(old.dealer.successor(seed=5))
    assert approved(old)[1] == 3 + 144
    assert "has passed: period 3 is open" in approve(heir, "--last-period", 2, expect=2)
    assert "need other ports" in approve(heir, first_port=7, expect=2)
    assert "does not succeed" in approve(Dealer(seed=1), expect=2)
    assert "Withdrew" in cli("old", "handover", "approve", "--withdraw").stderr
    assert approved(old) is None
    assert "Nothing was approved" in cli("old", "handover", "approve", "--withdraw").stderr


def test_after_the_handover_an_approval_only_changes_the_addresses(old):
    heir = old.dealer.successor()
    publish(old.dealer, old.at.peers[0].board, [], successor=heir)
    assert f"now sent to tcp://127.0.0.1:{port(21)}" in approve(heir, first_port=21)
    assert "another successor" in approve(old.dealer.successor(seed=5), expect=1)
    assert "too late" in cli("old", "handover", "approve", "--withdraw", expect=1).stderr
    assert approved(old)[0].addresses == addresses(21, 4)


def test_a_manifest_that_has_been_succeeded_is_refused_at_the_start(old):
    publish(old.dealer, old.at.peers[0].board, [], successor=(heir := old.dealer.successor()))
    old.at.note_successor(PeerSet(heir.manifest, addresses(21, 4)))
    assert "handed the board over already" in start(expect=2).stderr


def test_a_successor_that_cannot_be_noted_gives_the_reason_and_no_error(old):
    publish(old.dealer, old.at.peers[0].board, [], successor=(heir := old.dealer.successor()))
    old.at.successor_file.mkdir()
    fault = old.at.note_successor(PeerSet(heir.manifest, addresses(21, 4)))
    assert f"{old.at.successor_file}: Is a directory" in fault
