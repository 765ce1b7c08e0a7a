"""The command in-process, the manual's blocks, and small edits to a deployment."""

import json
import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

from click.testing import CliRunner

from bb_mq import Item
from bb_mq.cli import main
from bb_mq.deployment import Deployment
from tests.support import ROOT, wait_until

MANUAL = (ROOT / "docs" / "operating.md").read_text()
BLOCKS = {
    name: textwrap.dedent(text)
    for name, text in re.findall(r"<!-- block: (\S+) -->\n *```\w+\n(.*?) *```", MANUAL, re.S)
}


def cli(folder, *args, expect=0):
    environment = {"BB_MQ_DIR": str(folder)}
    done = CliRunner().invoke(
        main, list(map(str, args)), env=environment, color=True, catch_exceptions=False
    )
    assert done.exit_code == expect, done.output
    return done


def follow(block, *homes, expect=0, prefix=lambda home: ()):
    """Run a block of the manual in a shell, at once in each home. Returns what each printed."""
    script = f'set -e\nrun() {{ {shlex.quote(sys.executable)} -m bb_mq "$@"; }}\nalias bb-mq=run\n'
    shells = [
        subprocess.Popen(
            [*prefix(home), "sh", "-c", script + BLOCKS[block]],
            cwd=home,
            env=os.environ | {"BB_MQ_DIR": "board"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for home in homes
    ]
    outputs = [shell.communicate(timeout=200)[0] for shell in shells]
    assert [shell.returncode for shell in shells] == [expect] * len(homes), outputs
    assert not any("Traceback" in output for output in outputs), outputs
    return outputs


def status(folder, timeout=2):
    return json.loads(cli(folder, "status", "--json", "--timeout", timeout).stdout)


def wait_until_all_sign(folder):
    wait_until(lambda: all(p["state"] == "signing" for p in status(folder, 0.5)["peers"]))


def vote(key, body=b"ballot", kind="vote"):
    return Item(kind=kind, key=key, body=body)


def published_keys(folder):
    """Every key on each local peer's copy of the board, which must pass an audit and agree."""
    copies = []
    for peer in Deployment.open(folder).peers:
        cli(folder, "audit", "--board", peer.board)
        lines = cli(folder, "export", "--board", peer.board).stdout.splitlines()
        copies.append(sorted(json.loads(line)["key"] for line in lines))
    assert all(copy == copies[0] for copy in copies)
    return copies[0]


def wait_until_published(folder, period):
    for peer in Deployment.open(folder).peers:
        wait_until(lambda peer=peer: has_published(peer.board, period))


def has_published(board, period):
    own = board / "checkpoints" / str(period)
    newest = board / "checkpoint"
    if not own.exists() or not newest.exists():
        return False
    return int(newest.read_text().split("\n")[1]) >= int(own.read_text().split("\n")[1])


def edit_settings(folder, old, new):
    path = folder / "settings.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def set_for_peer(folder, name, lines):
    edit_settings(folder, f"[peers.{name}]\n", f"[peers.{name}]\n{lines}\n")


def processes_in(folder):
    """The pids of all live processes whose working folder is in `folder`. Linux only."""
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        try:
            if link.readlink().is_relative_to(folder.resolve()):
                found.append(int(link.parent.name))
        except OSError:
            continue
    return found
