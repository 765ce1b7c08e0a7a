import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs.exports import DOMINION_CSV
from tests.inputs.support import keys, read, refusal

MARKS = "1,1,0,0,1\n2,0,1,1,0\n"
NAMES = ["id", "Warden / Alder", "Warden / Birch", "Levy / Yes", "Levy / No"]
BOTTOM = "id,Alder,Birch,Yes,No\n"


def names(text, **options):
    return list(json.loads(read(text, **options)[0].body))


@pytest.mark.parametrize(
    "header",
    [
        ",Warden,Warden,Levy,Levy\n" + BOTTOM,
        ",Warden,,Levy,\n" + BOTTOM,
        ",Warden,,Levy\n" + BOTTOM,
        "Spring Poll,9.9,,,\n,Warden,,Levy,\n" + BOTTOM,
        "Title\n\n,Warden,Warden,Levy,Levy\n\n" + BOTTOM,
        "id,Warden,,Levy,\n,Alder,Birch,Yes,No\n",
        "id,Warden,Warden,Levy,Levy\n,Alder,Birch,Yes,No\n",
        "id,Warden,Warden,Levy,Levy\n" + BOTTOM,
        "Spring Poll,9.9\nid,Warden,,Levy,\n" + BOTTOM,
        ",Warden,Warden,Levy,Levy\n,Alder,Birch,Yes,No\nid,,,,\n",
        ",Warden,Warden,Levy,Levy\n,Alder,Birch,Yes,No\nid\n",
        "Poll,9.9\n\n,Warden,,Levy,\n\n,Alder,Birch,Yes,No\n\nid\n\n",
    ],
)
def test_a_column_is_named_by_its_whole_stack(header):
    assert names(header + MARKS, separator=",") == NAMES


@pytest.mark.parametrize(
    "title",
    [
        "Spring Poll,9.9,,,",
        "County,Nowhere,,,",
        "Exported:,today,by,me,too",
        "Tally,,,,Page 1 of 2",
        ",,Election results,,",
        "Poll,Poll,Poll,Poll,Poll",
        "North, south, east, west, all",
        ",,Nowhere,,\n",
    ],
)
def test_a_title_is_no_part_of_a_name(title):
    assert read(f"{title}\n{BOTTOM}{MARKS}") == read(BOTTOM + MARKS)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (",Question 1.2,Levy 3/4/5\nid,Alder,Yes\n1,1,0\n", "Question 1.2 / Alder"),
        (",Mayor Election 2031,\nid,Alder,Birch\n1,1,0\n", "Mayor Election 2031 / Alder"),
        (",Mayor,Levy\n\nid,Alder,Yes\n1,1,0\n", "Mayor / Alder"),
        ("Contest:,Mayor,Levy\nid,Alder,Yes\n1,1,0\n", "Mayor / Alder"),
        ("Poll,9.9,Mayor,Mayor\nn,id,Alder,Birch\n1,1,1,0\n", "Mayor / Alder"),
        ("Mayor,Mayor,\nAlder,Birch,id\n1,0,1\n", "Mayor / Alder"),
        ("Mayor,,\nAlder,Birch,id\n1,0,1\n0,1,2\n", "Mayor / Birch"),
        ("Mayor,,id\nAlder,Birch,\n1,0,1\n", "Mayor / Birch"),
        ("Spring Poll\nMayor,Mayor,\nAlder,Birch,\nD,R,id\n1,0,1\n", "Mayor / Alder / D"),
        ("id,Mayor,Levy\n,Alder,Yes\n1,1,0\n", "Mayor / Alder"),
        ("id,Mayor,,Levy\n,D,R,\n,Alder,Birch,Yes\n1,1,0,1\n", "Mayor / R / Birch"),
    ],
)
def test_no_contest_is_taken_for_a_title(text, name):
    assert name in names(text)


def test_a_title_does_not_stand_in_for_the_contests_of_repeated_names():
    assert names("County,Nowhere,,\nid,x,x,y\n1,a,b,c\n") == ["id", "x", "x#2", "y"]


def test_rows_of_a_header_that_fill_the_key_column_are_no_ballots():
    text = (
        "Start,id,Q1\nStart date,Response ID,Who?\n2031-03-03,R_1a,Alder\n2031-03-03,R_2b,Birch\n"
    )
    assert "--header-rows" in refusal(text)
    assert names(text, header_rows="2")[2] == "Q1 / Who?"
    assert keys(text, header_rows="2") == keys(text, skip_row=["Start"]) == ["R_1a", "R_2b"]


def test_a_write_in_takes_no_party_from_its_neighbour():
    text = "id,Warden,,\n,DEM,REP,\n,Alder,Birch,Write-in\n1,1,0,0\n"
    assert names(text)[2:] == ["Warden / REP / Birch", "Warden / Write-in"]


def test_one_header_row_gives_the_bodies_of_the_first_release():
    assert read(DOMINION_CSV, key_field="CvrNumber", header_rows="1")[0].body == (
        b'{"CvrNumber":"1","TabulatorNum":"2","BatchId":"7","RecordId":"1","ImprintedId":"2-7-1",'
        b'"IND":"1","IND#2":"0","":"1","#2":"0"}'
    )


def test_the_user_may_say_how_many_rows_the_header_has():
    assert names("Voter,Mark\nid,x\n1,a\n", header_rows="2") == ["Voter / id", "Mark / x"]
    assert "the header has 1 row" in refusal("id,x\n1,a\n2,b\n", header_rows="2")


def test_a_key_field_may_be_named_by_its_stack():
    text = ",Ballot,Ballot\nx,No,Style\na,7,T\n"
    assert keys(text, key_field="Ballot / No") == keys(text, key_field="No") == ["7"]


def test_a_ballot_without_its_key_does_not_pass_for_a_row_of_the_header():
    assert "is empty" in refusal("id,Warden,\n,Alder,Birch\n2,Birch,Alder\n")


def test_a_stack_with_the_key_in_every_row_may_be_repeated():
    header = "id,Warden,,Levy,\n" + BOTTOM
    assert keys(header + MARKS + header + "3,1,0,1,0\n") == ["1", "2", "3"]


def test_joined_files_must_have_the_same_stack():
    assert len(read(DOMINION_CSV * 2, system="dominion")) == 4
    swapped = DOMINION_CSV.replace("Alder,Birch", "Birch,Alder")
    assert refusal(DOMINION_CSV + swapped, system="dominion").startswith("line 9")


@settings(max_examples=60)
@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.booleans(), st.booleans())
def test_every_mark_keeps_its_contest_and_candidate(sizes, merged, titled):
    columns = [(f"Race {r}", f"Name {n}") for r, size in enumerate(sizes) for n in range(size)]
    rows = [
        ["", "", *("" if merged and name != "Name 0" else race for race, name in columns)],
        ["", "", *(name for _, name in columns)],
        ["n", "id", *["IND"] * len(columns)],
        ["1", "7", *map(str, range(len(columns)))],
    ]
    [item] = read("Poll,9.9\n" * titled + "\n".join(map(",".join, rows)))
    marks = {f"{race} / {name} / IND": str(at) for at, (race, name) in enumerate(columns)}
    assert json.loads(item.body) == {"n": "1", "id": "7", **marks}
