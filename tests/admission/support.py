"""A rules file with rolls, and its authors."""

from bb_mq import Author, Item
from bb_mq.inputs.rules.reading import read_rules

RULES = """
[kinds]
pod = ["pod"]
vote = []
ballot = ["ballot"]
cancel = []
file = []

[admit.vote]
max_bytes = 70_000
authors = "voters.csv"
counts = "latest"

[admit.ballot]
authors = "voters.csv"
after = "pod"

[admit.cancel]
authors = "commission.csv"
"""
VOTERS = {f"V-{n}": Author("p256" if n % 2 else "ed25519", bytes([n]) * 32) for n in range(1, 41)}
CLERK, STRANGER = Author("ed25519", b"c" * 32), Author("ed25519", b"s" * 32)


def write_rules(folder, text=RULES):
    rows = "".join(f"{author.public_key},{key},Ann\n" for key, author in VOTERS.items())
    (folder / "voters.csv").write_text(f"public_key,key,name\n{rows}")
    (folder / "commission.csv").write_text(f"public_key\n{CLERK.public_key}\n")
    (folder / "rules.toml").write_text(text)
    return folder / "rules.toml"


def rules_in(folder, text=RULES):
    """Their pinned files are in `folder` too."""
    return read_rules(write_rules(folder, text), folder)


def signed(manifest, key, body=b"sealed", *, kind="vote", by=None, counter=1, after=None):
    item = Item(kind=kind, key=key, body=body, after=after)
    return (by or VOTERS[key]).sign(manifest, item, counter)
