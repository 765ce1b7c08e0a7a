"""What a ballot is checked against: an election's identity, key and questions."""

from decimal import Decimal
from typing import NamedTuple

from gmpy2 import is_strong_bpsw_prp, powmod

from bb_mq.admission.validators.helios.spelling import Number, fingerprint, number
from bb_mq.admission.validators.strict_json import parse
from bb_mq.errors import Invalid

MIN_P_BITS = 2048
MAX_P_BITS = 4096
MIN_Q_BITS = 256
MAX_BRANCHES = 10_000  # of all the proofs in one ballot; each costs four exponentiations


class PublicKey(NamedTuple):
    """`y` is the ElGamal key, in the subgroup of order `q` that `g` generates modulo `p`."""

    p: Number
    q: Number
    g: Number
    y: Number

    def is_generator(self, element: Number) -> bool:
        """Since `q` is prime, every member of the subgroup is one, except 1."""
        return bool(1 < element < self.p and powmod(element, self.q, self.p) == 1)


class Question(NamedTuple):
    choices: int
    totals: range  # how many may be chosen; empty if there is no max, and so no overall proof


class Election(NamedTuple):
    uuid: str
    hash: str
    key: PublicKey
    questions: list[Question]


def read_election(data: bytes) -> Election:
    election = parse(data)
    if not isinstance(election, dict) or not isinstance(election.get("uuid"), str):
        raise Invalid("expected a Helios election, which has a uuid")
    served = data.strip()
    if b"\n" in served:
        raise Invalid(
            "the election has been reformatted, which changes its hash: "
            "give it on one line, exactly as Helios serves it"
        )
    listed = election.get("questions")
    if not isinstance(listed, list) or not listed:
        raise Invalid("the election has no questions")
    questions = [_question(each, f"questions[{i}]") for i, each in enumerate(listed)]
    if sum(2 * each.choices + len(each.totals) for each in questions) > MAX_BRANCHES:
        raise Invalid(f"a ballot's proofs would have more than {MAX_BRANCHES} branches")
    key = _key(election.get("public_key"))
    return Election(election["uuid"], fingerprint(served), key, questions)


def _key(value: object) -> PublicKey:
    if not isinstance(value, dict):
        raise Invalid("the election has no public_key: it must be frozen first")
    key = PublicKey(*(number(value.get(name), f"public_key.{name}") for name in "pqgy"))
    if not MIN_P_BITS <= key.p.bit_length() <= MAX_P_BITS:
        raise Invalid(f"public_key.p must have {MIN_P_BITS} to {MAX_P_BITS} bits")
    if key.q.bit_length() < MIN_Q_BITS or (key.p - 1) % key.q:
        raise Invalid(f"public_key.q must divide p - 1, and have {MIN_Q_BITS} bits or more")
    for name in "pq":
        # Baillie-PSW is one fixed test, whereas `is_prime` differs between versions of GMP.
        if not is_strong_bpsw_prp(getattr(key, name)):
            raise Invalid(f"public_key.{name} is not prime")
    for name in "gy":
        if not key.is_generator(getattr(key, name)):
            raise Invalid(f"public_key.{name} does not have order q")
    return key


def _question(value: object, where: str) -> Question:
    answers = value.get("answers") if isinstance(value, dict) else None
    if not isinstance(value, dict) or not isinstance(answers, list) or not answers:
        raise Invalid(f"{where} has no answers")
    if value.get("tally_type", "homomorphic") != "homomorphic":
        raise Invalid(f"{where}.tally_type is not homomorphic")
    least = _count(value.get("min", Decimal(0)), f"{where}.min")
    if value.get("max") is None:
        return Question(len(answers), range(0))
    most = _count(value["max"], f"{where}.max")
    if least > min(most, len(answers)):
        raise Invalid(f"{where}.min is more than can be chosen")
    return Question(len(answers), range(least, most + 1))


def _count(value: object, where: str) -> int:
    if not isinstance(value, Decimal) or not 0 <= value <= MAX_BRANCHES or value != int(value):
        raise Invalid(f"{where} is not a whole number from 0 to {MAX_BRANCHES}")
    return int(value)
