"""Applying a schema to a value, in a counted number of steps.

A schema asks for its subschemas by yielding, so a chain of references uses none of Python's stack.
"""

import operator
from collections.abc import Callable, Generator
from decimal import Decimal
from typing import Any, NamedTuple

from bb_mq.admission.validators.json_schema.schema import Schema, token
from bb_mq.admission.validators.json_schema.values import (
    CHARACTERS_PER_STEP,
    EXACT,
    canonical,
    has_type,
)
from bb_mq.admission.validators.strict_json import quoted
from bb_mq.errors import Invalid

MAX_STEPS = 500_000  # so that the worst payload is refused well before a worker is taken for hung

_BOUNDS = {
    "minimum": operator.ge,
    "maximum": operator.le,
    "exclusiveMinimum": operator.gt,
    "exclusiveMaximum": operator.lt,
}
_SIZES: dict[type, tuple[str, str]] = {
    str: ("minLength", "maxLength"),
    list: ("minItems", "maxItems"),
    dict: ("minProperties", "maxProperties"),
}


class _Failure(NamedTuple):
    schema: Schema
    keyword: str
    path: tuple[str | int, ...] = ()


# The names or indexes that a schema has looked at, which `unevaluated...` leaves alone.
_Seen = set[str | int]
_Outcome = _Failure | _Seen
_Task = Generator[tuple[Schema, Any], _Outcome, _Outcome]
_Check = Generator[tuple[Schema, Any], _Outcome, _Failure | None]


def evaluate(schema: Schema, value: Any) -> None:
    """Raises `Invalid`, naming the first part of the value that fails and the keyword."""
    outcome = _Evaluation().run(schema, value)
    if isinstance(outcome, _Failure):
        path = "".join(f"/{token(each)}" for each in outcome.path)
        rule = f"#{outcome.schema.pointer}/{outcome.keyword}".removesuffix("/")
        raise Invalid(f"{quoted(path) if path else 'the payload'} fails {quoted(rule)}")


class _Evaluation:
    def __init__(self) -> None:
        self._steps = 0

    def run(self, schema: Schema, value: Any) -> _Outcome:
        tasks = [self._apply(schema, value)]
        outcome: Any = None
        while tasks:
            try:
                tasks.append(self._apply(*tasks[-1].send(outcome)))
                outcome = None
            except StopIteration as done:
                tasks.pop()
                outcome = done.value
        result: _Outcome = outcome
        return result

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise Invalid(f"checking it against the schema takes more than {MAX_STEPS} steps")

    def _apply(self, schema: Schema, value: Any) -> _Task:
        self._spend(1)
        if schema.is_false:
            return _Failure(schema, "")
        if keyword := self._broken(schema.keywords, value):
            return _Failure(schema, keyword)
        seen: _Seen = set()
        failure = yield from self._in_place(schema, value, seen)
        if not failure and isinstance(value, dict):
            failure = yield from self._members(schema, value, seen)
        if not failure and isinstance(value, list):
            failure = yield from self._elements(schema, value, seen)
        return failure or seen

    def _broken(self, keywords: dict[str, Any], value: Any) -> str | None:
        """The first keyword that fails, of those that hold no subschema."""
        if "type" in keywords and not has_type(value, keywords["type"]):
            return "type"
        for name in ("const", "enum"):
            if name in keywords and canonical(value, self._spend) not in keywords[name]:
                return name
        if sizes := _SIZES.get(type(value)):
            for name, holds in zip(sizes, (operator.ge, operator.le), strict=True):
                if name in keywords and not holds(len(value), keywords[name]):
                    return name
        match value:
            case Decimal():
                return self._broken_by_number(keywords, value)
            case str() if "pattern" in keywords and not self._matches(keywords["pattern"], value):
                return "pattern"
            case list() if keywords.get("uniqueItems"):
                if len({canonical(each, self._spend) for each in value}) < len(value):
                    return "uniqueItems"
            case dict():
                return self._broken_by_object(keywords, value)
        return None

    def _broken_by_number(self, keywords: dict[str, Any], value: Decimal) -> str | None:
        for name, holds in _BOUNDS.items():
            if name in keywords and not holds(value, keywords[name]):
                return name
        if divisor := keywords.get("multipleOf"):
            self._spend(abs(value.adjusted() - divisor.adjusted()) // CHARACTERS_PER_STEP)
            if EXACT.remainder(value, divisor):
                return "multipleOf"
        return None

    def _broken_by_object(self, keywords: dict[str, Any], value: dict[str, Any]) -> str | None:
        if not self._has_all(value, keywords.get("required", [])):
            return "required"
        for name, needed in keywords.get("dependentRequired", {}).items():
            self._spend(1)
            if name in value and not self._has_all(value, needed):
                return "dependentRequired"
        return None

    def _has_all(self, value: dict[str, Any], names: list[str]) -> bool:
        self._spend(len(names))
        return all(name in value for name in names)

    def _matches(self, pattern: Callable[[str], bool], text: str) -> bool:
        self._spend(1 + len(text) // CHARACTERS_PER_STEP)
        return pattern(text)

    def _passed(self, outcome: _Outcome, seen: _Seen) -> bool:
        """If a subschema passed, what it has seen of the same value counts for its parent."""
        if isinstance(outcome, _Failure):
            return False
        self._spend(len(outcome) // 16)
        seen |= outcome
        return True

    def _in_place(self, schema: Schema, value: Any, seen: _Seen) -> _Check:
        keywords = schema.keywords
        needed = [keywords["$ref"]] if "$ref" in keywords else []
        needed += keywords.get("allOf", ())
        if isinstance(value, dict) and (dependents := keywords.get("dependentSchemas")):
            self._spend(len(dependents))
            needed += [each for name, each in dependents.items() if name in value]
        if "if" in keywords:
            branch = "then" if self._passed((yield keywords["if"], value), seen) else "else"
            needed += [keywords[branch]] if branch in keywords else []
        self._spend(len(needed) // 16)
        for each in needed:
            if isinstance(outcome := (yield each, value), _Failure):
                return outcome
            self._passed(outcome, seen)
        for name in ("anyOf", "oneOf"):
            if name in keywords:
                passes = 0
                for each in keywords[name]:
                    passes += self._passed((yield each, value), seen)
                if passes == 0 or (name == "oneOf" and passes > 1):
                    return _Failure(schema, name)
        if "not" in keywords and not isinstance((yield keywords["not"], value), _Failure):
            return _Failure(schema, "not")
        return None

    def _members(self, schema: Schema, value: dict[str, Any], seen: _Seen) -> _Check:
        keywords = schema.keywords
        properties, patterns = keywords.get("properties", {}), keywords.get("patternProperties", ())
        for name, member in value.items():
            self._spend(1)
            if "propertyNames" in keywords:
                outcome = yield keywords["propertyNames"], name
                if isinstance(outcome, _Failure):
                    return outcome._replace(path=(name,))
            needed = [properties[name]] if name in properties else []
            needed += [each for pattern, each in patterns if self._matches(pattern, name)]
            if not needed and "additionalProperties" in keywords:
                needed = [keywords["additionalProperties"]]
            if not needed and name not in seen and "unevaluatedProperties" in keywords:
                needed = [keywords["unevaluatedProperties"]]
            for each in needed:
                if isinstance(outcome := (yield each, member), _Failure):
                    return outcome._replace(path=(name, *outcome.path))
                seen.add(name)
        return None

    def _elements(self, schema: Schema, value: list[Any], seen: _Seen) -> _Check:
        keywords = schema.keywords
        if "contains" in keywords:
            found = 0
            for i, element in enumerate(value):
                if not isinstance((yield keywords["contains"], element), _Failure):
                    found += 1
                    seen.add(i)
            if not keywords.get("minContains", 1) <= found <= keywords.get("maxContains", found):
                return _Failure(schema, "contains")
        prefix = keywords.get("prefixItems", ())
        for i, element in enumerate(value):
            self._spend(1)
            needed = prefix[i] if i < len(prefix) else keywords.get("items")
            if needed is None and i not in seen:
                needed = keywords.get("unevaluatedItems")
            if needed is not None:
                if isinstance(outcome := (yield needed, element), _Failure):
                    return outcome._replace(path=(i, *outcome.path))
                seen.add(i)
        return None
