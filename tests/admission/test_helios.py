"""The validator `helios`, on generated ballots and on a real one."""

import copy
import json
import subprocess
import sys
from functools import reduce
from operator import getitem

import pytest

from bb_mq import Invalid, Item
from bb_mq.admission.validators import installed
from tests.admission.helios_ballots import Booth, G, P, Q, cast, encode, fingerprint, question
from tests.fleets import running_fleet
from tests.support import DATA, needs_data

Helios = installed("helios")
REAL_ELECTION = DATA / "helios" / "pyrios-election.json"
REAL_BALLOT = DATA / "helios" / "pyrios-cast-ballot.json"

BOOTH = Booth(question(3, 1, 2), question(2, 1, None))
VALIDATOR = Helios(BOOTH.parameters)
VOTE = BOOTH.vote([1, 0, 1], [0, 1])


def reason(ballot, validator=VALIDATOR):
    body = ballot if isinstance(ballot, bytes) else encode(ballot)
    try:
        validator.check(Item(kind="vote", key="k", body=body))
    except Invalid as error:
        assert 0 < len(str(error).encode()) <= 200
        return str(error)
    return None


def places(value, path=()):
    yield path, value
    if isinstance(value, dict | list):
        for name, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from places(each, (*path, name))


def numbers(value):
    return [(path, int(x)) for path, x in places(value) if isinstance(x, str) and x.isdigit()]


def changed(value, path, new):
    value = copy.deepcopy(value)
    reduce(getitem, path[:-1], value)[path[-1]] = new
    return value


@pytest.mark.parametrize("chosen", [([1, 0, 0], [1, 1]), ([0, 1, 1], [1, 0])])
def test_an_honest_ballot_is_admitted_bare_or_cast(chosen):
    vote = BOOTH.vote(*chosen)
    assert reason(vote) is None
    assert reason(cast(vote)) is None


def test_a_question_without_a_max_has_no_overall_proof_and_so_no_min():
    assert reason(BOOTH.vote([1, 0, 0], [0, 0])) is None
    proof = VOTE["answers"][0]["overall_proof"]
    assert "must be null" in reason(changed(VOTE, ("answers", 1, "overall_proof"), proof))


@pytest.mark.parametrize(
    ("asked", "chosen"),
    [
        ({"answers": ["yes"], "max": 1}, [0]),
        ({"answers": ["yes"]}, [1]),
        (question(2, 1, 1), [0, 1]),
        (question(2, 0, 3), [1, 1]),
    ],
)
def test_other_shapes_of_question(asked, chosen):
    booth = Booth(asked)
    assert reason(booth.vote(chosen), Helios(booth.parameters + b"\n")) is None


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [
        (([2, 0, 0], [0, 0]), "answers[0].individual_proofs[0] does not hold"),
        (([1, 1, -1], [0, 0]), "answers[0].individual_proofs[2] does not hold"),
        (([1, 0, 0], [0, 2]), "answers[1].individual_proofs[1] does not hold"),
        (([1, 1, 1], [0, 0]), "answers[0].overall_proof does not hold"),
        (([0, 0, 0], [0, 0]), "answers[0].overall_proof does not hold"),
        (([1, 0], [0, 0]), "answers[0].choices is not a list of 3"),
        (([1, 0, 0, 0], [0, 0]), "answers[0].choices is not a list of 3"),
    ],
)
def test_a_cheating_ballot_is_refused(chosen, expected):
    assert reason(BOOTH.vote(*chosen)) == expected


@pytest.mark.parametrize("cheat", [{"negate": "alpha"}, {"negate": "beta"}, {"randomness": 0}])
def test_an_element_of_the_wrong_order_is_refused_though_its_proofs_hold(cheat, monkeypatch):
    vote = BOOTH.vote([1, 0, 0], [0, 1], **cheat)
    assert reason(vote) == "answers[0].choices[0] has an element whose order is not q"
    monkeypatch.setattr(
        "bb_mq.admission.validators.helios.election.PublicKey.is_generator", lambda *_: True
    )
    assert reason(vote) is None


def test_a_proof_whose_branches_are_all_simulated_is_refused():
    vote = BOOTH.vote([1, 0, 0], [2, 0])
    answer = vote["answers"][1]
    ciphertext = {name: int(value) for name, value in answer["choices"][0].items()}
    answer["individual_proofs"][0] = [
        {"challenge": "5", "commitment": BOOTH._commitment(ciphertext, m, 5, 7), "response": "7"}
        for m in range(2)
    ]
    assert reason(vote) == "answers[1].individual_proofs[0] does not hold"


def test_any_one_number_changed_is_refused():
    for path, value in numbers(VOTE):
        assert reason(changed(VOTE, path, str(value + 1))), path


def test_a_number_has_one_spelling():
    for path, value in numbers(VOTE):
        modulus = Q if path[-1] in ("challenge", "response") else P
        assert "out of range" in reason(changed(VOTE, path, str(value + modulus)))
    path, value = numbers(VOTE)[0]
    for other in (value, f"0{value}", f"+{value}", f"{value}\n", hex(value), "\u0661", "9" * 9999):
        assert "decimal digits" in reason(changed(VOTE, path, other))


def test_any_part_of_the_wrong_shape_is_refused():
    for path, value in list(places(VOTE))[1:]:
        for other in (None, True, 1, "", [], {}):
            assert other is value or reason(changed(VOTE, path, other)), path
        if isinstance(value, dict):
            assert "unknown member" in reason(changed(VOTE, (*path, "\U0001f5f3" * 99), 1))
        if isinstance(value, list):
            assert "not a list of" in reason(changed(VOTE, path, value + value[:1]))
    for body in (b"", b"null", b"[]", b"{}", b"\xff", b"[" * 99_999, b'{"vote": 1}'):
        assert reason(body)


@pytest.mark.parametrize("name", ["election_hash", "election_uuid"])
def test_a_ballot_of_another_election_is_refused(name):
    assert reason(VOTE | {name: "other"}).startswith(f"{name} is not this election's")


@pytest.mark.parametrize("name", ["answer", "randomness"])
def test_audit_data_is_refused(name):
    assert "audited" in reason(changed(VOTE, ("answers", 1, name), []))


def test_a_cast_vote_must_agree_with_its_vote():
    other = cast(BOOTH.vote([1, 0, 0], [0, 0]))
    assert reason(other | {"vote": VOTE}) == "vote_hash is not the hash of the vote"
    assert reason({"vote": VOTE}) == "the cast vote has no vote_hash"
    assert "unknown member" in reason(cast(VOTE) | {"randomness": "1"})
    for name in ("cast_at", "vote_hash", "voter_hash", "voter_uuid"):
        for wrong in ("1", 1, [], {}):
            assert name in reason(cast(VOTE) | {name: wrong})


def test_a_newer_booth_hashes_without_spaces():
    compact = json.dumps(VOTE, separators=(",", ":")).encode()
    assert reason(cast(VOTE) | {"vote_hash": fingerprint(compact)}) is None


@pytest.mark.parametrize(
    ("path", "value", "expected"),
    [
        (("uuid",), None, "uuid"),
        (("public_key",), None, "frozen"),
        (("public_key", "p"), "23", "2048 to 4096 bits"),
        (("public_key", "p"), str(P + 2 * Q), "p is not prime"),
        (("public_key", "q"), "0", "256 bits"),
        (("public_key", "q"), str(Q + 2), "divide"),
        (("public_key", "q"), str(2 * Q), "q is not prime"),
        (("public_key", "g"), "1", "g does not have order q"),
        (("public_key", "g"), str(P - G), "g does not have order q"),
        (("public_key", "y"), "1", "y does not have order q"),
        (("public_key", "y"), str(P + G), "y does not have order q"),
        (("questions",), [], "no questions"),
        (("questions", 0), 1, "no answers"),
        (("questions", 0, "tally_type"), "mixnet", "homomorphic"),
        (("questions", 0, "min"), 3, "more than can be chosen"),
        (("questions", 0, "min"), -1, "whole number"),
        (("questions", 0, "max"), 1.5, "whole number"),
        (("questions", 0, "max"), True, "whole number"),
        (("questions", 0, "max"), 10_000, "branches"),
    ],
)
def test_an_unsound_election_is_refused_at_start(path, value, expected):
    with pytest.raises(Invalid, match=expected):
        Helios(encode(changed(BOOTH.election, path, value)))


def test_a_reformatted_election_is_refused_at_start():
    with pytest.raises(Invalid, match="reformatted"):
        Helios(json.dumps(BOOTH.election, indent=2).encode())


@pytest.mark.parametrize("name", ["helios", "json-schema"])
def test_without_the_extra_the_command_loads_and_a_validator_names_it(name):
    program = f"""
import sys
sys.modules["gmpy2"] = sys.modules["jsonschema"] = None
import bb_mq.cli
from bb_mq.admission.validators import installed
try:
    installed({name!r})
except bb_mq.errors.Unavailable as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "install bb-mq[validators]" in done.stdout, done.stderr


@needs_data
def test_the_real_ballot_is_admitted_and_refused_with_any_one_number_changed():
    validator = Helios(REAL_ELECTION.read_bytes())
    assert reason(REAL_BALLOT.read_bytes(), validator) is None
    ballot = json.loads(REAL_BALLOT.read_bytes())
    assert reason(ballot["vote"], validator) is None
    found = numbers(ballot["vote"])
    assert len(found) == 48
    for path, value in found:
        vote = changed(ballot["vote"], path, str(value + 1))
        assert reason(vote, validator).startswith("answers[0]."), path
        assert reason(ballot | {"vote": vote}, validator), path


@needs_data
def test_a_fleet_admits_the_real_ballot_and_refuses_a_changed_one(tmp_path):
    (tmp_path / "election.json").write_bytes(REAL_ELECTION.read_bytes())
    rules = tmp_path / "rules.toml"
    rules.write_text(
        "[kinds]\nvote = []\n"
        "[admit.vote]\n"
        'validator = { name = "helios", parameters = "election.json" }\n'
    )
    vote = json.loads(REAL_BALLOT.read_bytes())["vote"]
    path, value = numbers(vote)[-1]
    forged = tmp_path / "forged.json"
    forged.write_bytes(encode(cast(changed(vote, path, str(value + 1)))))
    with running_fleet(tmp_path, peers=1, rules=rules) as fleet:
        fleet.run("post", "--from", "helios", REAL_BALLOT)
        refused = json.loads(fleet.run("post", "--from", "helios", forged, expect=1).stdout)
        assert (refused["status"], refused["rule"]) == ("refused", "validator")
        assert "answers[0].overall_proof does not hold" in refused["reason"]
        fleet.run("close")
        assert "1 item: vote 1." in fleet.run("audit").stdout
