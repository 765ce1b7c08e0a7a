"""The value of a named field in a JSON record. Numbers stay text, so none is ever rounded."""

import operator
from functools import cached_property

import msgspec

from bb_mq.inputs.messages import Fault, listed, quoted
from bb_mq.inputs.names import Name

_REMEMBERED_SHAPES = 64
_REMEMBERED_SHAPE_CHARACTERS = 16_384
_NOT_SCALAR = {b"n": "null", b"{": "an object", b"[": "a list"}


class _Member(str):
    """A name that hashes by identity, so that a dict keeps both of a repeated pair."""

    __slots__ = ()
    __hash__ = object.__hash__


Members = dict[_Member, msgspec.Raw]

# Each checks the syntax of all that it is given, but builds only the top level.
parse_object = msgspec.json.Decoder(Members, dec_hook=operator.call).decode
parse_string = msgspec.json.Decoder(str).decode
_parse_list = msgspec.json.Decoder(list[msgspec.Raw]).decode


class Field:
    """A field such as `a.b`: the member `b` of `a`, or a member that is itself called `a.b`."""

    def __init__(self, path: str, whole_path: str | None = None) -> None:
        self._path = path
        self._whole_path = whole_path or path
        self._steps: dict[tuple[str, ...], tuple[int, Field | None]] = {}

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

    def kind_text(self, members: Members) -> str:
        value = self._find(members)
        if what := _NOT_SCALAR.get(value[:1]):
            raise Fault(
                f"the kind field {quoted(self._whole_path)} is {what}; expected text, a number, "
                "true or false"
            )
        return parse_string(value) if value.startswith(b'"') else value.decode()

    def _find(self, members: Members) -> bytes:
        shape = tuple(map(str, members))
        position, rest = self._steps.get(shape) or self._step(shape, members)
        value = bytes(list(members.values())[position])
        return rest._within(value, shape[position]) if rest else value

    def _within(self, value: bytes, name: str) -> bytes:
        if value.startswith(b"{"):
            return self._find(parse_object(value))
        if value.startswith(b"["):
            return self._find({_Member(at): part for at, part in enumerate(_parse_list(value))})
        what = "null" if value == b"null" else "not an object"
        raise Fault(f"the field {quoted(self._whole_path)} is missing: {quoted(name)} is {what}")

    def _step(self, shape: tuple[str, ...], members: Members) -> tuple[int, "Field | None"]:
        """Which member to take from records of this shape, and what to look for inside it."""
        steps = [
            (position, rest)
            for name, rest in self._readings
            if (position := name.position(shape)) is not None
        ]
        if not steps:
            where = "here" if self._path == self._whole_path else "at that level"
            raise Fault(
                f"the field {quoted(self._whole_path)} is missing; the fields {where} are "
                f"{listed(shape)}{records_hint(members)}"
            )
        if len(steps) > 1:
            raise Fault(
                f"the field {quoted(self._whole_path)} is repeated: it could be reached through "
                f"any of {listed([shape[position] for position, _ in steps])}"
            )
        if len(self._steps) >= _REMEMBERED_SHAPES:
            self._steps.clear()
        if len(shape) + sum(map(len, shape)) <= _REMEMBERED_SHAPE_CHARACTERS:
            self._steps[shape] = steps[0]
        return steps[0]

    @cached_property
    def _readings(self) -> list[tuple[Name, "Field | None"]]:
        return [
            (Name(name), Field(rest, self._whole_path) if rest else None)
            for name, rest in readings(self._path)
        ]


def readings(path: str) -> list[tuple[str, str]]:
    """Each way to take a dotted path as a member's name and a path inside that member."""
    dots = [at for at, character in enumerate(path[:-1]) if character == "."]
    return [(path, ""), *((path[:at], path[at + 1 :]) for at in dots)]


def records_hint(members: Members) -> str:
    for name, value in members.items():
        if b"".join(bytes(memoryview(value)[:200]).split()).startswith(b"[{"):
            return f". If the records are the list in {quoted(name)}, name it with --records"
    return ""
