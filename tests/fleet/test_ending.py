"""Ending an election on a real fleet: no slip does it, and the logs say who did."""

import json
import os
import pty
import pwd
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from bb_mq import Refused
from tests.deployment.support import cli
from tests.fleet.support import (
    check_boards,
    close,
    connect,
    log_of,
    post_all,
    votes,
    wait_until_whole,
)
from tests.fleets import running_fleet
from tests.support import bb_mq, wait_until


@contextmanager
def on_a_terminal(fleet, *arguments, output=None):
    """The running command, and a function that reads its terminal up to some words."""
    ours, its = pty.openpty()
    command = [sys.executable, "-m", "bb_mq", "--dir", fleet.folder, *arguments]
    shown = bytearray()

    def read_until(words):
        while words.encode() not in shown:
            shown.extend(os.read(ours, 4096))
        return shown.decode()

    with subprocess.Popen(
        command, stdin=its, stdout=output or its, stderr=output or its
    ) as process:
        os.close(its)
        try:
            yield process, read_until
        finally:
            process.kill()
            os.close(ours)


def orders_logged(fleet, peer="peer1"):
    return [line for line in log_of(fleet, f"{peer}-peer") if "operator_key" in line]


def test_on_a_terminal_a_final_close_counts_down_and_ctrl_c_aborts_it(tmp_path):
    with running_fleet(tmp_path, peers=1) as fleet:
        unseen = subprocess.DEVNULL
        with on_a_terminal(fleet, "close", "--final", output=unseen) as (process, read_until):
            assert fleet.manifest.origin in read_until("in 9 s")
            process.send_signal(signal.SIGINT)
            read_until("Nothing was ordered")
            assert process.wait() == 130
        with connect(fleet) as client:
            assert post_all(client, votes(1))[0].period == 1
        assert orders_logged(fleet) == []

        with on_a_terminal(fleet, "close", "--final") as (process, read_until):
            shown = read_until("The election has ended")
            assert all(f"in {left} s" in shown for left in range(1, 11))
            assert process.wait() == 0
        (line,) = orders_logged(fleet)
        assert line["message"] == "order by operator to end the election with period 1: accepted"


@pytest.mark.long
def test_it_takes_as_many_operators_as_are_set_and_a_lone_order_lapses(tmp_path):
    deputy = tmp_path / "deputy"
    with running_fleet(tmp_path) as fleet:
        settings = fleet.folder / "settings.toml"
        setting = settings.read_text().replace("# operators_to_end = 1", "operators_to_end = 2")
        settings.write_text(setting)
        fleet.run("operator", "new", "deputy", "--to", deputy)
        assert "the peers run with 1" in fleet.run("close", "--final", expect=1).stderr
        assert "the peers run with 1" in fleet.run("status").stdout
        fleet.run("restart")
        wait_until_whole(fleet)

        assert "takes 2 operators, and 1 ordered" in fleet.run("close", "--final", expect=3).stderr
        (pending,) = fleet.status()["pending_orders"]
        assert (pending["operator"], pending["period"], pending["final"]) == ("operator", 1, True)
        assert "Pending: the order by operator to end the election" in fleet.run("status").stdout
        with connect(fleet) as client:
            assert [close(fleet), close(fleet)] == [1, 2]
            wait_until(lambda: not fleet.status()["pending_orders"])
            bb_mq("close", "--final", "--dir", deputy, expect=3)
            assert post_all(client, votes(1))[0].period == 3
            assert "Period 3 is published. The election" in fleet.run("close", "--final").stderr
            with pytest.raises(Refused, match="has ended"):
                client.post(*votes(1))

        for peer in fleet.deployment.peers:
            endings = [line for line in orders_logged(fleet, peer.name) if line["final"]]
            assert [(e["operator"], e["period"], e["message"].split(": ")[1]) for e in endings] == [
                ("operator", 1, "accepted"),
                ("operator", 1, "lapsed"),
                ("deputy", 3, "accepted"),
                ("operator", 3, "accepted"),
            ]


def test_each_change_to_the_access_list_is_logged_with_its_author(fleet, tmp_path):
    fleet.run("poster", "new", "booth", "--to", tmp_path / "booth")
    wait_until(lambda: any(line.get("poster") == "booth" for line in log_of(fleet, "peer1-peer")))
    fleet.run("poster", "limit", "booth", "--kinds", "vote")
    token = fleet.run("token", "new", "kiosk").stdout.strip()
    fleet.run("poster", "revoke", "booth")
    fleet.run("poster", "revoke", "nobody", expect=2)
    lines = log_of(fleet, "access")
    assert [line["message"] for line in lines] == [
        "listed the poster booth",
        "limited the poster booth",
        "listed the token kiosk",
        "revoked the poster booth",
    ]
    assert {line["author"] for line in lines} == {pwd.getpwuid(os.getuid()).pw_name}
    assert lines[1]["kinds"] == ["vote"] and token not in json.dumps(lines)


def test_a_store_that_is_lost_after_the_end_is_recovered_at_once(tmp_path):
    with running_fleet(tmp_path) as fleet:
        check_boards(fleet, close(fleet, final=True))
        cli(fleet.folder, "down")
        shutil.rmtree(fleet.deployment.peers[0].store_folder)
        cli(fleet.folder, "up")
        cli(fleet.folder, "recover")
        wait_until(lambda: fleet.status()["spare"] == 1)
