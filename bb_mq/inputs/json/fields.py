"""The value of a named field in a JSON record. Numbers stay text, so none is ever rounded."""

import operator
import re
from functools import cached_property
from typing import NamedTuple

import msgspec

from bb_mq.inputs.messages import Fault, Misfit, listed, quoted
from bb_mq.inputs.names import Name, folded

_REMEMBERED_SHAPES = 64
_REMEMBERED_SHAPE_CHARACTERS = 16_384
_HAS_SHORT_ESCAPE = re.compile(r'["\\/\x00-\x1f]')
_NOT_SCALAR = {b"n": "null", b"{": "an object", b"[": "a list"}


class _Member(str):
    """A name that hashes by identity, so that a dict keeps both of a repeated pair."""

    __slots__ = ()
    __hash__ = object.__hash__


# Each checks the syntax of all that it is given, but builds only the top level.
_parse_dict = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_parse_with_repeats = msgspec.json.Decoder(
    dict[_Member, msgspec.Raw], dec_hook=operator.call
).decode
_parse_list = msgspec.json.Decoder(list[msgspec.Raw]).decode
parse_string = msgspec.json.Decoder(str).decode

Members = tuple[dict[str, msgspec.Raw], bytes]  # an object's members, and its text


def parse_object(text: bytes) -> Members:
    return _parse_dict(text), text


class _Step(NamedTuple):
    """The member to take, and what to look for inside it.

    `spelling` is its name in JSON, if there is no other way to write that but with a \\u escape.
    """

    name: str
    spelling: bytes | None
    rest: Field | None


class Field:
    """A field such as `a.b`: the member `b` of `a`, or a member that is itself called `a.b`."""

    def __init__(self, path: str, whole_path: str | None = None) -> None:
        self._path = path
        self._whole_path = whole_path or path
        self._steps: dict[tuple[str, ...], _Step] = {}
        self._shape_without: tuple[str, ...] | None = None

    def key_text(self, members: Members) -> str:
        value = self._find(members)
        if value.startswith(b'"'):
            return parse_string(value)
        if value.removeprefix(b"-").isdigit():
            return value.decode()
        what = _NOT_SCALAR.get(value[:1]) or value[:40].decode()
        if value[-1:].isdigit():
            what = f"{what}, which is written as a fraction"
        raise Fault(
            f"the key field {quoted(self._whole_path)} is {what}; expected text or an integer"
        )

    def optional_text(self, members: Members) -> str:
        """Empty if the field is missing or null."""
        if tuple(members[0]) == self._shape_without:
            return ""
        try:
            value = self._find(members)
        except Misfit:
            self._shape_without = tuple(members[0])
            return ""
        return "" if value == b"null" else self.key_text(members)

    def kind_text(self, members: Members) -> str:
        value = self._find(members)
        if what := _NOT_SCALAR.get(value[:1]):
            raise Fault(
                f"the kind field {quoted(self._whole_path)} is {what}; expected text, a number, "
                "true or false"
            )
        return parse_string(value) if value.startswith(b'"') else value.decode()

    def _find(self, members: Members) -> bytes:
        values, text = members
        name, spelling, rest = self._steps.get(tuple(values)) or self._step(members)
        # A dict forgets the first of a repeated pair. One mention of the name rules a pair out.
        if not spelling or text.count(spelling) != 1 or (b"\\" in text and b"\\u" in text):
            self._refuse_repeat(name, text)
        value = bytes(values[name])
        return rest._within(value, name) if rest else value

    def _refuse_repeat(self, name: str, text: bytes) -> None:
        if text and list(_parse_with_repeats(text)).count(_Member(name)) > 1:
            raise Fault(f"the field {quoted(name)} is repeated; expected it once")

    def _within(self, value: bytes, name: str) -> bytes:
        if value.startswith(b"{"):
            return self._find(parse_object(value))
        if value.startswith(b"["):
            return self._find(({str(at): part for at, part in enumerate(_parse_list(value))}, b""))
        what = "null" if value == b"null" else "not an object"
        raise Fault(f"the field {quoted(self._whole_path)} is missing: {quoted(name)} is {what}")

    def _step(self, members: Members) -> _Step:
        """Worked out once for all objects of one shape: the same names in the same order."""
        shape = tuple(members[0])
        steps = [
            (shape[position], rest)
            for name, rest in self._readings
            if (position := name.position(shape)) is not None
        ]
        if not steps:
            where = "here" if self._path == self._whole_path else "at that level"
            raise Misfit(
                f"the field {quoted(self._whole_path)} is missing; the fields {where} are "
                f"{listed(shape)}",
                advice=records_hint(members, self._path) if where == "here" else "",
            )
        if len(steps) > 1:
            raise Fault(
                f"the field {quoted(self._whole_path)} is repeated: it could be reached through "
                f"any of {listed([member for member, _ in steps])}"
            )
        member, inside = steps[0]
        spelling = None if _HAS_SHORT_ESCAPE.search(member) else f'"{member}"'.encode()
        step = _Step(member, spelling, inside)
        if len(self._steps) >= _REMEMBERED_SHAPES:
            self._steps.clear()
        if len(shape) + sum(map(len, shape)) <= _REMEMBERED_SHAPE_CHARACTERS:
            self._steps[shape] = step
        return step

    @cached_property
    def _readings(self) -> list[tuple[Name, Field | None]]:
        return [
            (Name(name), Field(rest, self._whole_path) if rest else None)
            for name, rest in readings(self._path)
        ]


def readings(path: str) -> list[tuple[str, str]]:
    """Each way to take a dotted path as a member's name and a path inside that member."""
    dots = [at for at, character in enumerate(path[:-1]) if character == "."]
    return [(path, ""), *((path[:at], path[at + 1 :]) for at in dots)]


def records_hint(members: Members, field: str = "") -> str:
    """Names a list of objects that may be the records. Its first must have `field`, if given."""
    starts = {folded(name) for name, _ in readings(field)}
    for name, value in members[0].items():
        if b"".join(bytes(memoryview(value)[:200]).split()).startswith(b"[{"):
            names = list(_parse_dict(_parse_list(value)[0]))
            if not field or starts & set(map(folded, names)):
                return (
                    f"If the records are the list in {quoted(name)}, name it with --records; "
                    f"their fields are {listed(names)}"
                )
    return ""
