"""A board with three manifests: no roll, then a roll, then one that gives a key to another author.

Its rules say that a `ballot` needs a `pod` only from the second manifest on.
"""

import shutil

from bb_mq import Author, Item, Manifest
from bb_mq.board import layout
from bb_mq.formats.item import Entry
from bb_mq.inputs.rules.reading import read_rules
from tests.board.build import publish, vote
from tests.support import Dealer

KINDS = '[kinds]\npod = ["pod"]\nballot = ["ballot"]\nvote = []\ncancel = []\n'
ADMIT = """
[admit.vote]
authors = "voters.csv"
counts = "latest"

[admit.ballot]
after = "pod"
"""
ANN, BOB, CAT, DAN, NEW_BOB = (Author("ed25519", bytes([n]) * 32) for n in range(1, 6))
HANDED_AT = 1_800_000_000


class HandedOver:
    """Four peers have periods 1 and 2, seven have 3 and 4, and four others have 5.

    `at[p]` is the board as period p left it, and `files` are all the manifests that a reader may
    hold: the first, the second while pending and after, and the third likewise.
    """

    def __init__(self, root):
        self.root, self.board, self.at = root, root / "board", {}
        first = self.first = Dealer(rules=self._rules(KINDS))
        self.election = first.manifest
        roll = {"A": ANN, "B": BOB, "C": CAT, "D": DAN}
        second = self.second = first.successor(7, self._rules(KINDS + ADMIT, roll))
        trusted = [first.manifest, second.manifest]
        # The first looks like an envelope with a high counter, and the second is none.
        self.unsigned = [self.signed(ANN, "A", 99), vote("D")]
        self._publish(first, [*self.unsigned, vote("P", kind="pod"), vote("Q", kind="ballot")])
        self._publish(first, [], successor=second, at=HANDED_AT)
        self.by_ann, self.by_bob = self.signed(ANN, "A", 1), self.signed(BOB, "B", 7)
        self.by_cat = self.signed(CAT, "C", 5)
        self._publish(second, [self.by_ann, self.by_bob, self.by_cat, vote("P", kind="ballot")])
        third = self.third = second.successor(4, self._rules(KINDS + ADMIT, roll | {"B": NEW_BOB}))
        trusted += [second.manifest, third.manifest]
        self._publish(second, [], successor=third)
        self.by_new_bob = self.signed(NEW_BOB, "B", 1)
        self._publish(third, [self.by_new_bob, self.signed(CAT, "C", 2)])
        self.files = [root / f"trusted-{number}.json" for number in range(5)]
        for file, manifest in zip(self.files, [*trusted, third.manifest], strict=True):
            file.write_bytes(manifest.encode())
        self.trusted = list(map(Manifest.load, self.files))

    def signed(self, author, key, counter, payload=b"sealed"):
        return author.sign(self.election, Item(kind="vote", key=key, body=payload), counter)

    def receipt(self, dealer, period, item):
        return dealer.receipts(period, [Entry.of(item).encode()])[0]

    def forged(self, folder):
        """A longer log, which the first peers have signed as if they had never handed over."""
        shutil.copytree(self.at[1], folder)
        publish(self.first, folder, [vote(f"F-{number}") for number in range(50)])
        return folder

    def _rules(self, text, roll=None):
        rows = "".join(f"{author.public_key},{key}\n" for key, author in (roll or {}).items())
        (self.root / "voters.csv").write_text(f"public_key,key\n{rows}")
        (self.root / "rules.toml").write_text(text)
        return read_rules(self.root / "rules.toml", self.root)

    def _publish(self, dealer, items, **options):
        publish(dealer, self.board, items, **options)
        for name in dealer.manifest.rules.pins:
            (self.board / layout.PINNED).mkdir(exist_ok=True)
            shutil.copy(self.root / name, self.board / layout.pinned_path(name))
        period = len(self.at) + 1
        self.at[period] = shutil.copytree(self.board, self.root / f"at-{period}")
