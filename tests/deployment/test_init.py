import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from bb_mq.deployment import Deployment, ports
from bb_mq.deployment.addresses import Endpoint
from bb_mq.deployment.create import create, create_organisation
from bb_mq.errors import InputError
from tests.deployment.support import cli
from tests.support import Dealer

ADDRESSES = [Endpoint(f"192.0.2.{i}", 7101).with_next_port() for i in range(1, 5)]


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("peers", "threshold"), [(1, 1), (2, 2), (4, 3), (7, 5), (16, 11)])
def test_init_makes_any_size_with_the_least_safe_threshold(tmp_path, peers, threshold):
    done = cli(".", "init", tmp_path, "--peers", peers, "--origin", "vote.example/1")
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["origin"], manifest["threshold"]) == ("vote.example/1", threshold)
    deployment = Deployment.open(tmp_path)
    assert [peer.index for peer in deployment.peers] == list(range(peers))
    assert len({peer.keys().share_secret for peer in deployment.peers}) == peers
    assert all(peer.new_store_permit.exists() for peer in deployment.peers)
    assert deployment.access().posters[0].sign_key == deployment.poster_keys().sign_key
    assert deployment.access().operators[0].link_key == deployment.operator_keys().link_key
    assert ("one failure stops" in done.stderr) == (peers == threshold)
    assert not deployment.throwaway


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--peers", 6, "--threshold", 4], "not more than two thirds"),
        (["--threshold", 0], "not more than two thirds"),
        (["--threshold", 5], "more than the 4 peers"),
        (["--peers", 0], "1 to 16"),
        (["--peers", 17], "1 to 16"),
        (["--period", "soon"], "'soon'"),
        (["--origin", "a b"], "origin"),
        (["--origin", ""], "origin"),
        (["--rules", "missing.toml"], "missing.toml"),
    ],
)
def test_init_refuses_with_the_cause_and_makes_nothing(tmp_path, options, cause):
    assert cause in cli(".", "init", tmp_path / "new", *options, expect=2).stderr
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("period", "warned"), [("30s", True), ("1h", False), ("20:00 Europe/Oslo", False)]
)
def test_init_warns_of_short_periods(tmp_path, period, warned):
    assert ("proof grows" in cli(".", "init", tmp_path, "--period", period).stderr) == warned
    assert Deployment.open(tmp_path).schedule is not None


def test_init_never_overwrites(tmp_path):
    create(tmp_path / "fleet")
    (tmp_path / "notes").write_text("mine")
    before = files(tmp_path)
    for target in (tmp_path / "fleet", tmp_path, tmp_path / "notes"):
        assert "never overwrites" in cli(".", "init", target, expect=2).stderr
    assert files(tmp_path) == before


def test_secrets_are_the_owners_alone_whatever_the_umask_and_no_file_holds_the_path(tmp_path):
    previous = os.umask(0)
    try:
        deployment = create(tmp_path / "fleet")
    finally:
        os.umask(previous)
    stored = files(deployment.folder)
    readable = {path.name for path in stored if path.stat().st_mode & 0o077}
    assert readable == {"manifest.json", "addresses.json"}
    assert not any(path.stat().st_mode & 0o022 for path in tmp_path.rglob("*"))
    for private in (deployment.run, deployment.logs, deployment.peers[0].store_folder):
        assert private.stat().st_mode & 0o077 == 0
    assert not any(tmp_path.name.encode() in data for data in stored.values())


def test_ports_avoid_the_ephemeral_range(monkeypatch):
    for ephemeral in (range(32768, 61000), range(1024, 40000), range(9000, 65536)):
        monkeypatch.setattr(ports, "_ephemeral_ports", lambda chosen=ephemeral: chosen)
        assert not any(port in ephemeral for port in ports.free_ports(9, reserve=False))


@pytest.mark.skipif(sys.platform != "linux", reason="relies on how Linux binds a lingering port")
def test_inits_at_the_same_moment_share_no_port_even_in_a_narrow_range(monkeypatch):
    monkeypatch.setattr(ports, "_ephemeral_ports", lambda: range(1024, 65536))
    first = ports.free_ports(1, reserve=False)[0]
    monkeypatch.setattr(ports, "_USUAL", range(first, first + 300))
    with ThreadPoolExecutor(4) as pool:
        chosen = [port for block in pool.map(ports.free_ports, [5] * 16) for port in block]
    assert len(set(chosen)) == len(chosen)
    socket.create_server(("127.0.0.1", chosen[0])).close()


@pytest.mark.parametrize("crash_at", range(1, 9))
def test_an_organisation_is_completed_after_a_crash_at_any_rename(tmp_path, monkeypatch, crash_at):
    dealer, rename, renames = Dealer(), Path.rename, []

    def crashing(path, target):
        renames.append(path)
        if len(renames) == crash_at:
            raise KeyboardInterrupt
        return rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", crashing)
        create_organisation(tmp_path, dealer.manifest, dealer.keys[2], ADDRESSES)
    assert not (tmp_path / "manifest.json").exists()
    (peer,) = create_organisation(tmp_path, dealer.manifest, dealer.keys[2], ADDRESSES).peers
    assert (peer.name, peer.keys()) == ("peer3", dealer.keys[2])
    assert peer.new_store_permit.exists()
    assert not list(tmp_path.glob(".*"))


def test_a_finished_organisation_gets_no_second_permit_and_no_other_keys(tmp_path):
    dealer = Dealer()
    deployment = create_organisation(tmp_path, dealer.manifest, dealer.keys[0], ADDRESSES)
    assert deployment.web.poster_key is None
    assert deployment.peers[0].bind == ("tcp://0.0.0.0:7101", "tcp://0.0.0.0:7102")
    deployment.peers[0].new_store_permit.unlink()
    before = files(tmp_path)
    create_organisation(tmp_path, dealer.manifest, dealer.keys[0], ADDRESSES)
    other = Dealer(seed=1)
    with pytest.raises(InputError, match="another deployment"):
        create_organisation(tmp_path, other.manifest, other.keys[0], ADDRESSES)
    assert files(tmp_path) == before


def test_opening_a_deployment_imports_neither_zeromq_nor_redis(tmp_path):
    create(tmp_path, peers=1)
    code = (
        "import sys; from bb_mq.deployment import Deployment; Deployment.open(sys.argv[1]).peers;"
        "print({'zmq', 'redis'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True) == "set()\n"
