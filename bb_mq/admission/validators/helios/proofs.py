"""Helios's disjunctive Chaum-Pedersen proofs, that a ciphertext holds one of some plaintexts."""

from hashlib import sha1

from gmpy2 import powmod

from bb_mq.admission.validators.helios.ballot import Answer, Branch, Ciphertext
from bb_mq.admission.validators.helios.election import PublicKey
from bb_mq.errors import Invalid


def verify(key: PublicKey, answers: list[Answer]) -> None:
    for i, answer in enumerate(answers):
        alpha = beta = 1
        for j, choice in enumerate(answer.choices):
            # An alpha of 1 is in the subgroup, but leaves the plaintext in the open.
            if not (key.is_generator(choice.alpha) and key.is_generator(choice.beta)):
                raise Invalid(f"answers[{i}].choices[{j}] has an element whose order is not q")
            if not _proves(key, choice, answer.individual_proofs[j]):
                raise Invalid(f"answers[{i}].individual_proofs[{j}] does not hold")
            alpha, beta = alpha * choice.alpha % key.p, beta * choice.beta % key.p
        proof = answer.overall_proof
        if proof is not None and not _proves(key, Ciphertext(alpha, beta), proof):
            raise Invalid(f"answers[{i}].overall_proof does not hold")


def _proves(key: PublicKey, ciphertext: Ciphertext, proof: list[Branch]) -> bool:
    commitments = ",".join(f"{branch.a},{branch.b}" for branch in proof)
    challenge = int.from_bytes(sha1(commitments.encode()).digest())
    if sum(branch.challenge for branch in proof) % key.q != challenge:
        return False
    return all(_holds(key, ciphertext, branch) for branch in proof)


def _holds(key: PublicKey, ciphertext: Ciphertext, branch: Branch) -> bool:
    """Every other factor is in the subgroup, so the equations put the commitments there too."""
    p, challenge, response = key.p, branch.challenge, branch.response
    mask = ciphertext.beta * powmod(key.g, -branch.plaintext, p) % p
    return bool(
        powmod(key.g, response, p) == branch.a * powmod(ciphertext.alpha, challenge, p) % p
        and powmod(key.y, response, p) == branch.b * powmod(mask, challenge, p) % p
    )
