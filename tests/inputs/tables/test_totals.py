import re
import shlex

import pytest

from tests.inputs.support import keys, refusal

TABLE = "id,ward,a,b\n1,N,1,0\n2,N,1,1\n3,S,0,1\n4,S,1,0\n"
IDS = ["1", "2", "3", "4"]
COUNTS = [
    "Total : {},,,",
    "TOTAL,{}",
    "Total {}",
    "Total ballots: {}",
    "Grand total ({})",
    "({} rows affected)",
    "{} ballots",
    "Record count,{}",
    "Number of records: {}",
    ",,Total,{}",
    "Gesamt,{},,",
    "Ballots cast,{}",
    "N={}",
    "Totals,,3,{}",
]


@pytest.mark.parametrize("total", COUNTS)
@pytest.mark.parametrize("lines", [None, "2-", "2-5"])
def test_a_total_is_checked_against_the_count(total, lines):
    assert keys(TABLE + total.format(4), lines=lines) == IDS
    assert "says 5, but the table has 4 records" in refusal(TABLE + total.format(5), lines=lines)


def test_a_total_above_the_header_is_checked_too():
    assert keys(f"Total ballots: 4\n{TABLE}") == IDS
    assert "disagrees" in refusal(f"Total ballots: 5\n{TABLE}")


@pytest.mark.parametrize("total", ["Total: {},,,", "Total,,3,{}"])
def test_so_is_one_between_the_header_and_the_records(total):
    assert keys(TABLE.replace("\n", f"\n{total.format(4)}\n", 1)) == IDS
    assert "disagrees" in refusal(TABLE.replace("\n", f"\n{total.format(5)}\n", 1))


def test_a_wrong_count_does_not_pass_for_the_sum_of_its_column():
    assert "wrong if it counts" in refusal("id,batch\n1,1\n2,1\n3,2\nTotal,4\n")


@pytest.mark.parametrize(
    "text",
    [
        TABLE + "Mean,,0.75,0.5",
        TABLE + "EOF",
        TABLE + "Certified by J. Doe,x,,",
        TABLE + "Run date:,North,,",
        TABLE + "Sheriff\n5,S,1,0",
        TABLE + "Razem,,3,2\n5,S,1,0",
        TABLE + "Redacted & Aggregated,N,9,7\n5,S,1,0",
        TABLE.replace("\n", "\nAll,,3,2\n", 1),
    ],
)
def test_a_row_that_is_no_ballot_stops_the_post_wherever_it_is(text):
    skip = shlex.split(re.search("Give (.*) to leave it out", refusal(text))[1])[1:]
    assert keys(text, skip_row=skip) == re.findall(r"^\d", text, re.MULTILINE)


def test_a_ballot_may_have_words_for_a_key():
    assert keys(TABLE + "provisional,S,1,\n") == [*IDS, "provisional"]
    assert keys("id,a\nQX7B,0\n2KDE,1\nWXYZ,2\n") == ["QX7B", "2KDE", "WXYZ"]


def test_a_wrong_total_can_be_overruled():
    assert "--skip-row 'Total: 9'" in refusal(TABLE + "Total: 9")
    assert keys(TABLE + "Total: 9", skip_row=["Total: 9"]) == IDS


@pytest.mark.parametrize("row", ["Total,,3,2", "Sum of votes,,3,2", "All,Total,3,2", "Summe,,3,2"])
def test_a_labelled_row_of_sums_is_checked_and_skipped(row):
    assert keys(TABLE + row) == IDS
    assert "adds up to 3" in refusal(TABLE + row.replace("3", "7"))


@pytest.mark.parametrize("row", [",,3,2", "10,,3,2", "Razem,,3,2", "4,Total,3,2", "99,Sum,3,2"])
def test_a_row_of_sums_with_no_known_label_stops_the_post(row):
    skip = re.search(r"holds the sums.* Give --skip-row (\S+)", refusal(TABLE + row))[1]
    assert keys(TABLE + row, skip_row=[skip]) == IDS


def test_subtotals_count_their_own_sections():
    text = "id,a\n1,1\n2,0\nBatch 1 total,2\n3,1\nSubtotal,1\nTotal,3\n"
    assert keys(text) == ["1", "2", "3"]


def test_a_large_total_may_have_a_thousands_separator():
    rows = "".join(f"{n},x\n" for n in range(9000))
    assert len(keys(f'id,a\n{rows}"Total: 9,000",\n')) == 9000


def test_a_record_may_have_such_a_word_in_it():
    assert keys("party,id\nReform,1\nTotal Recall,1\nSum Valley,3\n") == ["1", "1", "3"]
    assert keys("id,party\n1,Reform\n2,Total\n") == ["1", "2"]
    assert keys("id,a,b\n1,1,0\n2,0,1\n3,0,0\n4,1,1\n") == IDS


@pytest.mark.parametrize("at", [0, 2, 5])
@pytest.mark.parametrize("word", ["-SUM", "-sum-", "+Total/", "-suma"])
def test_a_random_code_may_spell_such_a_word(word, at):
    codes = [f"cyywOlr5LC8NJ9sfie5IBnT{number}" for number in range(6)]
    codes[at] = codes[at][: -len(word)] + word
    assert keys("id,choice\n" + "".join(f"{code},yes\n" for code in codes)) == codes


def test_a_random_code_may_have_no_digit():
    codes = [f"cyywOlr-LC_NJqsfieIBnT{end}" for end in "123x45"]
    rows = "".join(f"{code},{code[-1]}7\n" for code in codes).replace("x7", "none")
    assert keys(f"id,choice\n{rows}") == codes


def test_a_total_among_codes_still_stops_the_post():
    codes = "".join(f"cyywOlr5LC8NJ9sfie5IBnT{number},yes\n" for number in range(6))
    assert "disagrees" in refusal(f"id,choice\n{codes}Total-of-all-12-precincts,7\n")


@pytest.mark.parametrize("footer", ["Average,0.75,0.5", "EOF", "Redacted,*,*"])
@pytest.mark.parametrize("code", ["cyywOlr-LC_NJqsfieIBnT", "9f86d081884c7d659a2feaa0"])
def test_so_does_a_footer_far_below_the_first_codes(code, footer):
    rows = "".join(f"{code}{number:04},{number % 2},1\n" for number in range(3000))
    assert "--skip-row" in refusal(f"id,a,b\n{rows}{footer}\n")
