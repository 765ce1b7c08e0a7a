"""The kinds of item that a board takes, which of them clash, and what a key may look like."""

import re
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bb_mq.errors import InputError
from bb_mq.formats.files import read_text
from bb_mq.formats.item import key_fault, normalise_kind
from bb_mq.formats.pattern import KeyPattern
from bb_mq.limits import (
    MAX_BODY_BYTES,
    MAX_KEY_BYTES,
    MAX_KIND_BYTES,
    MAX_KINDS,
    MAX_MANIFEST_BYTES,
    MAX_PATTERN_STEPS,
)

TOO_COSTLY = "the key takes too many steps to match against this board's pattern"
_KIND = re.compile(f"[a-z0-9][a-z0-9_-]{{0,{MAX_KIND_BYTES - 1}}}")
_MAX_DOTS = 2048  # tomllib takes quadratic time and memory over a dotted name


@dataclass(frozen=True)
class Rules:
    """`kinds` maps each kind to those that it clashes with, and is symmetric."""

    kinds: Mapping[str, frozenset[str]]
    key_pattern: str = ""

    @classmethod
    def build(cls, kinds: object, key_pattern: object = "") -> "Rules":
        """Check rules as a person wrote them. A clash named on one side holds for both."""
        if not isinstance(kinds, dict) or not 1 <= len(kinds) <= MAX_KINDS:
            raise InputError(f'[kinds] must list 1 to {MAX_KINDS} kinds, such as vote = ["vote"]')
        clashes: dict[str, set[str]] = {normalise_kind(kind): set() for kind in kinds}
        if len(clashes) != len(kinds):
            raise InputError("two kinds differ only in case")
        for written, others in kinds.items():
            kind = normalise_kind(written)
            if not _KIND.fullmatch(kind):
                raise InputError(
                    f"kind {written!r} must be 1 to {MAX_KIND_BYTES} letters, digits, '_' or '-'"
                )
            if not isinstance(others, list) or not all(isinstance(o, str) for o in others):
                raise InputError(
                    f"kind {written!r} must map to a list of the kinds it clashes with"
                )
            for other in map(normalise_kind, others):
                if other not in clashes:
                    raise InputError(
                        f"kind {written!r} clashes with {other!r}, which is not listed"
                    )
                clashes[kind].add(other)
                clashes[other].add(kind)
        closed = {kind: frozenset(clashes[kind]) for kind in sorted(clashes)}
        return cls(closed, _checked_pattern(key_pattern))

    @classmethod
    def load(cls, path: Path) -> "Rules":
        text = read_text(path, MAX_MANIFEST_BYTES)
        try:
            if text.count(".") > _MAX_DOTS:
                raise InputError(f"rules hold at most {_MAX_DOTS} dots")
            table = tomllib.loads(text)
            if unknown := table.keys() - {"kinds", "key_pattern"}:
                raise InputError(
                    f"unknown setting {min(unknown)!r}: expected key_pattern or [kinds]"
                )
            kinds = table.get("kinds")
            if isinstance(kinds, dict) and isinstance(kinds.get("key_pattern"), str):
                raise InputError("key_pattern must stand above [kinds]")
            return cls.build(kinds, table.get("key_pattern", ""))
        except (ValueError, RecursionError, InputError) as error:
            raise InputError(f"{path}: {error}") from None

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

    @cached_property
    def without_pattern(self) -> "Rules":
        return Rules(self.kinds)

    @cached_property
    def _pattern(self) -> KeyPattern:
        return KeyPattern(self.key_pattern)

    @cached_property
    def _plain_labels(self) -> re.Pattern[bytes]:
        label = f"[!-~][ -~]{{0,{MAX_KEY_BYTES - 1}}}+(?<! )\0(?:{'|'.join(self.kinds)})(?![^\n])"
        # Not a possessive group: before Python 3.11.5 one can match text that it should not.
        return re.compile(f"{label}(?:\n{label})*".encode())


def _checked_pattern(pattern: object) -> str:
    if not isinstance(pattern, str) or len(pattern) > MAX_KEY_BYTES:
        raise InputError(f"key_pattern must be text of at most {MAX_KEY_BYTES} characters")
    try:
        # A set such as [[:digit:]] is not what it seems, and may change in another peer's Python.
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Possible (nested )?set", FutureWarning)
            re.compile(pattern, re.ASCII)
    except (re.error, FutureWarning, RecursionError, OverflowError, ValueError) as error:
        raise InputError(f"key_pattern is not a regular expression: {str(error)!a}") from None
    return pattern


DEFAULT_RULES = Rules.build({"vote": ["vote", "audit"], "audit": [], "cancel": [], "file": []})
