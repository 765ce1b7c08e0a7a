"""Starting and stopping, on fleets of one peer wherever more would add nothing."""

import os
import shutil
import signal
import socket
import subprocess
import sys

import pytest

from bb_mq import Client, Refused
from bb_mq.deployment import Deployment
from bb_mq.deployment.addresses import Endpoint
from bb_mq.deployment.create import create
from bb_mq.supervision.supervise import down
from tests.deployment.support import (
    cli,
    edit_settings,
    processes_in,
    published_keys,
    set_for_peer,
    status,
    vote,
    wait_until_all_sign,
)
from tests.fleets import Fleet
from tests.support import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds processes through /proc")
AWKWARD = "100% of a long name ; with \"quotes\", 'é', $HOME, #1 and %(here)s" * 2


@pytest.fixture
def folder(tmp_path):
    yield create(tmp_path / "f", peers=1).folder
    for manifest in tmp_path.glob("*/manifest.json"):
        down(manifest.parent)


def supervisord_pid(folder):
    return int((folder / "run" / "supervisord.pid").read_text())


def test_a_fleet_can_be_copied_to_an_awkward_path_while_it_is_down(folder):
    cli(folder, "up")
    with Client.open(folder) as client:
        client.post(vote("A-1"))
    assert "Stopped" in cli(folder, "down").stderr
    assert processes_in(folder) == []
    assert "Nothing was running" in cli(folder, "down").stderr
    assert "is down" in cli(folder, "status", "--timeout", 0.1).stdout

    copy = shutil.copytree(folder, folder.with_name(AWKWARD), copy_function=shutil.copyfile)
    shutil.rmtree(folder)
    cli(copy, "up")
    (peer,) = Deployment.open(copy).peers
    sockets = peer.store_socket.parent
    assert len(os.fsencode(peer.store_socket)) < 100
    for private in (sockets, peer.store_socket, peer.store_folder, peer.key_file):
        assert private.stat().st_mode & 0o077 == 0
    with Client.open(copy) as client, pytest.raises(Refused):
        client.post(vote("A-1", b"another"))
    cli(copy, "close")
    assert published_keys(copy) == ["A-1"]

    edit_settings(copy, "period =", "broken =")
    cli(copy, "down")
    assert processes_in(copy) == []
    assert not sockets.exists()


def test_up_names_a_taken_port_and_starts_nothing(folder):
    deployment = Deployment.open(folder)
    broadcasts = Endpoint.parse(deployment.addresses[0].broadcasts).port
    for program, port in (("web", deployment.web.port), ("peer1-peer", broadcasts)):
        with socket.create_server(("127.0.0.1", port)):
            message = cli(folder, "up", expect=1).stderr
        assert f"{program} failed: cannot listen on 127.0.0.1:{port}" in message
        assert processes_in(folder) == []


def test_up_names_a_store_that_cannot_load_and_leaves_nothing_running(folder):
    log = folder / "peers" / "peer1" / "store" / "appendonlydir"
    log.mkdir()
    (log / "appendonly.aof.manifest").write_text("file a.aof seq 1 type i\n")
    (log / "a.aof").write_text("not a log\n")
    message = cli(folder, "up", expect=1).stderr
    assert "peer1: damaged store" in message and "check-aof" not in message
    assert processes_in(folder) == []


def test_up_fails_when_too_few_peers_can_sign(folder):
    (folder / "peers" / "peer1" / "new-store-permit").unlink()
    assert "too few can (peer1: empty store)" in cli(folder, "up", expect=1).stderr
    assert processes_in(folder) == []


def test_up_cleans_up_when_it_is_interrupted_or_runs_out_of_time(folder):
    set_for_peer(folder, "peer1", f"store_url = 'unix://{folder}/absent.sock'")
    command = [sys.executable, "-m", "bb_mq", "up", "--dir", folder]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as up:
        wait_until(lambda: len(processes_in(folder)) > 2)
        up.terminate()
        assert "interrupted" in up.communicate()[1]
    assert processes_in(folder) == []
    assert "was not ready in 0.5 s" in cli(folder, "up", "--timeout", 0.5, expect=1).stderr
    assert processes_in(folder) == []


def test_whatever_dies_comes_back_and_sigterm_stops_all_cleanly(folder):
    cli(folder, "up")
    fleet = Fleet(folder)
    programs = ("peer1-peer", "peer1-publisher", "peer1-store", "web")
    for number in [signal.SIGKILL] * 5 + [signal.SIGTERM]:  # by default supervisord gives up at 4
        pids = {program: fleet.pid(program) for program in programs}
        for pid in pids.values():
            os.kill(pid, number)
        wait_until(lambda old=pids: all(fleet.pid(p) not in (0, old[p]) for p in programs))
    wait_until_all_sign(folder)

    fleet.supervisor("stop", "web")
    assert "web is not running" in cli(folder, "status").stdout
    peer = fleet.pid("peer1-peer")
    cli(folder, "up")
    assert fleet.pid("web")
    assert fleet.pid("peer1-peer") == peer

    orphans = {fleet.pid(program) for program in programs}
    os.kill(supervisord_pid(folder), signal.SIGKILL)
    wait_until(lambda: "supervisord is gone" in " ".join(status(folder)["notes"]))
    cli(folder, "up")
    assert not orphans & set(processes_in(folder))
    with Client.open(folder) as client:
        client.post(vote("A-1"))
    cli(folder, "close")

    os.kill(supervisord_pid(folder), signal.SIGTERM)
    wait_until(lambda: not processes_in(folder))
    log = (folder / "logs" / "supervisord.log").read_text().rpartition("received SIGTERM")[2]
    assert all(f"stopped: {program} (exit status 0)" in log for program in programs), log
    assert log.index("stopped: peer1-peer") < log.index("stopped: peer1-store")
