"""Version 2: the independent verifier and bb-mq must agree on each manifest and each board."""

import json
from base64 import b64decode
from hashlib import sha256, sha512
from unittest.mock import patch

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from bb_mq import Author
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.admission import Admit, Pin, RollPin, ValidatorPin
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.rules import Rules
from tests.board.build import publish, vote
from tests.independent import verifier as v
from tests.independent.support import (
    b64url,
    changed,
    example,
    example_values,
    flip,
    refused,
    run_on,
    write,
)
from tests.independent.verifier import edwards
from tests.independent.verifier.admission import read_roll
from tests.independent.verifier.crypto import P256_ORDER, ed25519_signed, p256_signed
from tests.independent.verifier.entries import Item
from tests.independent.verifier.notation import digest, from_base64url, sized, tag
from tests.support import Dealer

ANN, BOB = Author("ed25519", b"a" * 32), Author("p256", b"b" * 32)
CLERK, STRANGER = Author("ed25519", b"c" * 32), Author("p256", b"s" * 32)
IDENTITY = b"\1" + bytes(31)
KINDS = {"pod": ["pod"], "vote": [], "cancel": [], "file": []}
PARAMETERS = b"parameters"


def author(scheme, raw):
    return f"{scheme}:{b64url(raw)}"


def roll(*lines):
    return "".join(f"{line}\n" for line in lines).encode()


def pin(data, size=None, count=None):
    return RollPin(sha256(data).hexdigest(), size or len(data), count or data.count(b"\n"))


ANNS, BOBS, CLERKS = f"{ANN.public_key}\tA", f"{BOB.public_key}\tB", roll(CLERK.public_key)
VOTERS = roll(ANNS, BOBS)


class Election:
    """Votes follow pods, clerks cancel, and files have a validator that nobody has installed."""

    def __init__(self, folder, voters=VOTERS, clerks=CLERKS, **stated):
        parameters = Pin(sha256(PARAMETERS).hexdigest(), len(PARAMETERS))
        signed = pin(voters, **stated)
        admit = {
            "pod": Admit(max_bytes=0),
            "vote": Admit(max_bytes=200, authors=signed, counts="latest", after="pod"),
            "cancel": Admit(authors=pin(clerks)),
            "file": Admit(validator=ValidatorPin("absent", "1.0", parameters)),
        }
        self.dealer = Dealer(peers=1, rules=Rules.build(KINDS, "", admit))
        self.manifest = self.dealer.manifest
        self.folder, self.trusted = folder, v.Chain(self.manifest.encode())
        self.pinned = {f"admission/{digest(x).hex()}": x for x in (voters, clerks, PARAMETERS)}

    def signed(self, by, key, payload=b"yes", counter=1, kind="vote"):
        return by.sign(self.manifest, vote(key, payload, kind), counter)

    def publish(self, *periods):
        for items in periods:
            publish(self.dealer, self.folder, items)
        write(self.folder, self.pinned)

    def run(self, *words):
        return run_on(self.folder, self.folder / "manifest.json", *words)

    def passes(self):
        audit = self.run("audit", "--skip-validators")
        assert audit.exit_code == 0, audit.output
        return v.verify_board(self.trusted, self.folder)

    def fails(self, reason):
        """Pairings are slow, and to skip them can only make the verifier refuse less."""
        with refused(reason), patch.object(v.checkpoint, "threshold_signed", return_value=True):
            v.verify_board(self.trusted, self.folder)
        audit = self.run("audit", "--skip-validators")
        assert audit.exit_code == 1, audit.output


def pods(keys="AB"):
    return [vote(key, b"", "pod") for key in keys]


@pytest.fixture
def election(tmp_path):
    return Election(tmp_path)


# Manifests


def test_example():
    fields = json.loads(example("manifest")) | {"version": 2}
    fields["rules"]["admit"] = json.loads(example("admit"))
    manifest = v.Chain(json.dumps(fields))
    values = {name: bytes.fromhex(x) for name, x in example_values("envelopes").items()}
    assert manifest.own.board_id.hex() == example_values("second board id")["board id"]
    data, pinned = example("roll").encode(), manifest.own.admit["vote"].authors
    assert (digest(data).hex(), len(data)) == (pinned.sha256, pinned.size)
    for (scheme, raw), key in read_roll(data, pinned.count, False).items():
        opened = v.open_envelope(manifest, Item(key, "vote", None), values[f"{scheme} body"])
        assert opened == ((scheme, raw), 1, b"yes")
        signed = {"ed25519": ed25519_signed, "p256": p256_signed}[scheme]
        assert signed(raw, values[f"{scheme} message"], values[f"{scheme} body"][-67:-3])


def manifest_with(manifest, changes):
    changes = {path.replace("admit", "rules.admit"): value for path, value in changes.items()}
    return changed(manifest.encode(), changes)


IDS = {"previous": "AB" * 32, "first": "cd" * 32}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"version": 1, "succeeds": IDS},
        {"version": 1, "succeeds": 7, "admit": 7, "history": 7},
        {"history": 7},
        {"admit.pod.max_bytes": 2**24},
        {"admit.vote.max_bytes": None},
        {"admit.cancel.after": "vote"},
        {"admit.file.validator.parameters.size": 0},
    ],
    ids=str,
)
def test_both_give_a_manifest_the_same_ids(election, changes):
    text = manifest_with(election.manifest, changes)
    ours, theirs = v.Chain(text), Manifest.parse(text)
    assert (ours.own.board_id, ours.election_id) == (theirs.board_id, theirs.election_id)


@pytest.mark.parametrize(
    ("reason", "changes"),
    [
        ("version 3", {"version": 3}),
        ("nothing of version 2", {"admit": ...}),
        ("nothing of version 2", {"admit": {}}),
        ("hexadecimal", {"succeeds": IDS | {"first": "cd"}}),
        ("unknown kind", {"admit.poll": {"max_bytes": 1}}),
        ("malformed", {"succeeds": None}),
        ("history", {"succeeds": IDS}),
        ("malformed", {"succeeds": IDS, "admit": None}),
        ("no rule", {"admit.pod.max_bytes": None}),
        ("no rule", {"admit.pod": {}}),
        ("unknown rule", {"admit.pod.min_bytes": 1}),
        ("unknown member", {"admit.vote.authors.url": ""}),
        ("unknown member", {"admit.file.validator.url": ""}),
        ("unknown member", {"admit.file.validator.parameters.count": 1}),
        ("max_bytes", {"admit.pod.max_bytes": 2**24 + 1}),
        ("not an integer", {"admit.pod.max_bytes": True}),
        ("sha256", {"admit.vote.authors.sha256": "AB" * 32}),
        ("count of a roll", {"admit.vote.authors.count": 0}),
        ("count of a roll", {"admit.vote.authors.size": 2**36 + 1}),
        ("bad validator", {"admit.file.validator.version": ""}),
        ("way to count", {"admit.vote.counts": "first"}),
        ("does not suit", {"admit.vote.authors": ...}),
        ("does not suit", {"rules.kinds.vote": ["vote"]}),
        ("unknown kind", {"admit.vote.after": ""}),
        ("cycle", {"admit.vote.after": "vote"}),
        ("cycle", {"admit.pod.after": "vote"}),
        ("clash", {"admit.cancel.after": "vote", "rules.kinds.pod": ["cancel"]}),
    ],
    ids=str,
)
def test_both_refuse_a_manifest(election, reason, changes):
    text = manifest_with(election.manifest, changes)
    with refused(reason):
        v.Chain(text)
    with pytest.raises((InputError, Invalid)):
        Manifest.parse(text)


# Sound boards


def test_both_count_the_same_votes(tmp_path):
    others = {key: Author("ed25519", key.encode() * 32) for key in "CDE"}
    lines = [ANNS, BOBS, *(f"{each.public_key}\t{key}" for key, each in others.items())]
    election = Election(tmp_path, roll(*sorted(lines)))
    signed = election.signed
    latest, longest = signed(ANN, "A", b"", 2**53 - 1), signed(others["C"], "C", bytes(91), 0)
    assert len(longest.body) == 200
    low, middle, high = sorted(
        (signed(BOB, "B", bytes([n]), 256) for n in range(3)), key=lambda x: digest(x.body)
    )
    cancelled = signed(others["D"], "D")
    election.publish(
        [*pods("ABCDE"), latest, low, high, cancelled, vote("F", kind="file")],
        [signed(ANN, "A"), middle, signed(BOB, "B", counter=255), longest],
        [signed(CLERK, "D", kind="cancel")],
    )
    counted = v.counted(election.passes(), "vote")
    assert counted == {item.key: item.body for item in (latest, high, longest, cancelled)}

    export = election.run("export", "--counted")
    assert export.exit_code == 0, export.output
    exported = [json.loads(line) for line in export.stdout.splitlines()]
    del counted["D"]
    assert sorted((x["key"], b64decode(x["body"])) for x in exported) == sorted(counted.items())
    for line in exported:
        item = Item(line["key"], "vote", None)
        by, counter, payload = v.open_envelope(election.trusted, item, counted[item.key])
        assert (line["author"], line["counter"]) == (author(*by), counter)
        assert b64decode(line["payload"]) == payload


def test_a_roll_is_in_the_order_of_its_text(tmp_path):
    by_raw_key = [author("ed25519", bytes([first]) + b"k" * 31) for first in (0, 0xD0)]
    assert by_raw_key != sorted(by_raw_key)
    sound = Election(tmp_path / "text", clerks=roll(*sorted(by_raw_key)))
    sound.publish([])
    sound.passes()
    unsound = Election(tmp_path / "raw", clerks=roll(*by_raw_key))
    unsound.publish([])
    unsound.fails("out of order")


def test_keys_that_can_sign_nothing_do_not_spoil_a_roll(tmp_path):
    useless = (
        author("ed25519", IDENTITY),
        *(author("p256", x + b"\xff" * 32) for x in (b"\2", b"\4")),
    )
    election = Election(tmp_path, clerks=roll(*useless))
    election.publish([])
    assert election.passes().published == []


# Unsound boards


def high_s(body):
    s = P256_ORDER - int.from_bytes(body[78:110])
    return body[:78] + s.to_bytes(32) + body[110:]


def unreduced_s(body):
    s = edwards.ORDER + int.from_bytes(body[77:109], "little")
    return body[:77] + s.to_bytes(32, "little") + body[109:]


FORGED = "bad signature of an author"
ENVELOPE_CHANGES = {
    "no envelope": (ANN, lambda x: b"yes", "not an envelope"),
    "version": (ANN, lambda x: x[:3] + b"\2" + x[4:], "not an envelope"),
    "scheme": (ANN, lambda x: x[:4] + b"\3" + x[5:], "not an envelope"),
    "cut short": (BOB, lambda x: x[:109], "malformed envelope"),
    "Ed25519 payload": (ANN, lambda x: flip(x, -1), FORGED),
    "P-256 payload": (BOB, lambda x: flip(x, -1), FORGED),
    "counter": (ANN, lambda x: flip(x, 43), FORGED),
    "high s": (BOB, high_s, FORGED),
    "zero r and s": (BOB, lambda x: x[:46] + bytes(64) + x[110:], FORGED),
    "unreduced S": (ANN, unreduced_s, FORGED),
}


@pytest.mark.parametrize("name", ENVELOPE_CHANGES)
def test_altered_envelope(election, name):
    by, change, reason = ENVELOPE_CHANGES[name]
    key = "A" if by is ANN else "B"
    election.publish([*pods(), vote(key, change(election.signed(by, key).body))])
    election.fails(reason)


def by_hand(election, key, counter, sign):
    """A cancellation of A that `Author` would not make. It satisfies RFC 8032's equation."""
    head = b"bbe\1\1" + key + counter.to_bytes(8)
    message = tag("author") + election.trusted.election_id + head
    message += sized(b"cancel") + sized(b"A") + digest(b"")
    assert ed25519_signed(key, message, sign(message))
    return vote("A", head + sign(message), "cancel")


def test_anyone_could_sign_for_a_key_of_small_order(tmp_path):
    election = Election(tmp_path, clerks=roll(author("ed25519", IDENTITY)))
    base_point, one = b"\x58" + b"\x66" * 31, (1).to_bytes(32, "little")
    election.publish([by_hand(election, IDENTITY, 1, lambda _: base_point + one)])
    election.fails(FORGED)


CLERK_KEY = from_base64url(CLERK.public_key.partition(":")[2])


def test_r_of_small_order(election):
    def sign(message):
        secret = int.from_bytes(sha512(b"c" * 32).digest()[:32], "little") % 2**254 & ~7 | 2**254
        k = int.from_bytes(sha512(IDENTITY + CLERK_KEY + message).digest(), "little")
        return IDENTITY + (k * secret % edwards.ORDER).to_bytes(32, "little")

    election.publish([by_hand(election, CLERK_KEY, 1, sign)])
    election.fails(FORGED)


def test_counter_too_high(election):
    sign = Ed25519PrivateKey.from_private_bytes(b"c" * 32).sign
    election.publish([by_hand(election, CLERK_KEY, 2**53, sign)])
    election.fails("counter is too high")


def foreign(election):
    return Election(election.folder, roll(ANNS)).signed(ANN, "A")


UNSOUND = {
    "stranger": (lambda e: [[*pods(), e.signed(STRANGER, "A")]], "not on the roll"),
    "other kind's roll": (lambda e: [[e.signed(ANN, "A", kind="cancel")]], "not on the roll"),
    "tied elsewhere": (lambda e: [[*pods(), e.signed(ANN, "B")]], "tied to another key"),
    "other key": (lambda e: [[*pods(), vote("A", e.signed(ANN, "B").body)]], FORGED),
    "other kind": (lambda e: [[vote("A", e.signed(CLERK, "A").body, "cancel")]], FORGED),
    "other election": (lambda e: [[*pods(), foreign(e)]], FORGED),
    "long envelope": (lambda e: [[*pods(), e.signed(ANN, "A", bytes(92))]], "too long"),
    "long pod": (lambda e: [[vote("A", b"x", "pod")]], "too long"),
    "other key's pod": (lambda e: [[*pods("B"), e.signed(ANN, "A")]], "vote before its pod"),
    "late pod": (lambda e: [[e.signed(ANN, "A")], pods()], "vote before its pod"),
}


@pytest.mark.parametrize("name", UNSOUND)
def test_item_that_is_not_admitted(election, name):
    periods, reason = UNSOUND[name]
    election.publish(*periods(election))
    election.fails(reason)


ROLLS = {
    "unsorted": ({"voters": roll(BOBS, ANNS)}, "out of order"),
    "author twice": ({"voters": roll(ANNS, f"{ANN.public_key}\tB")}, "out of order"),
    "key twice": ({"voters": roll(ANNS, f"{BOB.public_key}\tA")}, "one to one"),
    "no keys": ({"voters": roll(ANN.public_key)}, "one to one"),
    "some keys": ({"clerks": roll(ANNS, BOB.public_key)}, "only some"),
    "empty key": ({"clerks": roll(f"{ANN.public_key}\t")}, "invalid key"),
    "not NFC": ({"voters": roll(ANNS + "\u0308")}, "invalid key"),
    "carriage return": ({"voters": roll(ANNS + "\r")}, "invalid key"),
    "padding": ({"clerks": roll(ANN.public_key + "=")}, "not canonical"),
    "uncompressed": ({"clerks": roll(author("p256", b"\4" + bytes(64)))}, "bad author"),
    "unended": ({"voters": VOTERS[:-1]}, "number of lines"),
    "count": ({"count": 3}, "number of lines"),
    "size": ({"size": len(VOTERS) + 1}, "wrong pinned file"),
}


@pytest.mark.parametrize("name", ROLLS)
def test_unsound_roll(tmp_path, name):
    options, reason = ROLLS[name]
    election = Election(tmp_path, **options)
    election.publish([])
    election.fails(reason)


@pytest.mark.parametrize("data", [VOTERS, PARAMETERS], ids=["roll", "parameters"])
def test_altered_or_missing_pinned_file(election, data):
    election.publish([])
    path = election.folder / "admission" / digest(data).hex()
    path.write_bytes(flip(data, -2))
    election.fails("wrong pinned file")
    path.unlink()
    election.fails("is missing")
