"""Four organisations and a commission, on hosts that reach each other through a slow router."""

import json
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import pytest

from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from tests.network.hosts import commission_of, new_host, set_hosts
from tests.support import bb_mq

ADDRESSES = [f"192.0.2.{number}" for number in range(1, 6)]


class Site:
    def __init__(self, host, folder):
        self.host, self.folder, self.deployment = host, folder, Deployment.open(folder)

    def run(self, *arguments, **options):
        return self.host.bb_mq(self.folder, *arguments, **options)

    def post(self, name, bodies, *options):
        return self.host.post(self.folder, name, bodies, *options)

    def status(self):
        return self.host.status(self.folder)

    @property
    def peer(self):
        return self.deployment.peers[0]

    def log(self):
        text = (self.deployment.logs / f"{self.peer.name}-peer.log").read_text()
        return [json.loads(line) for line in text.split("\n")[:-1]]


class Sites:
    def __init__(self, sites, router):
        *self.peers, self.commission = sites
        self._router = router

    def set_links(self, round_trip_seconds, loss_each_way):
        os.write(self._router.stdin.fileno(), b"%f %f\n" % (round_trip_seconds / 2, loss_each_way))
        assert self._router.stdout.readline()


def together(*jobs):
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result() for future in [pool.submit(job) for job in jobs]]


@contextmanager
def running_sites(root):
    """The links are fast to begin with."""
    if not os.access("/dev/net/tun", os.R_OK | os.W_OK):
        pytest.skip("the slow router needs /dev/net/tun")
    whole = create(root / "whole").folder
    set_hosts(whole, ADDRESSES[:4])
    folders = [_split_off(whole, f"peer{number}") for number in range(1, 5)]
    folders.append(commission_of(whole, root / "commission"))
    with ExitStack() as stack:
        middle, *hosts = (stack.enter_context(new_host(240)) for _ in range(len(folders) + 1))
        router = stack.enter_context(middle.running("slow_router.py", *ADDRESSES))
        for number, (host, address) in enumerate(zip(hosts, ADDRESSES, strict=True)):
            middle.ip(f"link set tun{number} netns {host.pid}")
            host.ip(
                f"address add {address} dev tun{number}",
                f"link set tun{number} up",
                # CUBIC is most systems' default. Under loss it is far slower than BBR.
                f"route add 192.0.2.0/24 dev tun{number} congctl {_congestion_control()}",
            )
        sites = Sites(map(Site, hosts, folders, strict=True), router)
        stack.callback(together, *(partial(bb_mq, "down", "--dir", each) for each in folders[:4]))
        together(*(partial(site.run, "up") for site in sites.peers))
        yield sites


def _congestion_control():
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    return "cubic" if "cubic" in available else "reno"


def _split_off(whole, name):
    """A folder that runs only this one of a trial fleet's peers."""
    folder = Path(shutil.copytree(whole, whole.with_name(name)))
    settings = folder / "settings.toml"
    shared = re.sub(r"(?m)^\[peers\..*\]$", "", settings.read_text())
    settings.write_text(f"{shared}\n[peers.{name}]\n")
    return folder
