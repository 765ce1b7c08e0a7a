"""Four etcd members on loopback, with fsync on."""

import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import uvloop

from bb_mq.errors import Invalid
from bb_mq.formats.files import sync_folder
from bb_mq.load.drivers import Post
from bb_mq.load.run import RECEIPTED, UNKNOWN, Run
from benchmarks.etcd.client import EtcdClient, connect, count_keys, is_leader
from benchmarks.processes import settle, wait_for
from benchmarks.trial import Figures

MEMBERS = 4
# None of these weakens durability. They lift limits that would hold etcd below its best.
_SETTINGS = [
    "--max-txn-ops=8192",
    f"--max-request-bytes={10 << 20}",
    f"--quota-backend-bytes={8 << 30}",
    "--logger=zap",
    "--log-level=error",
]


class Cluster:
    def __init__(self, addresses: list[str], pids: list[int]) -> None:
        self._addresses = addresses
        self._pids = pids

    def leader(self) -> str:
        return wait_for("an etcd leader", lambda: next(filter(is_leader, self._addresses), None))

    def measure_posts(self, run: Run, drive: Callable[[Run, Post], Awaitable[None]]) -> Figures:
        return self.measure(run, lambda run, client: drive(run, client.post))

    def measure(self, run: Run, drive: Callable[[Run, EtcdClient], Awaitable[None]]) -> Figures:
        """Drive one run at the leader, and check that the store grew by what it acknowledged."""
        leader = self.leader()
        before = count_keys(leader)

        async def connected() -> None:
            async with connect(leader) as client:
                await drive(run, client)

        uvloop.run(connected())
        grown, acknowledged = count_keys(leader) - before, run.outcomes.count(RECEIPTED)
        if not acknowledged <= grown <= acknowledged + run.outcomes.count(UNKNOWN):
            raise Invalid(f"etcd acknowledged {acknowledged} keys and gained {grown}")
        settle(self._pids)
        return run.figures()


def etcd_version() -> str | None:
    """None where etcd is not installed."""
    if not shutil.which("etcd"):
        return None
    done = subprocess.run(["etcd", "--version"], capture_output=True, text=True, check=True)
    return done.stdout.splitlines()[0].split()[-1]


@contextmanager
def running_cluster(scratch: Path) -> Iterator[Cluster | None]:
    """A fresh cluster, or None where etcd is not installed."""
    if not shutil.which("etcd"):
        yield None
        return
    addresses = _free_addresses(2 * MEMBERS)
    clients, peers = addresses[:MEMBERS], addresses[MEMBERS:]
    members = ",".join(f"m{i}=http://{peer}" for i, peer in enumerate(peers))
    environment = {k: v for k, v in os.environ.items() if not k.startswith("ETCD_")}
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=scratch, prefix="etcd-"))
        log = stack.enter_context((scratch / "etcd.log").open("ab"))
        pids = []
        for i, (client, peer) in enumerate(zip(clients, peers, strict=True)):
            command = [
                "etcd",
                f"--name=m{i}",
                f"--data-dir={folder}/m{i}",
                f"--listen-client-urls=http://{client}",
                f"--advertise-client-urls=http://{client}",
                f"--listen-peer-urls=http://{peer}",
                f"--initial-advertise-peer-urls=http://{peer}",
                f"--initial-cluster={members}",
                *_SETTINGS,
            ]
            member = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
            stack.callback(member.wait)
            stack.callback(member.kill)
            pids.append(member.pid)
        cluster = Cluster(clients, pids)
        cluster.leader()
        yield cluster
    sync_folder(scratch)  # so that the next run does not pay for the deletions


def _free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in held]
