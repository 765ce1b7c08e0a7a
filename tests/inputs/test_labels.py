import itertools

import pytest

from bb_mq.formats.rules import Rules
from bb_mq.inputs.labels import Labels
from tests.inputs.support import keys, read, refusal


def test_keys_are_trimmed_and_in_nfc_but_keep_their_case():
    assert keys('{"id":"\\u00a0 E\\u0301a "}') == keys("id\n E\u0301a \n") == ["Éa"]
    assert keys("{}", key=" E\u0301a ") == keys(b"", raw=True, key="E\u0301a") == ["Éa"]
    assert keys("a,b\n1 , e\u0301\n", key_field="a,b") == ["1/é"]


def test_different_values_never_join_to_one_key():
    parts = ["".join(p) for size in (1, 2, 3) for p in itertools.product("a/\\", repeat=size)]
    labels = Labels(key_fields=["x", "y"])
    assert len({labels.key_of(pair) for pair in itertools.product(parts, parts)}) == len(parts) ** 2
    assert labels.key_of(["a/b", "c"]) == "a\\/b/c"
    assert keys('{"id":"a/b"}') == ["a/b"]


def test_every_part_of_a_key_must_be_there():
    assert "'b' is empty" in refusal('{"a":1,"b":" "}', key_field="a,b")


def test_kinds_match_without_regard_to_case():
    records = '{"id":1,"t":" VOTE "}{"id":2,"t":2}{"id":3,"t":true}'
    items = read(records, kind_field="T", kind_map="Vote=vote, 2=AUDIT,TRUE=cancel")
    assert [item.kind for item in items] == ["vote", "audit", "cancel"]
    assert read("id,t\n1,Audit\n", kind_field="t")[0].kind == "audit"
    assert read("id\n1\n", kind="Cancel")[0].kind == "cancel"


@pytest.mark.parametrize(
    ("value", "options", "cause"),
    [
        ("3", {"kind_map": "1=vote"}, "holds '3', and --kind-map has only '1'"),
        ("null", {}, "is null"),
        ('""', {}, "is empty"),
        ('"vote."', {}, "kind 'vote.' must be"),
        ('"pod"', {"rules": Rules.build({"vote": []})}, "this board takes vote; --kind-map"),
        ('"vote"', {"rules": Rules.build({"vote": []}, "[A-Z]+")}, "pattern [A-Z]+ (key '1')"),
    ],
)
def test_a_kind_or_key_that_the_board_would_not_take_is_refused(value, options, cause):
    assert cause in refusal(f'{{"id":1,"t":{value}}}', kind_field="t", **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"key": "a", "key_field": "id"}, "--key and --key-field cannot"),
        ({"kind": "vote", "kind_field": "t"}, "--kind and --kind-field cannot"),
        ({"raw": True, "records": "r"}, "--raw and --records cannot"),
        ({"kind_map": "1=vote"}, "needs --kind-field"),
        ({"kind_field": "t", "kind_map": "vote"}, "expected VALUE=KIND"),
        ({"kind_field": "t", "kind_map": "a=vote,A=audit"}, "two kinds"),
        ({"key": " "}, "--key is empty"),
        ({"key": "a\x1b"}, "control character"),
        ({"key_field": "a,,b"}, "comma"),
        ({"key_field": None}, "--key-field, --key or --raw; the fields here are 'id', 'x'"),
        ({"key": "a"}, "whole with --raw"),
        ({"encoding": "rot13"}, "--encoding: expected"),
        ({"encoding": "unicode_escape"}, "--encoding: expected"),
        ({"separator": "ab"}, "--separator: expected"),
        ({"lines": "5-2"}, "--lines: expected"),
    ],
)
def test_wrong_options_are_explained(options, cause):
    assert cause in refusal("id,x\n1,2\n", **options)
