"""Large input streams, and input past a limit is refused before the rest of it is read."""

import gzip
import itertools
import tracemalloc

import pytest

from bb_mq.errors import InputError
from bb_mq.inputs.arguments import parse_arguments
from bb_mq.inputs.files.sources import BLOCK_BYTES
from bb_mq.inputs.reader import Reader
from bb_mq.inputs.spool import spooled
from bb_mq.limits import MAX_BODY_BYTES, MIB
from tests.inputs.support import keys, read, refusal


class Stream:
    """A source that is made as it is read."""

    path, is_pipe = None, True

    def __init__(self, start, middle, blocks, end=b""):
        block = middle * (BLOCK_BYTES // len(middle))
        self.rest = itertools.chain([start + block], itertools.repeat(block, blocks - 1), [end])

    def blocks(self, _advance):
        return self.rest


def items(stream, **options):
    return Reader(*parse_arguments(**options), None, print).items([stream])


@pytest.mark.parametrize(
    ("start", "middle", "options", "limit"),
    [
        (b'{"id":"', b"x", {"key_field": "id"}, "limit of 16 MiB"),
        (b'{"id":1,"x":[', b'"abcdefgh",', {"key_field": "id"}, "limit of 16 MiB"),
        (b'{"id":1,"x":', b"[", {"key_field": "id"}, "limit of 200 levels"),
        (b'{"x":', b"[", {"key_field": "id", "records": "r"}, "limit of 200 levels"),
        (b"", b"x", {"key_field": "id"}, "limit of 4,194,304 characters"),
        (b'id\n"', b"x" * 99 + b"\n", {"key_field": "id"}, "limit of 4,194,304 characters"),
        (b"id", b"," * 99_999 + b"\n", {"key_field": "id"}, "limit of 32,768 columns"),
        (b"", b"x", {"raw": True, "key": "k"}, "limit of 16 MiB"),
        (b"", gzip.compress(bytes(8 * MIB)), {"key_field": "id"}, "limit of 256 MiB"),
    ],
    ids=range(9),
)
def test_a_limit_stops_the_reading(start, middle, options, limit):
    stream = Stream(start, middle, blocks=100)
    with pytest.raises(InputError, match=limit):
        list(items(stream, **options))
    assert len(list(stream.rest)) > 30


def test_a_body_may_be_exactly_at_the_limit():
    record = b'{"id":1,"x":"%s"}' % (b"x" * (MAX_BODY_BYTES - 15))
    assert len(record) == MAX_BODY_BYTES
    assert read(record + b"\n")[0].body == read(record, raw=True)[0].body == record
    assert "limit of 16 MiB" in refusal(b"{ " + record[1:])


def test_a_large_cell_is_read():
    assert keys(f'x,id\n"{"a" * MIB}",1\n') == ["1"]


RECORD = b'{"id":1,"x":"%s"}' % (b"x" * 8000)


@pytest.mark.parametrize(
    ("start", "middle", "end", "records", "count"),
    [
        (b"", RECORD + b"\n", b"", None, 4096),
        (b"[", RECORD + b",", RECORD + b"]", None, 4097),
        (b'{"r":[', RECORD + b",", RECORD + b"]}", "r", 4097),
        (b'{"other":[', RECORD + b",", b'0],"r":[{"id":1}]}', "r", 1),
        (b"id,x\n", b"1," + b"x" * 8000 + b"\n", b"", None, 4096),
    ],
    ids=["lines", "array", "list", "beside the list", "table"],
)
def test_32_mib_pass_through_a_quarter_of_that_in_memory(start, middle, end, records, count):
    tracemalloc.start()
    try:
        stream = Stream(start, middle, 128, end)
        with spooled(items(stream, key_field="id", records=records)) as spool:
            assert sum(item.key == "1" for item in spool) == len(spool) == count
        assert tracemalloc.get_traced_memory()[1] < 8 * MIB
    finally:
        tracemalloc.stop()
