"""The kinds of item that a board takes, which of them clash, and what each must satisfy."""

import json
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from bb_mq.formats.admission import Admit, Mistake, Pin, RollPin, ValidatorPin, check_admission
from bb_mq.formats.item import key_fault, normalise_kind
from bb_mq.formats.pattern import KeyPattern
from bb_mq.limits import (
    MAX_BODY_BYTES,
    MAX_KEY_BYTES,
    MAX_KIND_BYTES,
    MAX_KINDS,
    MAX_PATTERN_STEPS,
)

TOO_COSTLY = "the key takes too many steps to match against this board's pattern"
_KIND = re.compile(f"[a-z0-9][a-z0-9_-]{{0,{MAX_KIND_BYTES - 1}}}")


@dataclass(frozen=True)
class Rules:
    """`kinds` maps each kind to those that it clashes with, and is symmetric.

    `admit` has only the kinds with admission rules.
    """

    kinds: Mapping[str, frozenset[str]]
    key_pattern: str = ""
    admit: Mapping[str, Admit] = field(default_factory=dict)

    @classmethod
    def build(
        cls, kinds: object, key_pattern: object = "", admit: Mapping[str, Admit] | None = None
    ) -> Rules:
        """Check rules as a person wrote them. A clash named on one side holds for both."""
        closed = _checked_kinds(kinds)
        check_admission(closed, admit or {})
        return cls(closed, _checked_pattern(key_pattern), dict(sorted((admit or {}).items())))

    @cached_property
    def rolls(self) -> dict[str, RollPin]:
        """By kind, for the kinds whose items are signed."""
        return {kind: each.authors for kind, each in self.admit.items() if each.authors}

    @cached_property
    def latest_counts(self) -> frozenset[str]:
        """The kinds of which an author may post again, with a higher counter."""
        return frozenset(kind for kind, each in self.admit.items() if each.counts)

    @cached_property
    def prerequisites(self) -> dict[str, str]:
        """For each kind with `after`, the kind that must come first."""
        return {kind: each.after for kind, each in self.admit.items() if each.after}

    @cached_property
    def validators(self) -> dict[str, ValidatorPin]:
        return {kind: each.validator for kind, each in self.admit.items() if each.validator}

    @cached_property
    def pins(self) -> dict[str, Pin]:
        """All the files that these rules pin, by their hash."""
        parameters = [each.parameters for each in self.validators.values()]
        return {pin.sha256: pin for pin in [*self.rolls.values(), *parameters]}

    def mask_of(self, kinds: Collection[str]) -> int:
        """Bit i stands for the ith of the board's kinds, in the order of their names."""
        return sum(1 << at for at, kind in enumerate(sorted(self.kinds)) if kind in kinds)

    def kinds_in(self, mask: int) -> tuple[str, ...]:
        return tuple(kind for at, kind in enumerate(sorted(self.kinds)) if mask >> at & 1)

    def clash(self, kind: str, other: str) -> bool:
        """Whether two different items of these kinds may not share a key."""
        return other in self.kinds[kind]

    def fault(
        self, key: str, kind: str, body_bytes: int = 0, steps: int = MAX_PATTERN_STEPS
    ) -> str | None:
        """Why this board takes no such item, whatever else it holds."""
        if kind not in self.kinds:
            return f"unknown kind {kind[:40]!r}: this board takes {', '.join(self.kinds)}"
        if body_bytes > MAX_BODY_BYTES:
            return f"the body is larger than the limit of 16 MiB ({MAX_BODY_BYTES} bytes)"
        if fault := key_fault(key):
            return fault
        if not self.key_pattern or (verdict := self._pattern.matches(key, steps)):
            return None
        if verdict is None:
            return TOO_COSTLY
        return f"the key does not match this board's pattern {self.key_pattern}"

    def all_plain(self, labels: bytes) -> bool:
        """A quick test of many `key NUL kind` lines: true only if `fault` passes every one.

        False says nothing, since only ASCII keys are judged here.
        """
        if not self._plain_labels.fullmatch(labels):
            return False
        return not self.key_pattern or self._pattern.matches_all(
            label.partition("\0")[0] for label in labels.decode().split("\n")
        )

    def warning(self) -> str | None:
        """What those who make or run a board should know about its `key_pattern`, if anything."""
        if not self.key_pattern or not (pattern := self._pattern).obstacle:
            return None
        cause = f"key_pattern has {pattern.obstacle}, so it is matched by backtracking"
        if pattern.safe_length == MAX_KEY_BYTES:
            return f"{cause}, which is slower. Every key can still be decided."
        return (
            f"{cause}. A key of more than {pattern.safe_length} characters is refused, even if it "
            f"matches, when that takes more than {MAX_PATTERN_STEPS} steps. Try real keys with "
            "`bb-mq post --dry-run`. For a new board, prefer a simpler pattern."
        )

    def fixed_part(self) -> str:
        """What no handover can change, as a rules file has it."""
        lines = (
            [f"key_pattern = {json.dumps(self.key_pattern, ensure_ascii=False)}"]
            if self.key_pattern
            else []
        )
        kinds = (f"{kind} = {json.dumps(sorted(others))}" for kind, others in self.kinds.items())
        return "\n".join([*lines, "[kinds]", *kinds])

    def describe_admission(self) -> Iterator[str]:
        """A line for each admission rule."""
        for kind, admit in self.admit.items():
            if (size := admit.max_bytes) is not None:
                yield f"{kind} has at most {size:,} byte{'s' * (size != 1)}"
            if roll := admit.authors:
                authors = f"{roll.count:,} author{'s' * (roll.count != 1)}"
                yield f"{kind} is signed, by a roll of {authors} with SHA-256 {roll.sha256}"
            if admit.counts:
                yield f"{kind} may be posted again, and the highest counter counts"
            if admit.after:
                yield f"{kind} comes after {admit.after}"
            if pin := admit.validator:
                yield (
                    f"{kind} passes {pin.name}, version {pin.version}, whose parameters have "
                    f"SHA-256 {pin.parameters.sha256}"
                )

    def admission_warnings(self) -> Iterator[str]:
        """Ways in which somebody who is on no roll could undo what the rolls protect."""
        for kind in self.rolls:
            for other in sorted(self.kinds[kind] - self.rolls.keys()):
                yield (
                    f"{kind} is signed, but clashes with {other}, which is not. So any poster that "
                    f"may post {other} can use up anybody's key. Give {other} a roll too."
                )
        if "vote" in self.rolls and "cancel" in self.kinds.keys() - self.rolls.keys():
            yield (
                "vote is signed, but cancel is not. So any poster that may post cancel can cancel "
                "anybody's vote. Give cancel a roll too."
            )

    @cached_property
    def without_pattern(self) -> Rules:
        return Rules(self.kinds)

    @cached_property
    def _pattern(self) -> KeyPattern:
        return KeyPattern(self.key_pattern)

    @cached_property
    def _plain_labels(self) -> re.Pattern[bytes]:
        label = f"[!-~][ -~]{{0,{MAX_KEY_BYTES - 1}}}+(?<! )\0(?:{'|'.join(self.kinds)})(?![^\n])"
        return re.compile(f"{label}(?:\n{label})*".encode())


def _checked_kinds(kinds: object) -> dict[str, frozenset[str]]:
    if not isinstance(kinds, dict) or not 1 <= len(kinds) <= MAX_KINDS:
        raise Mistake(f'[kinds] must list 1 to {MAX_KINDS} kinds, such as vote = ["vote"]', "kinds")
    clashes: dict[str, set[str]] = {normalise_kind(kind): set() for kind in kinds}
    if len(clashes) != len(kinds):
        raise Mistake("two kinds differ only in case", "kinds")
    for written, others in kinds.items():
        kind, fault = normalise_kind(written), None
        if not _KIND.fullmatch(kind):
            fault = f"must be 1 to {MAX_KIND_BYTES} letters, digits, '_' or '-'"
        elif not isinstance(others, list) or not all(isinstance(o, str) for o in others):
            fault = "must map to a list of the kinds it clashes with"
        elif unknown := set(map(normalise_kind, others)) - clashes.keys():
            fault = f"clashes with {min(unknown)!r}, which is not listed"
        if fault:
            raise Mistake(f"kind {written!r} {fault}", "kinds", written)
        for other in map(normalise_kind, others):
            clashes[kind].add(other)
            clashes[other].add(kind)
    return {kind: frozenset(clashes[kind]) for kind in sorted(clashes)}


def _checked_pattern(pattern: object) -> str:
    if not isinstance(pattern, str) or len(pattern) > MAX_KEY_BYTES:
        message = f"key_pattern must be text of at most {MAX_KEY_BYTES} characters"
        raise Mistake(message, "key_pattern")
    try:
        # A set such as [[:digit:]] is not what it seems, and may change in another peer's Python.
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Possible (nested )?set", FutureWarning)
            re.compile(pattern, re.ASCII)
    except (re.error, FutureWarning, RecursionError, OverflowError, ValueError) as error:
        message = f"key_pattern is not a regular expression: {str(error)!a}"
        raise Mistake(message, "key_pattern") from None
    return pattern


DEFAULT_RULES = Rules.build({"vote": ["vote", "audit"], "audit": [], "cancel": [], "file": []})
