"""Four organisations on network namespaces of their own, cut apart with nftables."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.deployment.consortium import consortium
from tests.deployment.support import BLOCKS, cli, follow, published_keys, wait_until_published
from tests.support import wait_until

pytestmark = [
    pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root"),
    pytest.mark.skipif(
        not (shutil.which("ip") and shutil.which("nft")), reason="ip or nft is not installed"
    ),
]
PEERS = {"north": "192.0.2.1", "east": "192.0.2.2", "south": "192.0.2.3", "west": "192.0.2.4"}
HOSTS = PEERS | {"commission": "192.0.2.65"}


def namespace(host):
    return f"bb-mq-{os.getpid()}-{host}"


def inside(host):
    return ["ip", "netns", "exec", namespace(host)]


def ip(host, command):
    subprocess.run(["ip", "-n", namespace(host), *command.split()], check=True)


def nft(host, rules):
    subprocess.run([*inside(host), "nft", "-f", "-"], input=rules, text=True, check=True)


@pytest.fixture
def network():
    """Hosts on one switch, which has no link to this machine's own network."""
    with ExitStack() as stack:
        for host in ["switch", *HOSTS]:
            made = subprocess.run(["ip", "netns", "add", namespace(host)], capture_output=True)
            if made.returncode:
                pytest.skip(f"cannot make a network namespace: {made.stderr.decode().strip()}")
            stack.callback(subprocess.run, ["ip", "netns", "delete", namespace(host)])
        ip("switch", "link add br0 up type bridge")
        for host, address in HOSTS.items():
            ip("switch", f"link add {host} type veth peer name eth0 netns {namespace(host)}")
            ip("switch", f"link set {host} master br0 up")
            ip(host, f"address add {address}/24 dev eth0")
            ip(host, "link set eth0 up")
            ip(host, "link set lo up")
        for host in PEERS:
            nft(host, BLOCKS["firewall"])
        yield


def partition(*cut_off):
    """Drop, silently and both ways, all between these hosts and the rest. None heals."""
    for host in HOSTS:
        rules = "add table ip cut\ndelete table ip cut\n"
        if far := [HOSTS[other] for other in HOSTS if (other in cut_off) != (host in cut_off)]:
            rules += (
                "table ip cut { chain input { type filter hook input priority -10; "
                f"ip saddr {{ {', '.join(far)} }} drop; }}; }}\n"
            )
        nft(host, rules)


@pytest.mark.long
def test_nothing_receipted_is_lost_and_every_period_is_published_after_healing(network, tmp_path):
    def run(*args, expect=0):
        command = [*inside("commission"), sys.executable, "-m", "bb_mq", *map(str, args)]
        done = subprocess.run(command, cwd=commission / "board", capture_output=True, text=True)
        assert done.returncode == expect, done.stderr
        return done.stdout

    def post(name, *options, expect=0):
        batch = [f"{name}-{number}" for number in range(50)]
        (tmp_path / name).write_text("".join(json.dumps({"id": key}) + "\n" for key in batch))
        keys.update(batch)
        return run("post", tmp_path / name, "--key-field", "id", *options, expect=expect)

    def peers():
        return json.loads(run("status", "--json", "--timeout", 1))["peers"]

    keys = set()
    addresses = [f"{address}:7101" for address in PEERS.values()]
    with consortium(tmp_path, addresses) as (commission, homes):
        follow("start", *homes, prefix=lambda home: inside(home.name))
        wait_until(lambda: all(peer["state"] == "signing" for peer in peers()))
        receipts = post("whole")

        partition("west")
        receipts += post("one-cut-off")
        run("close")
        assert not (homes[3] / "board/peers/west/board/checkpoint").exists()
        receipts += post("still-cut-off")

        partition("south", "west")
        unknown = post("split", "--timeout", 1, expect=3)
        assert {json.loads(line)["status"] for line in unknown.splitlines()} == {"unknown"}
        run("close", "--timeout", 1, expect=3)
        assert [peer["published"] for peer in peers()] == [1, 1, None, None]

        partition()
        receipts += post("split")
        run("close")
        last = max(json.loads(line)["period"] for line in receipts.splitlines())
        (tmp_path / "receipts").write_text(receipts)
        for home in homes:
            folder = home / "board"
            for period in range(1, last + 1):
                wait_until_published(folder, period)
            assert published_keys(folder) == sorted(keys)
            board = folder / "peers" / home.name / "board"
            cli(folder, "verify", tmp_path / "receipts", "--board", board)
