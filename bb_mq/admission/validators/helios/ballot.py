"""Reading a ballot: every check that needs no exponentiation, so that junk is cheap to refuse."""

import json
import re
from typing import Any, NamedTuple

from bb_mq.admission.validators.helios.election import Election, PublicKey, Question
from bb_mq.admission.validators.helios.spelling import Number, fingerprint, number
from bb_mq.admission.validators.strict_json import parse, quoted
from bb_mq.errors import Invalid

_SECRETS = {"answer", "randomness"}
# What a cast vote says beside the vote. Nothing here can confirm it, so only its form is checked.
_LABELS = {
    "cast_at": re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,6})?(Z|[+-]\d\d:\d\d)?", re.A),
    "voter_hash": re.compile("[A-Za-z0-9+/]{43}"),
    "voter_uuid": re.compile("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"),
}


class Ciphertext(NamedTuple):
    alpha: Number
    beta: Number


class Branch(NamedTuple):
    """The part of a disjunctive proof that stands for one plaintext."""

    plaintext: int
    a: Number
    b: Number
    challenge: Number
    response: Number


class Answer(NamedTuple):
    choices: list[Ciphertext]
    individual_proofs: list[list[Branch]]
    overall_proof: list[Branch] | None


def read_ballot(election: Election, payload: bytes) -> list[Answer]:
    """The payload is a vote, or a cast vote, which wraps one."""
    ballot = parse(payload)
    if not isinstance(ballot, dict) or "vote" not in ballot:
        return _vote(election, ballot)
    for name, form in _LABELS.items():
        label = ballot.pop(name, None)
        if label is not None and not (isinstance(label, str) and form.fullmatch(label)):
            raise Invalid(f"{name} is malformed")
    vote, vote_hash = _members(ballot, "the cast vote", "vote", "vote_hash")
    answers = _vote(election, vote)
    if vote_hash not in _trackers(vote):
        raise Invalid("vote_hash is not the hash of the vote")
    return answers


def _trackers(vote: object) -> list[str]:
    """The specification sorts members and writes spaces. Newer booths do neither."""
    spellings = [
        json.dumps(vote, sort_keys=True),
        json.dumps(vote, separators=(",", ":")),
        json.dumps(vote, separators=(",", ":"), sort_keys=True),
    ]
    return [fingerprint(each.encode()) for each in spellings]


def _vote(election: Election, value: object) -> list[Answer]:
    answers, digest, uuid = _members(value, "the vote", "answers", "election_hash", "election_uuid")
    if uuid != election.uuid:
        raise Invalid("election_uuid is not this election's")
    if digest != election.hash:
        raise Invalid(f"election_hash is not this election's, which is {election.hash}")
    return [
        _answer(election.key, election.questions[i], each, where)
        for i, (each, where) in enumerate(_elements(answers, "answers", len(election.questions)))
    ]


def _answer(key: PublicKey, question: Question, value: object, where: str) -> Answer:
    if isinstance(value, dict) and _SECRETS & value.keys():
        raise Invalid(f"{where} holds its plaintext or randomness, as only an audited ballot may")
    choices, proofs, overall = _members(
        value, where, "choices", "individual_proofs", "overall_proof"
    )
    if not question.totals and overall is not None:
        raise Invalid(f"{where}.overall_proof must be null, as the question has no max")
    choices = _elements(choices, f"{where}.choices", question.choices)
    proofs = _elements(proofs, f"{where}.individual_proofs", question.choices)
    totals = question.totals
    return Answer(
        [_ciphertext(key, *each) for each in choices],
        [_proof(key, range(2), *each) for each in proofs],
        _proof(key, totals, overall, f"{where}.overall_proof") if totals else None,
    )


def _ciphertext(key: PublicKey, value: object, where: str) -> Ciphertext:
    alpha, beta = _members(value, where, "alpha", "beta")
    return Ciphertext(_below(key.p, alpha, f"{where}.alpha"), _below(key.p, beta, f"{where}.beta"))


def _proof(key: PublicKey, plaintexts: range, value: object, where: str) -> list[Branch]:
    branches = _elements(value, where, len(plaintexts))
    return [_branch(key, plaintexts[i], *each) for i, each in enumerate(branches)]


def _branch(key: PublicKey, plaintext: int, value: object, where: str) -> Branch:
    challenge, commitment, response = _members(value, where, "challenge", "commitment", "response")
    a, b = _members(commitment, f"{where}.commitment", "A", "B")
    return Branch(
        plaintext,
        _below(key.p, a, f"{where}.commitment.A"),
        _below(key.p, b, f"{where}.commitment.B"),
        _below(key.q, challenge, f"{where}.challenge"),
        _below(key.q, response, f"{where}.response"),
    )


def _below(modulus: Number, value: object, where: str) -> Number:
    if (found := number(value, where)) >= modulus:
        raise Invalid(f"{where} is out of range")
    return found


def _members(value: object, where: str, *names: str) -> list[Any]:
    """The values of an object that has exactly these members."""
    if not isinstance(value, dict):
        raise Invalid(f"{where} is not an object")
    if missing := [name for name in names if name not in value]:
        raise Invalid(f"{where} has no {missing[0]}")
    if unknown := value.keys() - names:
        raise Invalid(f"{where} has the unknown member {quoted(min(unknown))}")
    return [value[name] for name in names]


def _elements(value: object, where: str, length: int) -> list[tuple[object, str]]:
    """The elements of a list of exactly this length, each with its place."""
    if not isinstance(value, list) or len(value) != length:
        raise Invalid(f"{where} is not a list of {length}")
    return [(each, f"{where}[{i}]") for i, each in enumerate(value)]
