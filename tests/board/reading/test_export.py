import csv
import io
import json
from base64 import b64decode

import pytest

from bb_mq.limits import MAX_BODY_BYTES
from tests.board.build import publish, vote


def exported(done):
    lines = [json.loads(line) for line in done.stdout_bytes.splitlines()]
    assert all(list(line) == ["key", "kind", "period", "body"] for line in lines)
    return [(x["period"], x["key"], x["kind"], b64decode(x["body"])) for x in lines]


def expected(election):
    periods = enumerate(election.periods, 1)
    return sorted((p, item.key, item.kind, item.body) for p, items in periods for item in items)


def test_every_body_comes_back_byte_for_byte_in_log_order(run, election):
    done = run("export", boards=[election.board])
    assert exported(done) == expected(election)
    assert "Exported 1,473 items, up to period 4" in done.stderr


def test_the_largest_and_the_smallest_body(run, election, tmp_path):
    largest = bytes(range(256)) * (MAX_BODY_BYTES // 256)
    publish(election.dealer, tmp_path, [vote("A", b""), vote("B", largest), vote("C", b"")])
    assert [row[3] for row in exported(run("export", boards=[tmp_path]))] == [b"", largest, b""]


@pytest.mark.parametrize("how", ["changed", "cut short", "missing"])
def test_a_bad_body_is_never_printed_and_another_host_fills_in(run, election, copy, how):
    file = copy / "bodies/3/0"
    data = file.read_bytes()
    file.unlink()
    if how != "missing":
        file.write_bytes(data[:-500] if how == "cut short" else data.replace(b"L-00100", b"X" * 7))
    done = run("export", boards=[copy], expect=1)
    assert "incomplete" in done.stderr and str(file) in done.stderr
    assert exported(done) == expected(election)[: len(exported(done))]
    assert exported(run("export", boards=[copy, election.board])) == expected(election)


def test_csv_opens_safely_in_a_spreadsheet_and_loses_nothing(run, election, tmp_path):
    keys = ["=1+1", "+61", "-2", "@SUM(A1)", "\uff1d1", "'quoted", 'a",=1', "a;=1", 'a";=1', "Zoë"]
    items = sorted((vote(key, b"\xf8\0\0") for key in keys), key=lambda item: item.key.encode())
    publish(election.dealer, tmp_path, items)
    text = run("export", "--format", "csv", boards=[tmp_path]).stdout_bytes.decode()
    for separator in ",;\t":
        for row in csv.reader(io.StringIO(text, newline=""), delimiter=separator):
            assert not any(cell.startswith(tuple("=+-@\uff1d")) for cell in row)
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    assert header == ["key", "kind", "period", "body"]
    restored = [[cell.removeprefix("'") for cell in row] for row in rows]
    assert restored == [[item.key, "vote", "1", "+AAA"] for item in items]
