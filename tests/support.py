"""What tests in several folders need: public data, a dealt board, the command, and waiting."""

import random
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import pytest

from bb_mq.crypto import bls, merkle
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Lineage, Manifest, Member, default_threshold
from bb_mq.formats.receipt import Receipt, SignedBatch, hints_of, receipt_message
from bb_mq.formats.rules import DEFAULT_RULES
from bb_mq.formats.times import SignedTime, Times, time_message
from bb_mq.inputs.rules.reading import read_rules
from bb_mq.protocol.wire.messages import Signed, encode
from bb_mq.protocol.wire.statements import statement_message

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="no public test data in ../shared/data")


class Dealer:
    """A board whose keys are all in one hand, for tests that need signatures but no fleet."""

    def __init__(self, peers=4, threshold=None, rules=DEFAULT_RULES, seed=0, origin="test.example"):
        rng = random.Random(seed)
        threshold = threshold or default_threshold(peers)
        polynomial = [rng.randrange(1, bls.ORDER) for _ in range(threshold)]
        self.secret = polynomial[0]
        self.keys = [
            Keys(rng.randbytes(32), rng.randbytes(32), bls.share_of(polynomial, i))
            for i in range(peers)
        ]
        members = tuple(
            Member(f"peer{i + 1}", k.sign_key, bls.public_key(k.share_secret), k.link_key)
            for i, k in enumerate(self.keys)
        )
        self.manifest = Manifest(origin, threshold, bls.public_key(self.secret), members, rules)

    def successor(self, peers=4, rules=None, seed=None):
        """The next dealer. `publish(..., successor=it)` hands the board to it."""
        present = self.manifest
        seed = present.board_id if seed is None else seed
        dealer = Dealer(peers, None, rules or present.rules, seed, present.origin)
        succeeds = Lineage(present.board_id, present.election_id)
        dealer.manifest = replace(dealer.manifest, succeeds=succeeds).after(present)
        return dealer

    def checkpoint(self, head):
        manifest = self.manifest
        signers = enumerate(self.keys[: manifest.threshold])
        signatures = {i: keys.sign(head.text(manifest)) for i, keys in signers}
        group = bls.sign(self.secret, head.group_message(manifest))
        return Checkpoint.assemble(manifest, head, signatures, group)

    def times(self, head, *by_peer):
        """The first peers' times for this head."""
        signed = {
            i: SignedTime(time, self.keys[i].sign(time_message(self.manifest, head, time)))
            for i, time in enumerate(by_peer)
        }
        return Times.assemble(self.manifest, head, signed)

    def receipts(self, period, entries):
        """Receipts for these encoded entries, as one batch."""
        tree = merkle.Tree(merkle.leaf_hashes(entries))
        message = receipt_message(self.manifest, period, len(entries), tree.root)
        hint = hints_of(self.manifest)
        batch = SignedBatch(hint, period, len(entries), bls.sign(self.secret, message), tree.path)
        return [Receipt(entry, i, batch) for i, entry in enumerate(entries)]


def load_rules(path):
    with tempfile.TemporaryDirectory() as pinned:
        return read_rules(path, Path(pinned))


def signed_as(manifest, index, keys, body):
    """A statement that this peer's worker knows nothing of."""
    payload = encode(body)
    message = statement_message(manifest, index, 0, sha256(payload).digest())
    return Signed(index, 0, payload, keys.sign(message))


def bb_mq(*args, expect=0, **options):
    """Run the real command. It must end with status `expect` (None: any), and no traceback."""
    options.setdefault("timeout", 180)
    command = [sys.executable, "-m", "bb_mq", *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert expect is None or done.returncode == expect, (done.returncode, done.stderr[-3000:])
    return done


def wait_until(condition, seconds=60):
    """Return the first true value of `condition()`. A costly one is tried less often."""
    deadline = (tried_at := time.monotonic()) + seconds
    while not (value := condition()):
        now = time.monotonic()
        assert now < deadline, f"still false after {seconds} s: {condition}"
        time.sleep(min(max(now - tried_at, 0.05), 1))
        tried_at = time.monotonic()
    return value
