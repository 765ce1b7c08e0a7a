"""A record's key and kind: which fields they come from, and what may be in those."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from bb_mq.formats.item import normalise_key, normalise_kind
from bb_mq.inputs.messages import Fault, Misfit, listed, quoted
from bb_mq.inputs.names import folded

DEFAULT_KIND = "vote"

# Copying and re-saving leave these behind unseen, and would make a second key of the same serial.
_STRAY = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff\ufffd]")


# Works out a key or a kind from a record's named fields and its body.
Rule = Callable[[Mapping[str, str], bytes], str]


@dataclass(frozen=True, kw_only=True)
class Labels:
    """The key is `key` or comes from `key_fields`; the kind is `kind` or from `kind_field`.

    A voting system that needs more has rules, which also see `optional_fields`. One of those that
    a record lacks is empty.
    """

    key: str | None = None
    key_fields: Sequence[str] = ()
    kind: str | None = None
    kind_field: str | None = None
    kind_map: Mapping[str, str] = field(default_factory=dict)
    optional_fields: Sequence[str] = ()
    key_rule: Rule | None = None
    kind_rule: Rule | None = None

    @property
    def fields(self) -> list[str]:
        """What every record must have. A record's values are of these, then of the optional."""
        return [*self.key_fields, *([self.kind_field] if self.kind_field else [])]

    @property
    def has_key(self) -> bool:
        return self.key is not None or bool(self.key_fields or self.key_rule)

    def over(self, system: Labels) -> Labels:
        """These, the user's, with a voting system's for whatever the user left unsaid."""
        key = self if self.has_key else system
        kind = self if self.kind or self.kind_field else system
        same_field = folded(kind.kind_field or "") == folded(system.kind_field or "")
        return Labels(
            key=key.key,
            key_fields=key.key_fields,
            key_rule=key.key_rule,
            kind=kind.kind,
            kind_field=kind.kind_field,
            kind_map={**(system.kind_map if same_field else {}), **self.kind_map},
            kind_rule=kind.kind_rule,
            optional_fields=system.optional_fields,
        )

    def key_of(self, values: Sequence[str], body: bytes = b"") -> str:
        if self.key_rule:
            return self.key_rule(self._named(values), body)
        fields = self.key_fields
        if len(fields) == 1:
            return key_part(fields[0], values[0])
        if self.key is not None:
            return self.key
        return joined(map(key_part, fields, values, strict=False))

    def _named(self, values: Sequence[str]) -> dict[str, str]:
        return dict(zip([*self.fields, *self.optional_fields], values, strict=True))

    def kind_of(self, values: Sequence[str], body: bytes = b"") -> str:
        if self.kind_rule:
            return self.kind_rule(self._named(values), body)
        if not self.kind_field:
            return self.kind or DEFAULT_KIND
        written = values[len(self.key_fields)]
        value = kind_value(written)
        if not value:
            raise Fault(f"the kind field {quoted(self.kind_field)} is empty")
        if not self.kind_map:
            return value
        if value not in self.kind_map:
            raise Fault(
                f"the kind field {quoted(self.kind_field)} holds {quoted(written)}, and "
                f"--kind-map has only {listed(list(self.kind_map))}"
            )
        return self.kind_map[value]


def kind_value(text: str) -> str:
    """A kind field's value, as a `kind_map` has it."""
    return normalise_kind(normalise_key(text))


def no_key_named(names: Sequence[str]) -> str:
    return (
        "say what the key is, with --key-field, --key or --raw; "
        f"the fields here are {listed(names)}"
    )


def joined(parts: Iterable[str]) -> str:
    """The escapes keep ("a/b", "c") apart from ("a", "b/c")."""
    return "/".join([part.replace("\\", "\\\\").replace("/", "\\/") for part in parts])


def key_part(name: str, value: str) -> str:
    part = normalise_key(value)
    if not part:
        raise Misfit(f"the key field {quoted(name)} is empty")
    if not part.isascii() and (stray := _STRAY.search(part)):
        raise Fault(
            f"the key field {quoted(name)} holds the stray character U+{ord(stray[0]):04X}, "
            "which would make it another key than it looks; remove it"
        )
    return part
