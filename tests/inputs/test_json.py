import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bb_mq.errors import InputError
from bb_mq.inputs.bounds import MAX_DEPTH_LEVELS
from tests.inputs.support import keys, read, refusal

A = '{"id": "A", "n": 1.0e0, "s": "}\\"\\u00e9", "n": %d}' % 2**4096  # noqa: UP031
B = '{ "x":[{"id":"inner"}],"id":"B" }'


@pytest.mark.parametrize(
    ("text", "records"),
    [
        (f"{A}\n{B}\n", None),
        (f"\ufeff{A}\r\n\r\n  \r\n{B}", None),
        (f"{A}\r{B}\r", None),
        (f"{A}{B}", None),
        (f"\ufeff{A}\n\ufeff{B}\n", None),
        (f"[{A},{B}]", None),
        (f"\n[\n  {A} ,\n  {B}\n]\n", None),
        (f"[{A}]\n[]\n[{B}]", None),
        (f'{{"v":1,"other":[{A}],"Cast Ballots":[{A},{B}],"z":"]"}}', "castballots"),
        (f'{{"a":{{"b":[{A},{B}]}}}}', "a.b"),
        (f'{{"a.b":[{A},{B}]}}', "a.b"),
        (f'{{"a":[{A}]}}\n{{"a":[{B}]}}', "a"),
    ],
    ids=range(12),
)
def test_a_body_is_the_records_own_text_in_every_form(text, records):
    items = read(text, records=records)
    assert [(item.key, item.body.decode()) for item in items] == [("A", A), ("B", B)]


def test_line_ends_inside_a_record_stay_and_are_reported():
    notes = []
    [item] = read('{\r\n "id": 1\r\n}\r\n', notes=notes)
    assert item.body == b'{\r\n "id": 1\r\n}'
    assert "CRLF" in notes[0]


@pytest.mark.parametrize("number", [0, -5, 2**53 + 1, 2**64, 2**64 + 1, 2**3072 - 1], ids=range(6))
def test_an_integer_is_an_exact_key(number):
    assert keys(f'{{"id": {number} }}') == [str(number)]


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ('{"id":1,"id":2}', "'id' is repeated"),
        ('{"id":1,"id":1}', "'id' is repeated"),
        ('{"id":1,"\\u0069d":2}', "'id' is repeated"),
        ('{"id":1," id ":2}', "'id' is repeated"),
        ('{"ID":1,"Id":2}', "any of 'ID', 'Id'; spell it exactly"),
        ('{"serial":1,"b":{"id":2}}', "missing; the fields here are 'serial', 'b'"),
        ('{"list":[ {"id":2}]}', "the list in 'list', name it with --records"),
        ('{"id":null}', "is null"),
        ('{"id":""}', "is empty"),
        ('{"id":" \\t"}', "is empty"),
        ('{"id":1.5}', "fraction"),
        ('{"id":12.0}', "fraction"),
        ('{"id":1e3}', "fraction"),
        ('{"id":true}', "is true; expected text or an integer"),
        ('{"id":[1]}', "is a list"),
        ('{"id":{}}', "is an object"),
        ('{"id":"a\\nb"}', "control character U+000A"),
        ('{"id":"a\u200b"}', "stray character U+200B"),
        ('{"id":"\\ud800"}', "surrogate"),
        (f'{{"id":{"9" * 5000}}}', "limit of 1024 bytes"),
        ('{"id":007}', "not valid JSON"),
        ('{"id":1,"x":NaN}', "NaN is not a JSON number"),
        ('{"id":1,}', "no comma"),
        ('{"id":"cut', "the line ends inside a string"),
        ("// note", "JSON has no comments"),
        ("[17]", "expected a record"),
        ('[{"id":1},]', "no comma"),
        ('[{"id":1} {"id":2}]', "expected ','"),
    ],
    ids=lambda text: text[:24],
)
def test_a_bad_record_is_refused_with_its_line_and_cause(record, cause):
    message = refusal(f'{{"id":"ok"}}\r\n\r\n{record}\r\n{{"id":"last"}}\r\n')
    assert message.startswith("line 3: ")
    assert cause in message


def test_a_repeat_is_found_on_the_way_to_a_field_and_under_any_escape():
    assert "'a' is repeated" in refusal('{"a":{"b":1},"a":{"b":2}}', key_field="a.b")
    assert "'b' is repeated" in refusal('{"a":{"b":1,"b":2}}', key_field="a.b")
    assert "repeated" in refusal('{"a":{"b":1},"a.b":2}', key_field="a.b")
    assert "repeated" in refusal('{"a/b":1,"a\\/b":2}', key_field="a/b")


@pytest.mark.parametrize("text", ['{"id":1', '[{"id":1}', '[{"id":1},', '{"id":1}\n{"id":"a'])
def test_a_file_that_is_cut_short_says_so(text):
    assert "cut short" in refusal(text)


def test_a_syntax_error_has_its_own_line_in_a_long_record():
    assert refusal('\n{\n"id": 1,\n"a": oops\n}').startswith("line 4: not valid JSON")


def test_json_under_a_comment_does_not_pass_for_a_table():
    assert "JSON seems to start on line 2" in refusal('// x\n{"of":["a","id","b"],"id":1}\n' * 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"a":1,"b":[]}', "missing; the fields here are 'a', 'b'"),
        ('{"list":[],"list":[]}', "repeated"),
        ('{"list":{"id":1}}', "expected a list"),
        ('{"a":,"list":[]}', "expected a value"),
        ("id\n1", "expected an object"),
    ],
)
def test_a_bad_list_of_records_is_refused(text, cause):
    assert cause in refusal(text, records="list")


@pytest.mark.parametrize(
    ("named", "other", "key"), [("early", "mail", "1"), ("mail", "early", "2")]
)
def test_a_second_list_of_ballots_is_not_left_out_in_silence(named, other, key):
    text = '{"early":[{"id":1,"c":"A"}],"names":[{"id":9,"n":"A"},7],"mail":[{"c":"B","id":2}]}'
    assert keys(text, records=named, notes=(notes := [])) == [key]
    assert f"passed over the list '{other}'" in notes[0]
    assert len(notes) == 1


def test_paths_reach_into_objects_and_lists():
    record = '{"A": {"b c": [{"d": 1}, {"d": 2}]}, "x.y": 3, "n": null}'
    assert keys(record, key_field="a.BC.1.d, x.y") == ["2/3"]
    assert "'n' is null" in refusal(record, key_field="n.d")
    assert "at that level are 'b c'" in refusal(record, key_field="a.z")


def test_the_exact_spelling_wins_and_a_look_alike_never_stands_in():
    both, other = '{"ID":"voter","id":"ballot"}\n', '{"ID":"voter"}\n'
    assert keys(both) == ["ballot"]
    assert keys(both, key_field="ID") == keys(other) == ["voter"]
    assert "lack the field 'id'" in refusal(both + other)
    assert "lack the field 'id'" in refusal(other + both)


def test_the_nesting_limit_is_exact():
    def nested(levels):
        return f'{{"id":1,"s":"{"[" * 999}","x":{"[" * (levels - 1)}{"]" * (levels - 1)}}}'

    assert keys(nested(MAX_DEPTH_LEVELS)) == ["1"]
    assert "limit of 200 levels" in refusal(nested(MAX_DEPTH_LEVELS + 1))
    assert "limit of 200 levels" in refusal(nested(100_000))


TEXT = st.text('"\\{}[],: \né😀u', max_size=6)
VALUES = st.recursive(
    st.none() | st.integers() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=150)
@given(st.lists(VALUES, max_size=4), VALUES, st.integers(4, 40), st.sampled_from([None, 1]))
def test_records_are_cut_right_wherever_the_blocks_end(values, beside, block_bytes, indent):
    bodies = [
        json.dumps({"x": value, "id": at}, indent=indent, ensure_ascii=False)
        for at, value in enumerate(values)
    ]
    other = json.dumps(beside)
    wrapped = f'{{"a\\"":{other},"list":[{",".join(bodies)}],"z":{other}}}'
    for text, records in [("\r\n".join(bodies), None), (wrapped, "list")]:
        items = read(text, records=records, block_bytes=block_bytes)
        assert [item.body.decode() for item in items] == bodies


@settings(max_examples=300)
@given(st.integers(0, 45), st.integers(0, 2), st.text('"\\{}[],:1é', max_size=2))
def test_damaged_json_is_refused_or_read_as_the_standard_parser_reads_it(at, cut, noise):
    text = '[{"id":"a\\"","x":[1,{}]},{"x":"]\\\\","id":22}]'
    text = text[:at] + noise + text[at + cut :]
    with contextlib.suppress(InputError):
        found = keys(text, block_bytes=8)
        joined = text.replace("}][{", "},{").removeprefix("[]").removesuffix("[]")  # as by `cat`
        assert found == [str(record["id"]) for record in json.loads(joined)]
