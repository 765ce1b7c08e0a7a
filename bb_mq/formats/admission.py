"""Admission rules as a manifest has them: what an item of one kind must satisfy.

A rule that a reader does not know must not be ignored, so these shapes take no other members.
"""

from collections.abc import Mapping
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from bb_mq.errors import InputError
from bb_mq.formats.tags import prefixed
from bb_mq.limits import MAX_BODY_BYTES, MAX_PARAMETERS_BYTES, MAX_ROLL_BYTES

LATEST: Literal["latest"] = "latest"
Hex = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
_Word = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9][A-Za-z0-9._-]{0,63}\Z")]


class Mistake(InputError):
    """A mistake in the rules. `where` names the setting, as in ("admit", "vote", "after")."""

    def __init__(self, message: str, *where: str) -> None:
        super().__init__(message)
        self.where = where


class _Fields(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class Pin(_Fields, frozen=True):
    """A file that the manifest fixes by its hash, and that the board publishes."""

    sha256: Hex
    size: Annotated[int, Meta(ge=0, le=MAX_PARAMETERS_BYTES)]

    def encode(self) -> bytes:
        return bytes.fromhex(self.sha256) + self.size.to_bytes(8)


class RollPin(Pin, frozen=True):
    size: Annotated[int, Meta(ge=1, le=MAX_ROLL_BYTES)]
    count: Annotated[int, Meta(ge=1, le=MAX_ROLL_BYTES)]  # of its authors

    def encode(self) -> bytes:
        return super().encode() + self.count.to_bytes(8)


class ValidatorPin(_Fields, frozen=True):
    name: _Word
    version: _Word
    parameters: Pin

    def encode(self) -> bytes:
        words = prefixed(self.name.encode()) + prefixed(self.version.encode())
        return words + self.parameters.encode()


class Admit(_Fields, frozen=True):
    """The rules for one kind. Each may be left out."""

    max_bytes: Annotated[int, Meta(ge=0, le=MAX_BODY_BYTES)] | None = None
    authors: RollPin | None = None
    counts: Literal["latest"] | None = None
    after: str | None = None
    validator: ValidatorPin | None = None

    def encode(self) -> bytes:
        """As it goes into the board id."""
        parts = [
            b"" if self.max_bytes is None else self.max_bytes.to_bytes(4),
            self.authors.encode() if self.authors else b"",
            (self.counts or "").encode(),
            (self.after or "").encode(),
            self.validator.encode() if self.validator else b"",
        ]
        return b"".join(map(prefixed, parts))


def check_admission(kinds: Mapping[str, frozenset[str]], admit: Mapping[str, Admit]) -> None:
    """Raise a `Mistake` unless these rules can all be met. `kinds` has each kind's clashes."""
    listed = f"[kinds] lists {', '.join(kinds)}"
    for kind, rules in admit.items():
        if kind not in kinds:
            raise Mistake(f"unknown kind {kind[:40]!r} in [admit]: {listed}", "admit", kind)
        if rules == Admit():
            raise Mistake(f"[admit.{kind}] holds no rule", "admit", kind)
        if rules.after is not None and rules.after not in kinds:
            message = f"{kind} comes after the unknown kind {rules.after[:40]!r}: {listed}"
            raise Mistake(message, "admit", kind, "after")
        if rules.counts and (kind in kinds[kind] or not rules.authors):
            need = "must not clash with itself" if rules.authors else "needs a roll, in authors"
            raise Mistake(f'with counts = "{LATEST}", {kind} {need}', "admit", kind, "counts")
    for kind in admit:
        chain = [kind]
        while chain[-1] in admit and (earlier := admit[chain[-1]].after):
            if earlier in chain:
                cycle = " after ".join([*chain[chain.index(earlier) :], earlier])
                message = f"`after` goes round in a cycle ({cycle}), so none could be posted"
                raise Mistake(message, "admit", chain[-1], "after")
            if earlier in kinds[kind]:
                message = f"{kind} clashes with {earlier}, and so can never come after one"
                raise Mistake(message, "admit", kind, "after")
            chain.append(earlier)
