"""A package with a validator, rules that name it, and a pool on a host of its own."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from bb_mq import Item

RULES = """
[kinds]
vote = []
note = []

[admit.vote]
validator = { name = "moody", parameters = "word.txt" }
"""


def install(folder):
    """Returns the folder to put on the path."""
    (info := folder / "site" / "moody-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: moody\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[bb_mq.validators]\nmoody = moody:Moody\n")
    shutil.copy(Path(__file__).with_name("plugin.py"), info.parent / "moody.py")
    (folder / "word.txt").write_text("yes\n")
    (folder / "rules.toml").write_text(RULES)
    return info.parent


def vote(key, body=b"yes"):
    return Item(kind="vote", key=key, body=body)


def configure(folder, lines):
    """Set the only peer's settings."""
    path = folder / "settings.toml"
    before, table, _ = path.read_text().partition("[peers.peer1]\n")
    path.write_text(before + table + lines + "\n")


@contextmanager
def running(*module, **environment):
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, module)],
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
    )
    try:
        yield process
    finally:
        process.terminate()
        process.wait()
