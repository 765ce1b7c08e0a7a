"""What is posted to a board with admission rules. No relay here checks an item before it posts."""

from collections import Counter
from hashlib import sha256

from bb_mq.crypto import merkle
from bb_mq.errors import Refused
from bb_mq.formats.receipt import Receipt, SignedBatch, hints_of, receipt_message
from bb_mq.protocol.wire import messages as m
from tests.simulator.admission import KEYS, flaws_of
from tests.simulator.oracle import NO_FALSE_OBJECTION, PROGRESS, Violation
from tests.simulator.posters import entry_of, item
from tests.simulator.signatures import GROUP, NOISE

PROOFS = ["no receipt", "true receipt", "false receipt", "foreign receipt", "later receipt"]
PROOFS += ["another's receipt", "certified pod"]
BACKDATED = "receipt backdated by retired keys"
_KINDS = ["ballot", "ballot", "pledge", "pledge", "remark"]
_NEVER = 10_000  # a period that no run reaches


def minted(world, pod, period, is_signed=True):
    """A receipt that the peers never gave. With `is_signed`, it verifies all the same."""
    entry, manifest = entry_of(pod), world.manifest
    message = receipt_message(manifest, period, 1, merkle.leaf_hash(entry))
    signature = sha256(message).digest() + (GROUP if is_signed else NOISE)
    return Receipt(entry, 0, SignedBatch(hints_of(manifest), period, 1, signature, lambda _: []))


def post_after(world, peers, items, receipts, period):
    """The rogue posts these items, with the receipts that it has by key."""
    post, name = world.rogue.batch(items, period)
    keys = [entry.partition(b"\0")[0].decode() for entry in world.oracle.batches[name][1]]
    world.rogue.send(peers, m.PostAfter(post, tuple(str(receipts.get(key, "")) for key in keys)))
    return name


class Relays:
    def __init__(self, world):
        self._world, self._rng, self._admission = world, world.rng, world.admission
        self._sound = world.admission.sound
        self._proven = []  # submissions, and the positions for which their poster had a receipt

    def post(self):
        """A relay that follows the protocol, so that its outcomes can be judged."""
        rng, poster = self._rng, self._rng.choice(self._world.posters)
        items = [self._item(rng.choice(KEYS[:-1]), 0.3) for _ in range(rng.choice([1, 2, 4]))]
        if rng.random() < 0.7:
            flaw = "oversized" if rng.random() < 0.1 else None
            items.insert(0, self._admission.item("pod", items[0].key, flaw=flaw))
        labels = [f"{each.key}\0pod".encode() for each in items]
        proven = [at for at, label in enumerate(labels) if label in poster.shelf.labels]
        self._proven.append((poster.submit(items, rng.choice([3, 6])), proven))

    def forge(self):
        """One that does not. Under the last key it posts only items with flaws."""
        world, rng, receipts = self._world, self._rng, self._admission.receipts
        how, key, period = rng.choice(PROOFS), rng.choice(KEYS), world.open_period()
        if world.predecessor and rng.random() < 0.4:
            how = BACKDATED
        pod, receipt = self._admission.item("pod", key), ""
        world.reached[f"relayed: {how}"] += 1
        if how == "true receipt" and receipts:
            receipt = rng.choice(receipts)
            key, period = receipt.key, rng.choice([period, period, max(receipt.period - 1, 1)])
        elif how == "another's receipt":
            receipt = minted(world, rng.choice([item("pod", "other"), item("file", key)]), 1)
        elif how == "false receipt":
            receipt = minted(world, pod, 1, is_signed=False)
        elif how == "foreign receipt":
            receipt = "bbr1.AAAA" + str(minted(world, pod, 1))[9:]
        elif how == "later receipt":
            receipt = minted(world, pod, _NEVER)
        elif how == BACKDATED:
            receipt = minted(world.predecessor, pod, world.manifest.first_period - 1)
        elif how == "certified pod":
            world.rogue.post(rng.sample(world.everyone, world.t), [pod], period)
        items = [self._item(key, 1 if key == KEYS[-1] else 0.6) for _ in range(rng.choice([1, 3]))]
        peers = rng.sample(world.everyone, rng.choice([world.n, world.n, world.t, 2]))
        world.after(0.25, lambda: post_after(world, peers, items, {key: receipt}, period))

    def demand_receipts(self):
        """All is healed. So each sound item that has no sound rival gets through, flaws beside."""
        world, make = self._world, self._admission.item
        world.run_until(lambda: not world.poster.unfinished, "the posts' outcomes")
        if not world.manifest.rules.admit:
            return  # so flawed rivals get through too
        if world.poster.world is not world:  # it must know of `after` to hold an item back
            world.post(make("pod", KEYS[-1]), timeout_seconds=90)
        labels = Counter(entry[:-32] for entry in self._sound.keys() | world.inherited)
        items = [
            each
            for entry, each in self._sound.items()
            if each.kind == "remark" or labels[entry[:-32]] == 1
        ]
        if not labels[entry_of(last := make("ballot", KEYS[-1]))[:-32]]:
            items.append(last)
        items = [make("pod", key) for key in sorted({each.key for each in items})] + items
        submission = world.poster.submit([*items, make("pledge", KEYS[-1], flaw="forged")], 90)
        world.run_until(lambda: None not in submission.outcomes[:-1], "the sound items' outcomes")
        for each, outcome in zip(items, submission.outcomes, strict=False):
            if not isinstance(outcome, Receipt):
                raise Violation(PROGRESS, f"a sound {each.kind} of {each.key} ended as {outcome!r}")

    def check_outcomes(self):
        for submission, positions in self._proven:
            for outcome in (submission.outcomes[position] for position in positions):
                if isinstance(outcome, Refused) and outcome.rule == "after":
                    raise Violation(NO_FALSE_OBJECTION, f"its pod has a receipt, yet it {outcome}")

    def _item(self, key, flawed_share):
        rng, kind = self._rng, self._rng.choice(_KINDS)
        flaw = rng.choice(flaws_of(kind)) if rng.random() < flawed_share else None
        made = self._admission.item(kind, key, rng.choice("aab"), flaw)
        if flaw:
            self._world.reached[f"relayed: {flaw}"] += 1
        else:
            self._sound[entry_of(made)] = made
        return made
