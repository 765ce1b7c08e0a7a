import csv
import datetime
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bb_mq.errors import InputError
from tests.inputs.exports import DOMINION_CSV, bare_workbook, workbook, zipped
from tests.inputs.support import keys, read, refusal

TABLE = [["id", "x"], [1, "a"], [2, "b"]]
CELL = st.one_of(
    st.text('ab,;" é\n', max_size=5).filter(lambda text: not text.isspace()),
    st.integers(-(10**14), 10**14),
)


@settings(max_examples=40)
@given(st.lists(st.tuples(CELL, CELL), min_size=1, max_size=3), st.integers(0, 2))
def test_a_row_has_the_same_body_as_in_csv(pairs, margin):
    rows = [["id", "x", "y"], *([at, *pair] for at, pair in enumerate(pairs))]
    rows = [[]] * margin + [[""] * margin + row for row in rows]
    csv.writer(text := io.StringIO()).writerows(rows)
    assert read(workbook({"S": rows})) == read(text.getvalue())


def test_a_header_of_merged_cells_names_the_columns_as_a_written_one_does():
    def merge(book):
        book["S"].merge_cells("F2:G2")
        book["S"].merge_cells("H2:I2")

    rows = [[int(c) if c.isdigit() else c for c in r] for r in csv.reader(DOMINION_CSV.split("\n"))]
    merged = read(workbook({"S": rows}, merge), system="dominion")
    assert merged == read(DOMINION_CSV, system="dominion")


@pytest.mark.parametrize(
    ("value", "code", "text"),
    [
        (7, "0000", "0007"),
        (1234, '"A"-00-000', "A-01-234"),
        (0.1 + 0.2, "General", "0.3"),
        (2.5, "0.00", "2.50"),
        (1234567, "#,##0", "1,234,567"),
        (1234.5, "#,##0_);(#,##0)", "1,235 "),
        (0.125, "0%", "13%"),
        (True, "General", "TRUE"),
        ("#N/A", "General", "#N/A"),
        (datetime.date(2031, 3, 4), "yyyy-mm-dd", "2031-03-04"),
        (datetime.datetime(2031, 3, 4, 5, 6, 7), "yyyy-mm-dd hh:mm:ss", "2031-03-04 05:06:07"),
        (datetime.datetime(2031, 3, 4, 5, 6, 7), "m/d/yy h:mm", "3/4/2031 5:06"),
        (datetime.datetime(2031, 3, 4, 0, 6), r"[$-409]m/d/yy\ h:mm\ AM/PM;@", "3/4/31 12:06 AM"),
        (datetime.date(2031, 3, 4), "DD.MM.YYYY", "04.03.2031"),
        (datetime.date(2031, 3, 4), "dddd, mmm d", "Tuesday, Mar 4"),
        (datetime.date(2031, 3, 4), "mmmmm", "2031-03-04"),
        (datetime.time(17, 6, 7), "mm:ss", "06:07"),
        (datetime.timedelta(hours=30), "[h]:mm:ss", "30:00:00"),
    ],
)
def test_a_cell_is_read_as_it_is_shown(value, code, text):
    def style(book):
        book["S"]["B2"].number_format = code

    [item] = read(workbook({"S": [["id", "x"], [1, value]]}, style))
    assert json.loads(item.body) == {"id": "1", "x": text}


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        (7070000000000001234, "damaged"),
        ("#REF!", "damaged"),
        (datetime.date(2001, 2, 7), "looks like a date"),
        ("=1+1", "no saved result"),
    ],
)
def test_a_key_that_the_workbook_has_lost_is_refused(key, cause):
    assert cause in refusal(workbook({"S": [["id", "x"], ["2-45-1", "a"], [key, "b"]]}))


def test_every_sheet_with_the_header_is_read():
    notes = []
    book = workbook({"Notes": [["Read me"]], "A": TABLE, "Empty": [], "B": [["id"], [3]]})
    assert keys(book, notes=notes) == ["1", "2", "3"]
    assert "sheet 'Notes': passed over" in notes[0]
    assert keys(book, sheet=["b"]) == ["3"]
    assert "there is no 'C'" in refusal(book, sheet=["C"])


def test_no_sheet_of_records_is_left_out_or_posted_unseen():
    assert "lacks the header" in refusal(workbook({"A": TABLE, "B": [[3, "c"]]}))
    hidden = workbook({"A": TABLE, "B": TABLE}, lambda b: setattr(b["B"], "sheet_state", "hidden"))
    assert "is hidden" in refusal(hidden)
    assert keys(hidden, sheet=["A"]) == ["1", "2"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (bare_workbook("", prolog="<!DOCTYPE a>"), "has a DTD"),
        (bare_workbook('<row><c t="s"><v>5</v></c></row>'), "a string that the workbook lacks"),
        (bare_workbook('<row r="x"/>'), "not valid XML"),
        (bare_workbook("<row>"), "not valid XML"),
        (zipped({"mimetype": "x", "content.xml": "<a/>"}), "save it as xlsx"),
    ],
    ids=range(5),
)
def test_a_bad_workbook_is_refused(data, cause):
    assert cause in refusal(data)


BOOK = bare_workbook('<row><c t="s"><v>0</v></c></row><row><c><v>7</v></c></row>', ["id"])


@settings(max_examples=100)
@given(st.integers(4, len(BOOK) - 1), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_harmless(at, flip):
    try:
        assert keys(BOOK[:at] + bytes([BOOK[at] ^ flip]) + BOOK[at + 1 :]) == ["7"]
    except InputError as error:
        assert "/in" in str(error)
