"""`python -m tests.release.freeze FOLDER` makes a deployment for later releases to open.

It has a published period, an open one with receipted items, and every receipt. Its keys are
public, and so good for tests only.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from tests.fleets import running_fleet

PERIODS = [
    [("vote", "A-1"), ("vote", "A-2"), ("audit", "Å-3"), ("file", "notice")],
    [("vote", "A-4"), ("vote", "A-5"), ("cancel", "A-2")],
]


def records(pairs, ballot="sealed"):
    lines = (json.dumps({"kind": kind, "key": key, "ballot": ballot}) for kind, key in pairs)
    return "".join(line + "\n" for line in lines)


def post(fleet, text, expect=0):
    fields = ("--kind-field", "kind", "--key-field", "key")
    return fleet.run("post", "-", *fields, input=text, expect=expect).stdout


def freeze(target):
    with tempfile.TemporaryDirectory() as scratch:
        with running_fleet(Path(scratch)) as fleet:
            receipts = post(fleet, records(PERIODS[0]))
            checkpoint = fleet.run("close").stdout
            fleet.run("lookup", "A-2", "--proof", Path(scratch, "proof.json"))
            receipts += post(fleet, records(PERIODS[1]))
        passing = shutil.ignore_patterns("logs", "run", "evidence")
        shutil.copytree(fleet.folder, target / "fleet", ignore=passing)
        shutil.copy(Path(scratch, "proof.json"), target)
    (target / "receipts.jsonl").write_text(receipts, encoding="utf-8")
    (target / "period-1.checkpoint").write_text(checkpoint, encoding="utf-8")


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
