"""Admission rules that change at a handover, and the vote that counts across it."""

import json
import random
from base64 import b64decode

import pytest

from bb_mq import Author
from bb_mq.formats.admission import Admit, RollPin
from bb_mq.formats.rules import Rules
from tests.board.build import publish, vote
from tests.independent import verifier as v
from tests.independent.support import quick_pairings, refused, run_on, write
from tests.independent.verifier.notation import digest
from tests.support import Dealer

AUTHORS = ANN, BOB, CAT, DAN = [Author("ed25519", bytes([n]) * 32) for n in range(4)]
KINDS = {"pod": [], "vote": []}


@pytest.fixture(autouse=True)
def quick():
    with quick_pairings():
        yield


def voters(**by_key):
    """The rule for votes, and its roll. Without `by_key` any of `AUTHORS` may use any key."""
    lines = [f"{by.public_key}\t{key}\n" for key, by in by_key.items()]
    roll = "".join(sorted(lines or (f"{by.public_key}\n" for by in AUTHORS))).encode()
    pin = RollPin(digest(roll).hex(), len(roll), roll.count(b"\n"))
    return Admit(authors=pin, counts="latest" if by_key else None), roll


class Election:
    """Each manifest has one of these rules for votes, with its roll, or None."""

    def __init__(self, folder, *rules):
        self.folder, self.board, self.later = folder, folder / "board", list(rules)
        self.dealer = Dealer(peers=1, rules=self._next_rules())
        self.files = [self.dealer.manifest.encode()]

    def _next_rules(self):
        rule, roll = self.later.pop(0) or (None, None)
        if roll:
            write(self.board, {f"admission/{digest(roll).hex()}": roll})
        return Rules.build(KINDS, "", {"vote": rule} if rule else {})

    def signed(self, by, key, counter=1, payload=b"yes"):
        return by.sign(self.dealer.manifest, vote(key, payload), counter)

    def publish(self, *items):
        """One period, which hands over if a manifest is left."""
        heir = self.dealer.successor(1, self._next_rules()) if self.later else None
        pending = heir and heir.manifest.encode()
        publish(self.dealer, self.board, items, successor=heir)
        if heir:
            self.dealer = heir
            self.files += [pending, heir.manifest.encode()]

    def run(self, file, *words):
        (path := self.folder / "trusted.json").write_bytes(file)
        return run_on(self.board, path, *words)

    def passes(self):
        for file in self.files:
            board, audit = v.verify_board(v.Chain(file), self.board), self.run(file, "audit")
            assert audit.exit_code == 0, audit.output
        return board

    def fails(self, reason):
        for file in self.files:
            with refused(reason):
                v.verify_board(v.Chain(file), self.board)
            audit = self.run(file, "audit")
            assert audit.exit_code == 1, audit.output

    def counted(self):
        ours = v.counted(self.passes(), "vote")
        for file in (self.files[0], self.files[-1]):
            export = self.run(file, "export", "--counted")
            assert export.exit_code == 0, export.output
            lines = map(json.loads, export.stdout.splitlines())
            assert sorted((x["key"], b64decode(x["body"])) for x in lines) == sorted(ours.items())
        return ours


def test_a_board_gains_a_roll_and_then_another(tmp_path):
    election = Election(tmp_path, None, voters(A=ANN, B=BOB, C=CAT), voters(A=ANN, B=DAN, C=BOB))
    signed = election.signed
    # An envelope is only a body while its kind has no roll.
    unsigned = [vote("A"), signed(ANN, "C", 99), vote("D"), signed(ANN, "D", 99)]
    ann, cat, dan = signed(ANN, "A", 5), signed(CAT, "C", 0), signed(DAN, "B", 1)
    election.publish(*unsigned)
    election.publish(ann, signed(BOB, "B", 9), cat)
    election.publish(signed(ANN, "A", 4), dan)
    by_hash = max(unsigned[2:], key=lambda item: digest(item.body))
    assert election.counted() == {item.key: item.body for item in (ann, dan, cat, by_hash)}


@pytest.mark.parametrize("seed", range(6))
def test_both_count_random_elections_alike(tmp_path, seed):
    rng, keys = random.Random(seed), "ABCD"
    rolls = [dict(zip(keys, rng.sample(AUTHORS, 4), strict=True)) for _ in range(4)]
    rolls[:3] = [rng.choice([roll, roll, {}, None]) for roll in rolls[:3]]
    election = Election(tmp_path, *(None if roll is None else voters(**roll) for roll in rolls))
    used = set()
    for roll in rolls:
        chosen = rng.choices(keys, k=4)
        by = roll or dict(zip(keys, rng.choices(AUTHORS, k=4), strict=True))
        election.publish(
            *(election.signed(by[key], key, rng.randrange(3), rng.randbytes(4)) for key in chosen)
        )
        used |= set(chosen)
    assert election.counted().keys() == used


def test_the_last_period_decides_whether_votes_are_counted(tmp_path):
    election = Election(tmp_path, voters(A=ANN), None)
    election.publish(ballot := election.signed(ANN, "A"))
    assert election.counted() == {"A": ballot.body}
    election.publish()
    with refused("no rule for counting"):
        v.counted(election.passes(), "vote")
    assert election.run(election.files[0], "export", "--counted").exit_code == 2


AFTER_POD, SHORT = (Admit(after="pod"), None), (Admit(max_bytes=1), None)


def test_rules_do_not_reach_into_the_periods_of_another_manifest(tmp_path):
    election = Election(tmp_path, None, AFTER_POD, SHORT, None)
    election.publish(vote("A"), vote("B", kind="pod"))
    election.publish(vote("B"))
    election.publish(vote("C", b"x"))
    election.publish(vote("D"))
    assert len(election.passes().published) == 5


UNSOUND = {
    "unsigned": ((None, voters(A=ANN)), lambda e: [[], [vote("A")]], "not an envelope"),
    "former author": (
        (voters(A=ANN), voters(A=BOB)),
        lambda e: [[], [e.signed(ANN, "A")]],
        "not on the roll",
    ),
    "future author": (
        (voters(A=ANN), voters(A=BOB)),
        lambda e: [[e.signed(BOB, "A")], []],
        "not on the roll",
    ),
    "old limit": ((SHORT, None), lambda e: [[vote("A")], []], "too long"),
    "new limit": ((None, SHORT), lambda e: [[], [vote("A")]], "too long"),
    "old order": (
        (AFTER_POD, None),
        lambda e: [[vote("A")], [vote("A", kind="pod")]],
        "before its",
    ),
    "new order": ((None, AFTER_POD), lambda e: [[vote("A")], [vote("A", b"")]], "before its"),
}


@pytest.mark.parametrize("name", UNSOUND)
def test_both_refuse_an_item_by_the_rules_of_its_period(tmp_path, name):
    rules, periods, reason = UNSOUND[name]
    election = Election(tmp_path, *rules)
    for items in periods(election):
        election.publish(*items)
    election.fails(reason)


def test_a_roll_is_needed_once_its_manifest_has_a_period(tmp_path):
    election = Election(tmp_path, None, voters(A=ANN))
    election.publish()
    (roll,) = (election.board / "admission").iterdir()
    roll.unlink()
    election.passes()
    election.publish()
    election.fails("is missing")


def test_a_board_keeps_its_successors_for_other_readers(tmp_path):
    election = Election(tmp_path, None, None)
    election.publish()
    election.publish()
    (successor,) = (election.board / "successors").iterdir()
    successor.write_bytes(election.files[1])
    election.fails("not the successor")
    successor.unlink()
    election.fails("is missing|too few")
