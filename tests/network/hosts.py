"""Hosts of a test's own: namespaces that have no link to this machine's network."""

import ctypes
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import wait_until

needs_namespaces = pytest.mark.skipif(
    os.geteuid() != 0 or not all(map(shutil.which, ("ip", "nsenter", "unshare"))),
    reason="network namespaces need root, and ip, nsenter and unshare",
)
_FETCH = """
import http.client, sys
connection = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]), timeout=90)
connection.request("GET", sys.argv[2])
print(connection.getresponse().status)
"""


class Host:
    def __init__(self, pid, command_seconds):
        self.pid, self._seconds = pid, command_seconds
        self._prefix = ["nsenter", f"--target={pid}", "--net", "--mount"]

    def run(self, *command, expect=0):
        command = [*self._prefix, *map(str, command)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=self._seconds)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == expect, done.stderr[-3000:]
        return done

    def ip(self, *commands):
        for command in commands:
            self.run("ip", *command.split())

    def bb_mq(self, folder, *arguments, **options):
        return self.run(sys.executable, "-m", "bb_mq", "--dir", folder, *arguments, **options)

    def status(self, folder):
        return json.loads(self.bb_mq(folder, "status", "--json").stdout)

    def post(self, folder, name, bodies, *options):
        """Each item's status. The command must succeed, as it does if all are receipted."""
        records = [{"id": f"{name}-{number}", "text": body} for number, body in enumerate(bodies)]
        file = folder / f"{name}.jsonl"
        file.write_text("".join(json.dumps(record) + "\n" for record in records))
        done = self.bb_mq(folder, "post", file, "--key-field", "id", *options)
        return [json.loads(line)["status"] for line in done.stdout.splitlines()]

    def http_status(self, port, path):
        return int(self.run(sys.executable, "-c", _FETCH, port, path).stdout)

    @contextmanager
    def running(self, program, *arguments):
        """A program of this folder. It prints a line when it is ready, and ends with its input."""
        command = [*self._prefix, sys.executable, Path(__file__).parent / program, *arguments]
        with _until_input_ends(command) as process:
            assert process.stdout.readline()
            yield process

    def call(self, function, *arguments):
        """Call it on a thread that is on this host's network."""

        def inside():
            with open(f"/proc/{self.pid}/ns/net") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            return function(*arguments)

        with ThreadPoolExecutor(1) as pool:
            return pool.submit(inside).result()


@contextmanager
def new_host(command_seconds=120):
    """It has only loopback, and its mounts are its own. It lasts while a process is in it."""
    with _until_input_ends(["unshare", "--net", "--mount", "sh", "-c", "echo; exec cat"]) as holder:
        if not holder.stdout.readline():
            pytest.skip("this machine does not let us make namespaces")
        host = Host(holder.pid, command_seconds)
        host.ip("link set lo up")
        yield host


def wait_for_peers(host, folder, condition):
    """Until the list of peers that `status` gives on this host meets the condition."""
    wait_until(lambda: condition(host.status(folder)["peers"]), 90)


def all_hear_each_other(peers):
    return all(p["state"] == "signing" and len(p["hears"]) == len(peers) - 1 for p in peers)


def set_hosts(folder, hosts):
    """Put each peer at a host in `addresses.json`. The ports stay."""
    path = folder / "addresses.json"
    addresses = json.loads(path.read_text())
    for ends, host in zip(addresses["peers"].values(), hosts, strict=True):
        ends.update({role: end.replace("127.0.0.1", host) for role, end in ends.items()})
    path.write_text(json.dumps(addresses))


def commission_of(folder, to):
    """A folder that posts and gives orders, and runs no peer."""
    to.mkdir()
    for name in ("manifest.json", "addresses.json", "poster.key", "operator.key"):
        shutil.copy(folder / name, to)
    return to


def _until_input_ends(command):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), **pipes)
