import pytest

from tests.inputs.support import keys, refusal

SPELLINGS = [
    "2/7/2001",
    "02/07/2001",
    "2/7/01",
    "07.02.2001",
    "2.7.2001",
    "02.07.01",
    "02-07-2001",
    "2-7-2001",
    "02-07-01",
    "2001-02-07",
    "2001/2/7",
    "2001-02-07 00:00:00",
    "2001-02-07T00:00:00",
    "2/7/2001 0:00",
    "2/7/2001 12:00:00 AM",
    "7-Feb",
    "Feb-07",
    "07. Feb",
    "7-Feb-01",
    "07-FEB-2001",
    "7 February 2001",
    "Feb 7, 2001",
    "Wednesday, February 7, 2001",
    "07-févr",
    "2001年2月7日",
    "2月7日",
    "07.02.",
    "07.фев",
    "07Feb2001",
    "2001-02-07T00:00:00+01:00",
]


def table(name, *cells):
    return f"{name},x\n" + "".join(f'"{cell}",a\n' for cell in cells)


@pytest.mark.parametrize("date", [*SPELLINGS, "36929", "36929.0", "20010207", "2/7", "17/02"])
def test_an_id_that_became_a_date_stops_the_post(date):
    for cells in [(date, "2-45-1"), ("2-45-1", date), ("2-450", date)]:
        message = refusal(table("id", *cells))
        assert f"holds {date!r}, which looks like a date" in message
        assert "--date-keys" in message
        assert keys(table("id", *cells), date_keys=True) == list(cells)


@pytest.mark.parametrize("date", SPELLINGS)
def test_it_does_so_even_if_every_id_became_one(date):
    assert "looks like a date" in refusal(table("id", date))


@pytest.mark.parametrize("name", ["UpdateId", "ElectionDayId", "serial"])
def test_a_column_of_ids_is_watched_whatever_else_its_name_says(name):
    assert "looks like a date" in refusal(table(name, "2/7/2020", "2/7/2021"), key_field=name)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Date", ["2/7/2001", "2/7/2002", "unknown"]),
        ("day", ["7-Feb", "8-Feb"]),
        ("id", ["2031-03-03", "2031-03-04"]),
        ("id", ["3/3/2031", "3/4/2031"]),
        ("election", ["2004-11-02", "2008-11-04"]),
        ("ImprintedId", ["2-7-1", "2-7-12", "10-11-12"]),
        ("id", ["2-7-1899", "2-7-2001"]),
        ("id", ["2001-9-11", "2001-10-11"]),
        ("id", ["2/7/1", "2/7/12"]),
        ("id", ["MAR-01", "Oak-02", "May-03"]),
        ("id", ["9999", "36929", "A-1"]),
        ("id", ["2/7", "2/8", "2/45"]),
        ("id", ["2/7", "2/8"]),
        ("id", ["20010207", "20010299"]),
        ("id", ["1.2.10", "1.2.11"]),
        ("id", ["2004-11-02T10:11:00Z"]),
        ("id", ["2031-03-03", "special"]),
        ("id", ["Set 1", "Gen-10", "Mar-1"]),
        ("month", ["Jan-31", "Feb-31"]),
        ("BallotDate", ["3/3/2031"]),
    ],
)
def test_real_dates_and_ids_that_only_look_like_them_pass(name, cells):
    assert keys(table(name, *cells), key_field=name) == cells
