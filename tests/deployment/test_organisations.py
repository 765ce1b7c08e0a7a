"""docs/operating.md from top to bottom, on four organisations with a supervisor each."""

import json
import re
import shutil

from bb_mq import Client, Receipt, Refused
from bb_mq.deployment import Deployment
from bb_mq.deployment.ports import free_ports
from tests.deployment.consortium import consortium
from tests.deployment.support import (
    cli,
    follow,
    processes_in,
    published_keys,
    status,
    vote,
    wait_until_all_sign,
    wait_until_published,
)
from tests.support import wait_until


class Election:
    def __init__(self, commission, homes):
        self.commission, self.homes = commission, homes
        self.folder = commission / "board"
        self.receipted = []

    def outcome(self, item, timeout=30):
        with Client.open(self.folder, timeout=timeout) as client:
            (outcome,) = client.post_many([item])
        if isinstance(outcome, Receipt):
            self.receipted.append(item.key)
        return type(outcome)

    def states(self):
        return [peer["state"] for peer in status(self.folder)["peers"]]

    def close(self):
        follow("close", self.commission)


def test_four_organisations_run_an_election_by_the_manual(tmp_path):
    addresses = [f"127.0.0.1:{port}" for port in free_ports(8)[::2]]
    with consortium(tmp_path, addresses) as (commission, homes):
        election = Election(commission, homes)
        north, east, south, west = homes
        start_one_before_the_others(election)
        assert election.outcome(vote("first")) is Receipt
        assert election.outcome(vote("first", b"another")) is Refused
        assert election.outcome(vote("rules", kind="file")) is Refused
        election.close()
        move(election, east)
        lose_the_host(election, south)
        follow("replace-board", west)
        wait_until_all_sign(election.folder)
        limit_and_end(election)

        final = status(election.folder)["peers"][0]["published"]
        for home in homes:
            wait_until_published(home / "board", final)
            assert published_keys(home / "board") == sorted(election.receipted)
        follow("audit", north)
        follow("remove-store", north)
        assert "north has an empty store" in cli(north / "board", "up").stderr
        follow("stop", *homes)
        assert processes_in(tmp_path) == []


def start_one_before_the_others(election):
    first, *others = election.homes
    (alone,) = follow("start", first)
    assert "north is starting: it signs once it hears 2 other peers" in alone
    assert "the board can neither receipt nor publish" in alone
    follow("start", *others)
    wait_until_all_sign(election.folder)
    supervisors = {(home / "board/run/supervisord.pid").read_text() for home in election.homes}
    assert len(supervisors) == 4

    assert "read-only" in follow("token", first)[0]
    bearer = (first / "kiosk-3.token").read_text().strip()
    assert Deployment.open(first / "board").token_kinds(bearer) == {"vote"}


def move(election, home):
    """Only the peer that moves restarts, so the others must follow while they run."""
    requests, broadcasts = free_ports(2)
    for party in [*election.homes, election.commission]:
        path = party / "board" / "addresses.json"
        fields = json.loads(path.read_text())
        fields["peers"][home.name] = {
            "requests": f"tcp://127.0.0.1:{requests}",
            "broadcasts": f"tcp://127.0.0.1:{broadcasts}",
        }
        path.write_text(json.dumps(fields))
    follow("restart", home)
    wait_until(lambda: all(len(p["hears"]) == 3 for p in status(election.folder)["peers"]))


def lose_the_host(election, home):
    follow("back-up", home)
    assert (home / "backup.tar").stat().st_mode & 0o077 == 0
    cli(home / "board", "down")
    shutil.rmtree(home / "board")
    assert election.outcome(vote("needs-the-moved-peer")) is Receipt
    follow("restore", home)
    (printed,) = follow("recover", home)
    assert f"{home.name} has an empty store" in printed
    period = int(re.search(r"until period (\d+)", printed)[1])
    while status(election.folder)["peers"][0]["period"] <= period:
        assert election.states()[election.homes.index(home)] == "recovering"
        cli(election.folder, "close")
    wait_until_all_sign(election.folder)


def limit_and_end(election):
    def is_refused(item):
        """Only for items that have a receipt already, so that no attempt changes the board."""
        with Client.open(election.folder, timeout=5) as client:
            return isinstance(next(client.post_many([item])), Refused)

    cancellation = vote("first", kind="cancel")
    assert all(out.endswith("  cancel\n") for out in follow("limit", *election.homes))
    wait_until(lambda: is_refused(vote("first")))
    assert election.outcome(cancellation) is Receipt
    follow("revoke", *election.homes)
    wait_until(lambda: is_refused(cancellation))
    follow("end", election.commission)
    wait_until(lambda: "The election has ended" in cli(election.folder, "status").stdout)
