"""Seeded Helios elections and ballots, honest or not, made without the validator's code."""

import json
import random
from base64 import b64encode
from hashlib import sha1, sha256
from math import prod

from gmpy2 import mpz, powmod

# The smallest sizes that the validator takes: the first primes of these forms.
Q = mpz(2**255 + 95)
P = 2 * Q * (2**1791 + 138) + 1
G = powmod(2, (P - 1) // Q, P)
UUID = "00000000-0000-4000-8000-000000000001"


def question(choices, least=0, most=1):
    return {"answers": [f"candidate {i}" for i in range(choices)], "min": least, "max": most}


def encode(value):
    return json.dumps(value, sort_keys=True).encode()


def fingerprint(data):
    return b64encode(sha256(data).digest()).decode().rstrip("=")


def cast(vote):
    """A vote as Helios's server publishes it."""
    return {
        "cast_at": "2020-01-02 03:04:05.678901",
        "vote": vote,
        "vote_hash": fingerprint(encode(vote)),
        "voter_hash": fingerprint(b"a voter"),
        "voter_uuid": "00000000-0000-4000-8000-000000000002",
    }


class Booth:
    """`parameters` is the election's JSON, and `vote` makes ballots for it."""

    def __init__(self, *questions, seed=0):
        self._random = random.Random(seed)
        self._questions = questions or (question(2),)
        self._y = powmod(G, self._exponent(), P)
        key = {"p": str(P), "q": str(Q), "g": str(G), "y": str(self._y)}
        self.election = {"uuid": UUID, "public_key": key, "questions": list(self._questions)}
        self.parameters = encode(self.election)

    def vote(self, *plaintexts, **cheats):
        """One list of plaintexts for each question. A false one gets the best proof it can.

        `negate` is "alpha" or "beta": that element of each answer's first choice leaves the
        subgroup, and every equation of the proofs still holds. `randomness` fixes every choice's.
        """
        pairs = zip(self._questions, plaintexts, strict=True)
        return {
            "answers": [self._answer(asked, chosen, **cheats) for asked, chosen in pairs],
            "election_hash": fingerprint(self.parameters),
            "election_uuid": UUID,
        }

    def _exponent(self):
        return self._random.randrange(1, int(Q))

    def _answer(self, asked, plaintexts, negate=None, randomness=None):
        secrets = [self._exponent() if randomness is None else randomness for _ in plaintexts]
        choices = [
            {"alpha": powmod(G, r, P), "beta": powmod(G, m, P) * powmod(self._y, r, P) % P}
            for m, r in zip(plaintexts, secrets, strict=True)
        ]
        if negate:
            choices[0][negate] = P - choices[0][negate]
        individual = [
            self._proof(*each, range(2), even=negate)
            for each in zip(choices, plaintexts, secrets, strict=True)
        ]
        overall = None
        if asked.get("max") is not None:
            total = {name: prod(each[name] for each in choices) % P for name in ("alpha", "beta")}
            allowed = range(asked.get("min", 0), asked["max"] + 1)
            overall = self._proof(total, sum(plaintexts), sum(secrets), allowed, even=negate)
        return {
            "choices": [{name: str(value) for name, value in each.items()} for each in choices],
            "individual_proofs": individual,
            "overall_proof": overall,
        }

    def _proof(self, ciphertext, plaintext, secret, allowed, even):
        """An `even` challenge for the real branch cancels a factor of -1 in the ciphertext."""
        real = plaintext if plaintext in allowed else allowed[-1]
        while True:
            nonce = self._exponent()
            challenges = {m: 0 if m == real else self._exponent() for m in allowed}
            responses = {m: nonce if m == real else self._exponent() for m in allowed}
            commitments = {
                m: self._commitment(ciphertext, m, challenges[m], responses[m]) for m in allowed
            }
            hashed = ",".join(each[name] for each in commitments.values() for name in "AB")
            whole = int(sha1(hashed.encode()).hexdigest(), 16)
            challenges[real] = (whole - sum(challenges.values())) % Q
            responses[real] = (nonce + secret * challenges[real]) % Q
            if not even or challenges[real] % 2 == 0:
                return [
                    {
                        "challenge": str(challenges[m]),
                        "commitment": commitments[m],
                        "response": str(responses[m]),
                    }
                    for m in allowed
                ]

    def _commitment(self, ciphertext, plaintext, challenge, response):
        mask = ciphertext["beta"] * powmod(G, -plaintext, P)
        return {
            "A": str(powmod(G, response, P) * powmod(ciphertext["alpha"], -challenge, P) % P),
            "B": str(powmod(self._y, response, P) * powmod(mask, -challenge, P) % P),
        }
