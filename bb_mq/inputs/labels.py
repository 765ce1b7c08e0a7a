"""A record's key and kind: which fields they come from, and what may be in those."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bb_mq.formats.item import normalise_key, normalise_kind
from bb_mq.inputs.messages import Fault, listed, quoted

# Copying and re-saving leave these behind unseen, and would make a second key of the same serial.
_STRAY = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff\ufffd]")


@dataclass(frozen=True, kw_only=True)
class Labels:
    """The key is `key` or comes from `key_fields`; the kind is `kind` or from `kind_field`."""

    key: str | None = None
    key_fields: Sequence[str] = ()
    kind: str = "vote"
    kind_field: str | None = None
    kind_map: Mapping[str, str] = field(default_factory=dict)

    @property
    def fields(self) -> list[str]:
        """The fields whose values `key_of` and `kind_of` take, in that order."""
        return [*self.key_fields, *([self.kind_field] if self.kind_field else [])]

    @property
    def has_key(self) -> bool:
        return self.key is not None or bool(self.key_fields)

    def key_of(self, values: Sequence[str]) -> str:
        fields = self.key_fields
        if len(fields) == 1:
            return _key_part(fields[0], values[0])
        if self.key is not None:
            return self.key
        # The escapes keep ("a/b", "c") apart from ("a", "b/c").
        parts = map(_key_part, fields, values)
        return "/".join([part.replace("\\", "\\\\").replace("/", "\\/") for part in parts])

    def kind_of(self, values: Sequence[str]) -> str:
        if not self.kind_field:
            return self.kind
        value = kind_value(values[-1])
        if not value:
            raise Fault(f"the kind field {quoted(self.kind_field)} is empty")
        if not self.kind_map:
            return value
        if value not in self.kind_map:
            raise Fault(
                f"the kind field {quoted(self.kind_field)} holds {quoted(values[-1])}, and "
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


def _key_part(name: str, value: str) -> str:
    part = normalise_key(value)
    if not part:
        raise Fault(f"the key field {quoted(name)} is empty")
    if not part.isascii() and (stray := _STRAY.search(part)):
        raise Fault(
            f"the key field {quoted(name)} holds the stray character U+{ord(stray[0]):04X}, "
            "which would make it another key than it looks; remove it"
        )
    return part
