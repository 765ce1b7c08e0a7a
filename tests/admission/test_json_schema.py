"""The validator `json-schema`, and the strict JSON that it shares with `helios`."""

import decimal
import inspect
import json
import random
import sys

import jsonschema
import pytest

from bb_mq import Invalid, Item
from bb_mq.admission.validators import installed
from bb_mq.admission.validators.json_schema import evaluation

JsonSchema = installed("json-schema")
DRAFT_7 = {"$schema": "http://json-schema.org/draft-07/schema#"}


def encode(value):
    return value if isinstance(value, bytes) else json.dumps(value).encode()


def reason(schema, payload):
    validator = schema if isinstance(schema, JsonSchema) else JsonSchema(encode(schema))
    try:
        validator.check(Item(kind="vote", key="k", body=encode(payload)))
    except Invalid as error:
        assert 0 < len(str(error).encode()) <= 200
        return str(error)
    return None


def test_a_reason_names_the_place_and_the_keyword():
    schema = {"properties": {"a/b": {"items": {"type": "integer"}}}, "required": ["a/b"]}
    assert reason(schema, {"a/b": [1, 2]}) is None
    assert reason(schema, {"a/b": [1, "x"]}) == '"/a~1b/1" fails "#/properties/a~1b/items/type"'
    assert reason(schema, {}) == 'the payload fails "#/required"'
    long = "\U0001f5f3" * 500
    assert reason({"properties": {long: False}}, {long: 1}).isascii()


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        (b"", "not JSON"),
        (b"[1,]", "not JSON"),
        (b"1 2", "not JSON"),
        (b"]]", "not JSON"),
        (b'"\n"', "not JSON"),
        (b"\xef\xbb\xbf1", "not JSON"),
        ("[]".encode("utf-16"), "not UTF-8"),
        (b'"\xed\xa0\x80"', "not UTF-8"),
        (b"[NaN]", "NaN is not JSON"),
        (b"-Infinity", "-Infinity is not JSON"),
        (rb'{"a": 1, "\u0061": 1}', 'the member "a" is repeated'),
        (rb'"\ud800"', "surrogate"),
        (rb'"\ud83d\\\uddf3"', "surrogate"),
        (b"[" * 65 + b"]" * 65, "nested"),
        pytest.param(b'{"a":' * 99_999, "nested", id="deep"),
        pytest.param(b"9" * 5001, "characters", id="long"),
        pytest.param(b"[" + b"0," * 500_000 + b"0]", "values", id="many"),
        (b"1e99999", "exponent"),
    ],
)
def test_only_strict_json_is_taken(payload, expected):
    assert expected in reason(True, payload)


def test_strings_are_not_mistaken_for_structure():
    assert reason(True, ["\\", '"' + "[" * 99, "\\ud800", "\U0001f5f3"]) is None


@pytest.mark.parametrize(
    ("schema", "good", "bad"),
    [
        ({"maximum": 2**2048}, 2**2048, 2**2048 + 1),
        ({"type": "integer"}, b"9" * 5000, b"9" * 4000 + b".5"),
        ({"type": "integer"}, b"1.0", b"1.00000000000000000000000000000001"),
        ({"type": "integer"}, b"1e9999", True),
        ({"multipleOf": 0.01}, b"19.99", b"19.991"),
        ({"multipleOf": 2}, b"1e9999", b"1e-9999"),
        ({"exclusiveMinimum": 0}, b"1e-400", b"-0.0"),
        ({"const": 100}, b"1.00e2", b"101"),
        ({"uniqueItems": True}, [1, True, "1", [1], [True], 0, False], b"[0, -0.0]"),
        ({"uniqueItems": True}, [10**40, 10**40 + 1], b'[{"a":1,"b":2}, {"b":2,"a":1.0}]'),
    ],
    ids=range(10),
)
def test_numbers_are_exact_whatever_the_decimal_context(schema, good, bad):
    with decimal.localcontext(prec=1):
        assert reason(schema, good) is None
        assert reason(schema, bad)


def test_format_is_only_a_note():
    assert reason({"format": "email"}, "no address") is None


@pytest.mark.parametrize(
    ("pattern", "good", "bad"),
    [
        (r"^\d+$", "12", "12\n"),
        (r"^\d+$", "12", "\u0661"),
        ("b", "abc", "ac"),
        ("^.$", "\U0001f5f3", "\r"),
        (r"^\s[\s]\S$", "\v\xa0x", "  \ufeff"),
        (r"^[\u00e0-\u00ff]\u{1f5f3}\x41\.$", "\xe9\U0001f5f3A.", "e\U0001f5f3A."),
        (r"^[.[\]-]+[^]$", ".[]-\n", "ab"),
        ("^(?:a+)+$", "aaa", "a" * 99_999 + "b"),
    ],
    ids=range(8),
)
def test_patterns_are_ecma_262_in_linear_time(pattern, good, bad):
    assert reason({"pattern": pattern}, good) is None
    assert reason({"pattern": pattern}, bad)
    names = {"patternProperties": {pattern: True}, "unevaluatedProperties": False}
    assert reason(names, {good: 1}) is None
    assert reason(names, {bad: 1})


@pytest.mark.parametrize(
    "pattern",
    [
        "(?=a)",
        "(?i)a",
        r"(a)\1",
        r"\p{L}",
        r"\C",
        r"\ud800",
        r"[\s-a]",
        "[a",
        "(",
        "\\",
        "a{1001}",
        "a{01}",
    ],
)
def test_other_patterns_are_refused_at_start(pattern):
    with pytest.raises(Invalid, match="the pattern"):
        JsonSchema(encode({"$defs": {"unused": {"pattern": pattern}}}))


@pytest.mark.parametrize(
    ("schema", "expected"),
    [
        (b"", "not JSON"),
        ([], "not a valid schema"),
        ({"type": "whole"}, "not a valid schema"),
        ({"multipleOf": 0}, "not a valid schema"),
        ({"$schema": "http://json-schema.org/draft-04/schema#"}, "must be"),
        ({"$schema": []}, "must be"),
        ({"items": DRAFT_7}, "another draft"),
        ({"dependencies": {}}, "not supported"),
        (DRAFT_7 | {"unevaluatedProperties": False}, "not supported"),
        ({"$dynamicRef": "#a"}, "not supported"),
        ({"$ref": "https://schemas.invalid/ballot"}, "ever fetched"),
        ({"$defs": {"unused": {"$ref": "other.json#"}}}, "ever fetched"),
        ({"$ref": "#/$defs/missing"}, "names no schema"),
        ({"$ref": "#/const", "const": {}}, "names no schema"),
        ({"items": {"$id": "inner"}}, "only the whole"),
        ({"$anchor": "a", "items": {"$anchor": "a"}}, "repeated"),
        ({"$ref": "#"}, "without end"),
        ({"anyOf": [True, {"not": {"$ref": "#"}}]}, "without end"),
        (DRAFT_7 | {"dependencies": {"a": {"$ref": "#"}}}, "without end"),
    ],
)
def test_an_unusable_schema_is_refused_at_start(schema, expected):
    with pytest.raises(Invalid, match=expected):
        JsonSchema(encode(schema))


@pytest.mark.parametrize("reference", ["#/$defs/a~1b%20c", "#n", "urn:example:ballot#n"])
def test_references_inside_the_file(reference):
    definitions = {"a/b c": {"$anchor": "n", "type": "null"}}
    schema = {"$id": "urn:example:ballot", "$defs": definitions, "$ref": reference}
    assert reason(schema, None) is None
    assert reason(schema, 1)


def test_the_verdict_does_not_depend_on_the_stack():
    chain = {str(i): {"$ref": f"#/$defs/{i + 1}"} for i in range(30)}
    chain["30"] = {"type": "array", "items": {"$ref": "#"}}
    validator = JsonSchema(encode({"$defs": chain, "$ref": "#/$defs/0"}))
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 150)
    try:
        assert reason(validator, b"[" * 64 + b"]" * 64) is None
    finally:
        sys.setrecursionlimit(limit)


def test_work_is_bounded_and_unique_items_is_linear(monkeypatch):
    monkeypatch.setattr(evaluation, "MAX_STEPS", 50_000)
    doubling = {"allOf": [{"items": {"$ref": "#"}}] * 2}
    assert "steps" in reason(doubling, b"[" * 60 + b"]" * 60)
    assert reason({"uniqueItems": True}, [{"n": i} for i in range(10_000)]) is None


def random_value(rng, depth=2):
    shape = rng.randrange(4) if depth else 0
    if shape == 1:
        return [random_value(rng, depth - 1) for _ in range(rng.randrange(4))]
    if shape == 2:
        return {name: random_value(rng, depth - 1) for name in rng.sample("abc", rng.randrange(4))}
    return rng.choice([None, True, False, 0, 1, 1.0, 1.5, 2, 3, "", "a", "ab", "bcd"])


def random_schema(rng, is_draft_7, depth=2):
    if depth < 0 or rng.random() < 0.1:
        return rng.random() < 0.7

    def one():
        return random_schema(rng, is_draft_7, depth - 1)

    def several():
        return [one(), one()]

    def names():
        return rng.sample("abc", rng.randrange(3))

    makers = {
        "type": lambda: rng.sample(["null", "integer", "number", "string", "array", "object"], 4),
        "enum": lambda: [random_value(rng, 1) for _ in range(9)],
        "const": lambda: random_value(rng, 0),
        "pattern": lambda: rng.choice(["^a", "b$"]),
        "multipleOf": lambda: rng.choice([0.5, 2]),
        "uniqueItems": lambda: rng.random() < 0.8,
        "required": names,
        "properties": lambda: {name: one() for name in names()},
        "patternProperties": lambda: {"[ab]": one()},
    }
    counts = "minimum maximum exclusiveMinimum exclusiveMaximum minLength maxLength minItems"
    counts += " maxItems minProperties maxProperties"
    single = "not if then else items contains additionalProperties propertyNames"
    if is_draft_7:
        single += " additionalItems"
        makers["dependencies"] = lambda: {"a": names(), "b": one()}
    else:
        counts += " minContains maxContains"
        single += " unevaluatedItems unevaluatedProperties"
        makers["dependentRequired"] = lambda: {"a": names()}
        makers["dependentSchemas"] = lambda: {"a": one()}
    makers |= dict.fromkeys(counts.split(), lambda: rng.randrange(3))
    makers |= dict.fromkeys(single.split(), one)
    makers |= dict.fromkeys(["allOf", "anyOf", "oneOf"], several)
    makers["items" if is_draft_7 else "prefixItems"] = several
    return {name: makers[name]() for name in rng.sample(sorted(makers), rng.randrange(1, 7))}


@pytest.mark.parametrize("is_draft_7", [False, True])
def test_verdicts_are_those_of_the_jsonschema_library(is_draft_7, schemas=150):
    rng = random.Random(0)
    for _ in range(schemas):
        schema = {"definitions": {"d": random_schema(rng, is_draft_7)}}
        schema["allOf"] = [random_schema(rng, is_draft_7)]
        if rng.random() < 0.3:
            schema["$ref"] = "#/definitions/d"
        schema |= DRAFT_7 if is_draft_7 else {}
        ours = JsonSchema(encode(schema))
        theirs = jsonschema.validators.validator_for(schema)(schema)
        for value in (random_value(rng) for _ in range(20)):
            assert (reason(ours, value) is None) == theirs.is_valid(value), (schema, value)
