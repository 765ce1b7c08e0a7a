"""`python -m tests.release.freeze FOLDER` makes a deployment for later releases to open.

    retired/     the first manifest's one peer, which has handed the board over
    fleet/       its four successors, with a longer roll, and an open period with receipted items
    authors/     the key files of the voters and of the clerk

Beside them are every receipt, both manifests, the first checkpoint and a key proof. The keys are
public, and so good for tests only.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from bb_mq import Author
from bb_mq.deployment.create import create
from bb_mq.inputs.rules.reading import read_rules
from bb_mq.supervision.supervise import down, up
from tests.fleets import Fleet, running_fleet
from tests.support import wait_until

VOTERS = ["A-1", "A-2", "A-3", "A-4", "A-5", "A-6"]
RULES = """
[kinds]
pod = ["pod"]
vote = ["audit"]
audit = []
cancel = []

[admit.vote]
max_bytes = 1000
authors = "voters.csv"
counts = "latest"
after = "pod"
validator = { name = "json-schema", parameters = "ballot.json" }

[admit.audit]
authors = "clerks.csv"

[admit.cancel]
authors = "clerks.csv"
"""
SCHEMA = {"type": "object", "required": ["ballot"], "properties": {"ballot": {"type": "string"}}}
NOT_KEPT = shutil.ignore_patterns("logs", "run", "evidence", "index", "roll-index")


def records(pairs, ballot="sealed"):
    lines = (json.dumps({"kind": kind, "key": key, "ballot": ballot}) for kind, key in pairs)
    return "".join(line + "\n" for line in lines)


def post(fleet, text, *options, expect=0):
    fields = ("--kind-field", "kind", "--key-field", "key")
    return fleet.run("post", "-", *fields, *options, input=text, expect=expect).stdout


def make_authors(folder):
    """Returns their public keys by name. They take turns at the two schemes."""
    folder.mkdir(parents=True)
    public_keys = {}
    for number, name in enumerate([*VOTERS, "clerk"]):
        author = Author.generate(("ed25519", "p256")[number % 2])
        author.save(folder / f"{name}.key")
        public_keys[name] = author.public_key
    return public_keys


def write_rules(folder, public_keys, voters):
    rows = "".join(f"{public_keys[voter]},{voter}\n" for voter in voters)
    (folder / "voters.csv").write_text("public_key,key\n" + rows)
    (folder / "clerks.csv").write_text(f"public_key\n{public_keys['clerk']}\n")
    (folder / "ballot.json").write_text(json.dumps(SCHEMA))
    (folder / "rules.toml").write_text(RULES)
    return folder / "rules.toml"


def make_successor(old, rules, scratch):
    new = create(
        scratch / "next",
        rules=read_rules(rules, scratch / "pinned"),
        pinned=scratch / "pinned",
        origin=old.manifest.origin,
        predecessor=old.deployment.current(),
    )
    for name in ("access.json", "poster.key", "operator.key"):
        shutil.copy(old.folder / name, new.folder)
    return Fleet(new.folder)


def close(fleet):
    """Returns the checkpoint, once every peer has its times."""
    checkpoint = fleet.run("close").stdout
    period = max(peer["published"] for peer in fleet.status()["peers"])
    times = [peer.board / f"times/{period}" for peer in fleet.deployment.peers]
    wait_until(lambda: all(path.exists() for path in times))
    return checkpoint


def freeze(target, scratch):
    public_keys = make_authors(target / "authors")

    def sign(fleet, author, kinds, key, counter=1):
        text = records([(kind, key) for kind in kinds], f"sealed {counter}")
        key_file = target / f"authors/{author}.key"
        receipts = post(fleet, text, "--author-key", key_file, "--counter", counter)
        with (target / "receipts.jsonl").open("a", encoding="utf-8") as file:
            file.write(receipts)

    with running_fleet(scratch, 1, rules=write_rules(scratch, public_keys, VOTERS[:3])) as old:
        old.run("token", "new", "kiosk", "--kinds", "pod")
        for voter in VOTERS[:3]:
            sign(old, voter, ["pod", "vote"], voter)
        (target / "period-1.checkpoint").write_text(close(old), encoding="utf-8")

        new = make_successor(old, write_rules(scratch, public_keys, VOTERS), scratch)
        try:
            up(new.deployment)
            old.run("handover", "approve", new.folder / "manifest.json")
            old.run("handover", "start", new.folder / "manifest.json")
            sign(old, "A-2", ["vote"], "A-2", counter=2)  # so the old folder notes its successor
            sign(new, "A-4", ["pod", "vote"], "A-4")
            close(new)
            new.run("lookup", "A-2", "--proof", target / "proof.json")
            wait_until(lambda: "erased" in old.run("status").stdout)

            sign(new, "A-1", ["vote"], "A-1", counter=3)
            sign(new, "clerk", ["cancel"], "A-3")
            sign(new, "A-5", ["pod", "vote"], "A-5")
            # Small bodies spend their first seconds in the store.
            wait_until(lambda: all(any(peer.bodies.glob("*")) for peer in new.deployment.peers))
        finally:
            down(new.deployment)
    for fleet, name, manifest in ((old, "retired", "first"), (new, "fleet", "latest")):
        shutil.copytree(fleet.folder, target / name, ignore=NOT_KEPT)
        shutil.copy(fleet.folder / "manifest.json", target / f"{manifest}-manifest.json")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        freeze(Path(sys.argv[1]).resolve(), Path(scratch))
