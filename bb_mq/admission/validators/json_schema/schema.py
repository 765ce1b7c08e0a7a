"""Reading a schema into a graph, and refusing one that cannot be judged alike everywhere."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any
from urllib.parse import unquote

from jsonschema import Draft7Validator, Draft202012Validator, SchemaError

from bb_mq.admission.validators.json_schema.patterns import compile_pattern
from bb_mq.admission.validators.json_schema.values import canonical
from bb_mq.admission.validators.strict_json import parse, quoted
from bb_mq.errors import Invalid

_DRAFT_2020 = "https://json-schema.org/draft/2020-12/schema"
_DRAFT_7 = "http://json-schema.org/draft-07/schema"
_METASCHEMAS = {_DRAFT_2020: Draft202012Validator, _DRAFT_7: Draft7Validator}

# To pass over another draft's keyword, as the drafts do, would admit what its author meant to bar.
_DYNAMIC = {"$dynamicRef", "$recursiveRef"}
_REFUSED = {
    _DRAFT_2020: _DYNAMIC | {"additionalItems", "dependencies"},
    _DRAFT_7: _DYNAMIC
    | {"$anchor", "$defs", "dependentRequired", "dependentSchemas", "maxContains", "minContains"}
    | {"prefixItems", "unevaluatedItems", "unevaluatedProperties"},
}

# Keywords by what they hold: a schema, a list of them, or an object of them.
_ONE = {"additionalItems", "additionalProperties", "contains", "else", "if", "items", "not"}
_ONE |= {"propertyNames", "then", "unevaluatedItems", "unevaluatedProperties"}
_LIST = {"allOf", "anyOf", "items", "oneOf", "prefixItems"}
_OBJECT = {"$defs", "definitions", "dependencies", "dependentSchemas"}
_OBJECT |= {"patternProperties", "properties"}


@dataclass(eq=False)
class Schema:
    """Keywords are those of draft 2020-12, with subschemas, references and patterns resolved."""

    pointer: str
    keywords: dict[str, Any] = field(default_factory=dict)
    is_false: bool = False


def read_schema(data: bytes) -> Schema:
    document = parse(data)
    declared = document.get("$schema", _DRAFT_2020) if isinstance(document, dict) else _DRAFT_2020
    if not isinstance(declared, str) or (draft := declared.removesuffix("#")) not in _METASCHEMAS:
        raise Invalid(f"$schema must be {_DRAFT_2020} or {_DRAFT_7}#")
    try:
        _METASCHEMAS[draft].check_schema(json.loads(data, parse_int=float), format_checker=None)
    except SchemaError as error:
        raise Invalid(f"not a valid schema, at {error.json_path}: {error.message[:200]}") from None
    reader = _Reader(draft)
    root = reader.read(document, "")
    reader.link(root.keywords.get("$id", "").removesuffix("#"))
    return root


class _Reader:
    def __init__(self, draft: str) -> None:
        self._draft = draft
        self._schemas: dict[str, Schema] = {}  # by pointer
        self._anchors: dict[str, Schema] = {}

    def read(self, value: bool | dict[str, Any], pointer: str) -> Schema:
        schema = self._schemas[pointer] = Schema(pointer, is_false=value is False)
        if isinstance(value, bool):
            return schema
        if refused := _REFUSED[self._draft] & value.keys():
            raise Invalid(f"#{pointer}/{min(refused)} is not supported in {self._draft}")
        if value.get("$schema", self._draft).removesuffix("#") != self._draft:
            raise Invalid(f"#{pointer} is of another draft than the whole")
        self._name(schema, value)
        keywords = {name: self._keyword(name, each, pointer) for name, each in value.items()}
        schema.keywords = _prepared(
            _from_draft_7(keywords) if self._draft == _DRAFT_7 else keywords
        )
        return schema

    def link(self, base: str) -> None:
        for schema in self._schemas.values():
            if (reference := schema.keywords.get("$ref")) is None:
                continue
            address, _, fragment = reference.partition("#")
            name = unquote(fragment)
            target = self._schemas.get(name) or self._anchors.get(name)
            if address not in ("", base) or target is None:
                raise Invalid(
                    f"the $ref {quoted(reference)} names no schema in this file, "
                    "and no other file is ever fetched"
                )
            schema.keywords["$ref"] = target
        try:
            TopologicalSorter({s: list(_in_place(s)) for s in self._schemas.values()}).prepare()
        except CycleError as error:
            raise Invalid(f"#{error.args[1][0].pointer} applies itself without end") from None

    def _name(self, schema: Schema, value: dict[str, Any]) -> None:
        address, _, fragment = value.get("$id", "").partition("#")
        if address and schema.pointer:
            raise Invalid(f"#{schema.pointer} has an $id, which only the whole schema may have")
        for anchor in filter(None, (fragment, value.get("$anchor"))):
            if self._anchors.setdefault(anchor, schema) is not schema:
                raise Invalid(f"the anchor {quoted(anchor)} is repeated")

    def _keyword(self, name: str, value: Any, pointer: str) -> Any:
        pointer = f"{pointer}/{name}"
        if name in _LIST and isinstance(value, list):
            return [self.read(each, f"{pointer}/{i}") for i, each in enumerate(value)]
        if name in _ONE:
            return self.read(value, pointer)
        if name in _OBJECT:
            return {
                key: each if isinstance(each, list) else self.read(each, f"{pointer}/{token(key)}")
                for key, each in value.items()
            }
        return value


def token(name: str | int) -> str:
    """A name or an index as a JSON Pointer writes it."""
    return str(name).replace("~", "~0").replace("/", "~1")


def _from_draft_7(keywords: dict[str, Any]) -> dict[str, Any]:
    if "$ref" in keywords:  # in this draft it hides its neighbours
        return {"$ref": keywords["$ref"]}
    if isinstance(keywords.get("items"), list):
        keywords["prefixItems"] = keywords.pop("items")
        if "additionalItems" in keywords:
            keywords["items"] = keywords["additionalItems"]
    for name, each in keywords.get("dependencies", {}).items():
        keyword = "dependentRequired" if isinstance(each, list) else "dependentSchemas"
        keywords.setdefault(keyword, {})[name] = each
    return keywords


def _prepared(keywords: dict[str, Any]) -> dict[str, Any]:
    if isinstance(keywords.get("type"), str):
        keywords["type"] = [keywords["type"]]
    if "const" in keywords:
        keywords["const"] = {canonical(keywords["const"])}
    if "enum" in keywords:
        keywords["enum"] = set(map(canonical, keywords["enum"]))
    if "pattern" in keywords:
        keywords["pattern"] = compile_pattern(keywords["pattern"])
    if "patternProperties" in keywords:
        pairs = keywords["patternProperties"].items()
        keywords["patternProperties"] = [(compile_pattern(text), each) for text, each in pairs]
    return keywords


def _in_place(schema: Schema) -> Iterator[Schema]:
    """The schemas that this one applies to the same value, rather than to a part of it."""
    keywords = schema.keywords
    yield from (keywords[k] for k in ("$ref", "not", "if", "then", "else") if k in keywords)
    for name in ("allOf", "anyOf", "oneOf"):
        yield from keywords.get(name, ())
    yield from keywords.get("dependentSchemas", {}).values()
