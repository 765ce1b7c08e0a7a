"""A board with admission rules, and the truth about its items.

Every item of a kind with rules is made here, with its flaw on record. So promise 9 is judged from
how an item was made, and by none of the product's checks. An item is held to the rules of the
peers that first take it, and some sets of peers have none.
"""

from base64 import urlsafe_b64encode
from hashlib import sha256

from bb_mq.admission.checks import CAUSES
from bb_mq.formats.admission import Admit, Pin, RollPin, ValidatorPin
from bb_mq.formats.item import Entry, Item, is_period_end
from bb_mq.formats.rules import DEFAULT_RULES, Rules
from bb_mq.formats.tags import prefixed
from bb_mq.protocol.wire import masks
from tests.simulator.oracle import ADMITTED_ONLY, NO_FALSE_OBJECTION, Violation
from tests.simulator.posters import entry_of
from tests.simulator.reading import name_entry
from tests.simulator.signatures import AUTHOR_TAG

KEYS = ["k0", "k1", "k2", "k3", "fresh"]
_MAX_BYTES = 130
_ROLL, _VALIDATOR = RollPin("0" * 64, 1, 1), ValidatorPin("simulated", "1", Pin("1" * 64, 0))
RULES = Rules.build(
    {kind: list(others) for kind, others in DEFAULT_RULES.kinds.items()}
    | {"pod": [], "ballot": ["ballot"], "pledge": ["pledge"], "remark": []},
    admit={
        "pod": Admit(max_bytes=_MAX_BYTES),
        "ballot": Admit(max_bytes=_MAX_BYTES, authors=_ROLL, after="pod", validator=_VALIDATOR),
        "pledge": Admit(authors=_ROLL, validator=_VALIDATOR),
        "remark": Admit(after="pod", validator=_VALIDATOR),
    },
)
FLAWS = {  # each with the rule that it breaks
    "oversized": "max_bytes",
    "unsigned": "authors",
    "forged": "authors",
    "altered": "authors",
    "replayed": "authors",  # from another election
    "other key": "authors",
    "other kind": "authors",
    "unlisted": "authors",
    "wrong tie": "authors",
    "invalid": "validator",
    "hanging": "validator",  # no validator ever gives a verdict on it
}


def _public_key(author):
    return sha256(f"author {author}".encode()).digest()


# An author for each key, who is tied to it, and an official who may sign under any.
TIES = {
    "ed25519:" + urlsafe_b64encode(_public_key(author)).decode().rstrip("="): tie
    for author, tie in [*zip(KEYS, KEYS, strict=True), ("official", "")]
}


def flaws_of(kind):
    """Those that an item of this kind can have."""
    return [flaw for flaw, rule in FLAWS.items() if getattr(RULES.admit[kind], rule)]


class Admission:
    def __init__(self, world):
        self._world = world
        self.flaws = {}  # by entry
        self.receipts = []  # all that were ever put together for a pod
        self.sound = {}  # by entry: all the items without a flaw that relays have made
        if old := world.predecessor and world.predecessor.admission:
            self.flaws, self.receipts, self.sound = old.flaws, old.receipts, old.sound

    def _is_bound(self, entry):
        return self._world.manifest.rules.admit and entry not in self._world.inherited

    def item(self, kind, key, text="a", flaw=None):
        payload = f"{flaw or 'sound'} {text}".encode()
        if flaw == "oversized":
            payload = payload.ljust(_MAX_BYTES + 1)
        is_signed = kind in RULES.rolls and flaw != "unsigned"
        body = self._envelope(kind, key, payload, flaw) if is_signed else payload
        made = Item(kind=kind, key=key, body=body)
        self.flaws[entry_of(made)] = flaw
        return made

    def _envelope(self, kind, key, payload, flaw):
        author = key if key in KEYS else "official"
        if flaw == "wrong tie":
            author = KEYS[key == KEYS[0]]
        elif flaw == "unlisted":
            author = "nobody"
        elif flaw == "other key":
            author, key = "official", "elsewhere"
        elif flaw == "other kind":
            kind = "pledge" if kind == "ballot" else "ballot"
        election = bytes(32) if flaw == "replayed" else self._world.manifest.election_id
        head = b"bbe\1\1" + _public_key(author) + (1).to_bytes(8)
        digest = sha256(b"sound a" if flaw == "altered" else payload).digest()
        label = prefixed(kind.encode()) + prefixed(key.encode())
        signer = _public_key("forger" if flaw == "forged" else author)
        signature = sha256(signer + AUTHOR_TAG + election + head + label + digest).digest() * 2
        return head + signature + payload

    # What the oracle asks

    def on_promised(self, entry):
        if (flaw := self.flaws.get(entry)) and self._is_bound(entry):
            raise Violation(ADMITTED_ONLY, f"{name_entry(entry)} went through, and is {flaw}")

    def on_checkpoint(self, log):
        """With promise 2, this covers receipted items too."""
        for entry in log:
            if (
                not is_period_end(entry)
                and self._is_bound(entry)
                and (key := _key_after_pod(entry))
                and not _has_pod(log, key)
            ):
                raise Violation(ADMITTED_ONLY, f"{name_entry(entry)} is published before its pod")

    def on_refused(self, entry, rule):
        """An honest poster's outcome. `relays.py` knows whether it had a receipt for `after`."""
        self._world.reached[f"refused for `{rule}`"] += 1
        if rule != "after" and not self.flaws.get(entry):
            raise Violation(NO_FALSE_OBJECTION, f"{name_entry(entry)} is refused for `{rule}`")

    def on_verdict(self, host, verdict):
        for refusal in (each for each in verdict.refusals if each.cause in CAUSES):
            entry = self._world.oracle.batches[verdict.name][1][refusal.position]
            flaw, rule = self.flaws.get(entry), CAUSES[refusal.cause][0]
            is_true = rule == FLAWS.get(flaw) and flaw != "hanging"
            if not (is_true or (rule == "after" and _key_after_pod(entry))):
                raise Violation(
                    NO_FALSE_OBJECTION,
                    f"peer {host.index} calls {name_entry(entry)} {refusal.cause}",
                )

    def may_endorse(self, name, mask):
        period, entries = self._world.oracle.batches[name]
        chosen = [entries[at] for at in masks.positions(mask) if self._is_bound(entries[at])]
        keys = filter(None, map(_key_after_pod, chosen))
        return not any(map(self.flaws.get, chosen)) and all(
            self._has_proof(k, period) for k in keys
        )

    def _has_proof(self, key, period):
        boards = self._world.oracle.checkpoints.values()
        return any(each.key == key and each.period <= period for each in self.receipts) or any(
            _has_pod(board.log, key) for board in boards
        )


def _key_after_pod(entry):
    """Its key, if it must come after a pod."""
    key, kind, _ = Entry.parse(entry)
    return key if kind in RULES.prerequisites else None


def _has_pod(log, key):
    return any(entry.startswith(f"{key}\0pod\0".encode()) for entry in log)
