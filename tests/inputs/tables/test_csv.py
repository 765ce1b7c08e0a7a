import csv
import io
import json
import re
import shlex

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs.support import keys, read, refusal

HEADER, FIRST, SECOND = "name,id,note\n", '"Zoë, Jr",007,"say ""hi"""\n', "Al,É-2,\n"
CLEAN = HEADER + FIRST + SECOND
EXPECTED = [
    ("007", '{"name":"Zoë, Jr","id":"007","note":"say \\"hi\\""}'),
    ("É-2", '{"name":"Al","id":"É-2","note":""}'),
]
SEMICOLONS = 'name;id;note\nZoë, Jr;007;say "hi"\nAl;É-2;\n'
FORMS = {
    "clean": CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "bars": SEMICOLONS.replace(";", "|"),
    "sep line": "sep=^\n" + SEMICOLONS.replace(";", "^"),
    "quoted": '"name","id","note"\n"Zoë, Jr","007","say ""hi"""\n"Al","É-2",""\n',
    "spaced": 'name, id, note\n"Zoë, Jr", 007, "say ""hi"""\nAl, É-2, \n',
    "padded names": " name ,id ,note \n" + FIRST + SECOND,
    "titles": '[Draft] "North" ward; all, final\n\nExported:,today\n' + CLEAN,
    "title that is a field's name": "ID\n" + CLEAN,
    "pages": "Ward 1\n" + HEADER + FIRST + "Ward 1\n" + HEADER + SECOND,
    "rule": HEADER + "----,--,----\n" + FIRST + SECOND + "==========\n",
    "empty rows": "\n" + HEADER + "\n" + FIRST + ",,\n  \n" + SECOND + ",,,,,\n\n",
    "short row": HEADER + FIRST + "Al,É-2\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators on rows": HEADER + (FIRST + SECOND).replace("\n", ",\n"),
    "formulas": 'name,="id",note\n="Zoë, Jr",="007",="say ""hi"""\nAl,"=""É-2""",=""\n',
    "two files joined": "\ufeff" + HEADER + FIRST + "\ufeff" + HEADER + SECOND,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_saved_form_gives_the_clean_files_result(form, encoding):
    items = read(FORMS[form].encode(encoding))
    assert [(item.key, item.body.decode()) for item in items] == EXPECTED


def test_the_bytes_of_a_body_are_fixed():
    [item] = read('id,x\r\n1," /\\\t\x01\x7f\u2028😀\r\nb "\r\n')
    assert item.body.decode() == '{"id":"1","x":" /\\\\\\t\\u0001\x7f\u2028😀\\nb "}'


def test_no_cell_is_lost_to_a_repeated_or_missing_name():
    first, second = read("id,a,a,a#2,,\n1,2,3,4,5,6\n7\n")
    assert first.body == b'{"id":"1","a":"2","a#3":"3","a#2":"4","":"5","#2":"6"}'
    assert json.loads(second.body).keys() == json.loads(first.body).keys()


def test_a_late_value_in_an_unnamed_column_is_kept():
    items = read("id,\n" + "1,\n" * 2000 + "2,late\n")
    assert (items[0].body, items[-1].body) == (b'{"id":"1"}', b'{"id":"2","":"late"}')


def test_names_match_without_case_or_spacing_and_stay_as_written():
    [item] = read('" Ballot\nNo ","Last, First"\n1,x\n', key_field="ballotno,last\\,first")
    assert (item.key, item.body) == ("1/x", b'{"Ballot\\nNo":"1","Last, First":"x"}')


def test_a_short_row_may_hold_only_its_key():
    assert keys("id,x\nA,1\nB\n") == ["A", "B"]
    assert keys("id,x\nA 1,1\nB 2\n") == ["A 1", "B 2"]


def test_a_single_column_is_a_table():
    assert keys("id\n007\n7\n") == ["007", "7"]


def test_skipped_rows_are_reported_with_their_lines():
    notes = []
    read('Title\nid,x\n--,-\n1,"a\nb"\n' + "\n" * 7 + "id,x\n2,c\n", notes=notes)
    assert [note.split(": ", 1)[1] for note in notes] == [
        "skipped 1 row (above the header): line 1",
        "skipped 1 row (a rule of dashes): line 3",
        "skipped 7 rows (empty): lines 6, 7, 8, 9, 10, ...",
        "skipped 1 row (the header again): line 13",
    ]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("Title\nserial;name\n1;a\n", 2, "has 'id'; the likeliest header has 'serial', 'name'"),
        ("id,id\n1,2\n", 1, "'id' is repeated"),
        ("a,id\nx,1\ny,\n", 3, "'id' is empty"),
        ("a,id\nx,1\ny\n", 3, "'id' is empty"),
        ("a,id\nx,1\nSmith, Jo,2\n", 3, "3 cells, and the header 2"),
        ("a,id,b\nx,1,\nSmith, Jo,2,\n", 3, "4 cells, and the header 3"),
        ('id,a\n1,"open\n2,b\n', 2, "never closes"),
        ('id,a\n1,"open\n2,"b"\n', 2, "after a closing quote"),
        ("id,a\n1,x\n1.23457E+11,y\n", 3, "damaged"),
        ("id,a\n1,x\n#N/A,y\n", 3, "damaged"),
        ('a,id\nx, "1"\n', 2, "damaged"),
        ("id,a\n1,x\na,id\ny,2\n", 3, "could be the header"),
        ("a,id\nx,1\na,id,b\n", 3, "could be the header"),
        ("1,x\nid,a\n2,y\n", 1, "looks like a record, but stands above the header"),
        ("id,a\n1,x\nSouth ward,\n2,y\n", 3, "a title"),
        ("id,a\n1,x\nEnd of report\n", 3, "a footer"),
        ("ab\0\1\2\n", 1, "--raw"),
    ],
)
def test_a_bad_table_is_refused_with_its_line_and_cause(text, line, cause):
    message = refusal(text)
    assert message.startswith(f"line {line}: ")
    assert cause in message


@pytest.mark.parametrize(
    ("text", "option", "value", "expected"),
    [
        ("id,n\n(text),[kg]\nA,1\n", "skip_row", ["(text)"], ["A"]),
        ("id,n\n,kg\nA,1\n", "header_rows", "2", ["A"]),
        ("ID,export 7\nn,id,x\n1,A,2\n", "lines", "3-", ["A"]),
        ("id,n\nA,1\nid,2\n", "lines", "2-", ["A", "id"]),
        ("a,id,b;id;c\n1,2,3;4;5\n", "separator", ";", ["4"]),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(text, option, value, expected):
    flag = option.replace("_", "-")
    assert f"--{flag} {value if option == 'lines' else ''}".strip() in refusal(text)
    assert keys(text, **{option: value}) == expected


@settings(max_examples=150)
@given(
    st.lists(st.tuples(*[st.text('a,;\t"\n é-', max_size=5)] * 2), min_size=1, max_size=4),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.integers(4, 40),
)
def test_any_cells_survive_any_dialect(pairs, separator, quoting, line_end, block_bytes):
    rows = [{"x": x, "id": f"0{at}", "y": y} for at, (x, y) in enumerate(pairs)]
    text = io.StringIO()
    writer = csv.DictWriter(
        text, ["x", "id", "y"], delimiter=separator, quoting=quoting, lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    items = read(text.getvalue().replace("\n", line_end), block_bytes=block_bytes)
    assert [json.loads(item.body) for item in items] == rows
    assert [item.key for item in items] == [row["id"] for row in rows]


@pytest.mark.parametrize(
    ("row", "key", "cause"),
    [
        ("--,---,checked", "--", "only dashes"),
        ("-,b,c", "-", "only dashes"),
        ("2;b;c", "2;b;c", "a whole row in one cell"),
        ("2;b;c,,", "2;b;c", "a whole row in one cell"),
        ('"2,b,c"', "2,b,c", "a whole row in one cell"),
    ],
)
def test_a_row_whose_key_is_in_doubt_needs_the_users_word(row, key, cause):
    data = f"id,x,y\n{row}\n1,a,b\n"
    message = refusal(data)
    assert message.startswith("line 2")
    assert cause in message
    skip, keep = re.search("Give (.*) to leave it out, or (.*) if it is", message).groups()
    assert keys(data, skip_row=shlex.split(skip)[1:]) == ["1"]
    assert keys(data, keep_row=shlex.split(keep)[1:]) == [key, "1"]
    assert keys(data, lines="3-") == ["1"]
    assert keys(data, lines="2-") == [key, "1"]


def test_a_dash_or_a_separator_may_be_part_of_a_key():
    assert keys("a,b\n-,1\n", key_field="a,b") == ["-/1"]
    assert keys("id,x,y\n-1,a,b\n2;3\n4;5;6,,b\n") == ["-1", "2;3", "4;5;6"]
    assert keys("id\n1;2\n") == ["1;2"]


@pytest.mark.parametrize("key", ["1e+05", "1.23457e+11"])
def test_a_key_that_r_or_pandas_wrote_with_an_exponent_is_refused(key):
    assert "damaged" in refusal(f"id,x\n{key},a\n")


@pytest.mark.parametrize("lines", ["2-3", "3-", "3-3"])
@pytest.mark.parametrize("rows", ["1,a\n2,b\n3,c\n", "A,x\nB,y\nC,z\n"])
def test_lines_leave_out_no_record_unless_a_part_is_meant(rows, lines):
    assert "looks like a record" in refusal(f"id,x\n{rows}", lines=lines)
    assert len(keys(f"id,x\n{rows}", lines=lines, partial=True)) == 1 + (lines != "3-3")


def test_skip_row_takes_no_sound_record():
    text = "ward,id\nSouth,1\nSouth ward,\nSouth ward,2\n"
    assert keys(text, skip_row=["South"]) == ["1", "2"]


def test_a_column_with_no_name_is_named_by_its_position():
    first, second = read("Poll,,\n,Alder,Birch\nR_a1,1,2\nR_b2,2,1\n", key_field="#1")
    assert (first.key, second.key) == ("R_a1", "R_b2")
    assert first.body == b'{"#1":"R_a1","Alder":"1","Birch":"2"}'
    assert "'#1', 'Alder'" in refusal(",Alder\nR,1\n", key_field=None)
    assert read(",Alder,Birch\n,-,-\nR_a1,1,2\n", key_field="#1") == [first]
    assert keys("a,,b\n1,2,3\n", key_field="a,#2") == ["1/2"]


def test_a_last_row_that_is_cut_short_is_not_filled_with_blank_votes():
    text = "id,a,b\n1,1,0\n2,0,1\n3,1"
    assert "is it cut short?" in refusal(text)
    assert keys(text, keep_row=["3"]) == keys(text + "\n") == ["1", "2", "3"]
    assert keys("id,a,b\n0,1\n1,1,0\n2,0,1\n3,1") == ["0", "1", "2", "3"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Mayor\nid,Alder,Birch", "\nid,Cole,Dunn"),
        ("Mayor\nid,Alder,Birch", "Sheriff\nid,Cole,Dunn,Elm"),
        (",Mayor,Mayor\nid,Yes,No", ",Bond,Bond\nid,Yes,No"),
    ],
)
def test_a_second_table_is_never_read_under_the_first_ones_header(first, second):
    text = f"{first}\n1,1,0\n2,0,1\n{second}\n3,1,0\n4,0,1\n"
    assert "--lines 3-4 --partial" in refusal(text)
    assert keys(text, lines="3-4", partial=True) == ["1", "2"]
    assert read(text, lines="7-", partial=True) == read(f"{second}\n3,1,0\n4,0,1\n")
    assert "add --partial" in refusal(text, lines="7-")
    assert "--lines 3-4 --partial" in refusal(text, lines="3-")


def test_the_fields_that_are_offered_are_those_at_the_foot_of_a_stack():
    text = ",,Alder,Birch,Cole,Dunn\nBatch,Number,D,R,,\n1,1,1,0,0,0\n"
    assert "the likeliest header has 'Batch', 'Number'" in refusal(text)
