"""A version 1 board whose four organisations each run the release of their choice."""

import json
import secrets
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import psutil

from bb_mq.deployment.ports import free_ports
from tests.release.released import PRESENT, PROGRAMS
from tests.support import wait_until

PATIENCE_SECONDS = 120


class Organisation:
    """One peer in a folder of its own.

    Its programs are started through a link to an environment. Moving that link is to them what
    upgrading the package in place is.
    """

    def __init__(self, trial, index, install):
        self.index, self.name = index, f"peer{index + 1}"
        self.folder = trial.with_name(self.name)
        self.board = self.folder / "peers" / self.name / "board"
        self._link = trial.with_name(f"{self.name}-environment")
        shutil.copytree(trial, self.folder, ignore=shutil.ignore_patterns("peers"))
        shutil.move(trial / "peers" / self.name, self.folder / "peers" / self.name)
        (port,) = free_ports(1)
        settings = f'version = 1\n[web]\nlisten = "127.0.0.1:{port}"\n[peers.{self.name}]\n'
        (self.folder / "settings.toml").write_text(settings)
        self.switch_to(install)

    def switch_to(self, install):
        self.install = install
        self._link.unlink(missing_ok=True)
        self._link.symlink_to(install.prefix)

    def run(self, *arguments):
        return replace(self.install, prefix=self._link).bb_mq("--dir", self.folder, *arguments)

    def pids(self):
        status = self.install.status(self.folder)
        return status["peers"][self.index]["pids"] | {"web": status["web_pid"]}

    def check_code(self):
        pids = self.pids()
        for worker in ("peer", "publisher", "web"):
            self.install.check_runs(pids[worker])


class MixedFleet:
    """`folder` is the commission's: it has the manifest, a poster's key and an operator's."""

    def __init__(self, root, released, installs):
        self.folder, self._released = root / "commission", released
        released.bb_mq("init", self.folder)
        self.peers = [Organisation(self.folder, *each) for each in enumerate(installs)]
        shutil.rmtree(self.folder / "peers")
        (self.folder / "settings.toml").unlink()

    def running(self, install):
        return [peer for peer in self.peers if peer.install == install]

    def wait_for(self, condition, peers=None):
        """Until these peers' parts of `status --json` all meet the condition. Returns the parts."""

        def met():
            reports = self._released.status(self.folder)["peers"]
            chosen = [reports[peer.index] for peer in peers or self.peers]
            return all(report["up"] and condition(report) for report in chosen) and chosen

        return wait_until(met, PATIENCE_SECONDS)

    def wait_until_level(self, peers=None):
        """Until they hear each other, sign, and have published all that ended. Gives the period."""
        names = {peer.name for peer in peers or self.peers}

        def is_level(report):
            hears_all = names <= {report["name"], *report["hears"]}
            published_all = report["published"] + 1 == report["period"] and not report["lag"]
            return report["state"] == "signing" and hears_all and published_all

        return max(report["period"] for report in self.wait_for(is_level, peers))

    def close(self, install, *options):
        return install.bb_mq("close", "--dir", self.folder, "--timeout", PATIENCE_SECONDS, *options)

    def check_boards(self, receipts, peers=None):
        """The peers hold one board, which has these items, and nobody is accused of anything."""
        peers = peers or self.peers
        newest = max(report["published"] for report in self.wait_for(bool, peers))
        reports = self.wait_for(lambda report: report["published"] == newest, peers)
        assert [report["accused"] for report in reports] == [[]] * len(peers)
        assert len({tuple(_head(peer.board)) for peer in peers}) == 1
        for install, peer in {peer.install: peer for peer in peers}.items():
            # Each release checks what the other wrote.
            checker = self._released if install == PRESENT else PRESENT
            where = ("--dir", self.folder, "--board", peer.board)
            checker.bb_mq("audit", *where)
            checker.bb_mq("verify", "-", *where, input="\n".join(receipts))


@contextmanager
def mixed_fleet(root, released, installs):
    """A running `MixedFleet`, with one peer for each of these four installs."""
    fleet = MixedFleet(root, released, installs)
    try:
        together(lambda peer: peer.run("up"), fleet.peers)
        together(Organisation.check_code, fleet.peers)
        fleet.wait_until_level()
        yield fleet
    finally:
        together(lambda peer: peer.run("down"), fleet.peers)


def together(action, subjects):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(action, subjects))


def votes(count):
    """Votes, as (kind, key, body), on keys that no other test has used."""
    prefix = secrets.token_hex(6)
    return [("vote", f"{prefix}-Å{number}", f"ballot {number}") for number in range(count)]


def post(install, folder, *batches):
    """Post each batch through that install's library. Gives a list of outcomes for each."""
    done = install.python(PROGRAMS / "post.py", folder, input=json.dumps(batches))
    return json.loads(done.stdout)


def receipts_for(install, folder, items):
    (outcomes,) = post(install, folder, items)
    assert [outcome.get("key") for outcome in outcomes] == [key for _, key, _ in items], outcomes
    return [outcome["receipt"] for outcome in outcomes]


class Load:
    """A client of each install posts until the block ends, and fails unless all is receipted."""

    def __init__(self, folder, installs):
        self.receipts = []
        self._folder, self._installs = folder, installs

    def __enter__(self):
        with ExitStack() as stack:
            self._clients = []
            for install in self._installs:
                client = stack.enter_context(install.start(PROGRAMS / "load.py", self._folder))
                stack.callback(client.kill)
                self._clients.append(client)
            self.wait_for_more()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, failure, *_):
        with self._stack:
            if failure is None:
                self.wait_for_more()

    def wait_for_more(self):
        """Until each client has receipts for items that it posts after this call."""
        for client in self._clients:
            if client.poll() is None:
                print(file=client.stdin, flush=True)
            line = client.stdout.readline()
            assert line, client.stderr.read()
            self.receipts += line.split()


@contextmanager
def suspended(pids):
    processes = [psutil.Process(pid) for pid in pids]
    try:
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        yield
    finally:
        for process in processes:
            process.send_signal(signal.SIGCONT)


def _head(board):
    """A checkpoint without its signatures, of which each peer may hold another t."""
    return (board / "checkpoint").read_text(encoding="utf-8").splitlines()[:3]
