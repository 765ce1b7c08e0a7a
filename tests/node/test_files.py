import os

import pytest

from bb_mq.limits import KIB, MAX_FILE_PART_BYTES, MAX_SOURCE_SILENCE_SECONDS, MIB
from bb_mq.node.files import FileServer
from bb_mq.protocol.wire.messages import WantFile

PATH, CONTENT = "bodies/1/0", os.urandom(3 * MIB)


@pytest.fixture
def server(tmp_path):
    (tmp_path / PATH).parent.mkdir(parents=True)
    (tmp_path / PATH).write_bytes(CONTENT)
    return FileServer(tmp_path)


def crossings(server, round_trip_seconds, bytes_per_second):
    """Each part of the file, and how long it takes over such a link."""
    offset, now, parts = 0, 0, []
    while offset < len(CONTENT):
        data = server.part_for(1, WantFile(PATH, offset), now).data
        seconds = round_trip_seconds + len(data) / bytes_per_second
        parts.append((data, seconds))
        offset, now = offset + len(data), now + seconds
    assert b"".join(data for data, _ in parts) == CONTENT
    return parts


def test_each_part_crosses_a_thin_link_in_time_even_after_a_good_spell(server):
    crossings(server, 0.001, 100 * MIB)
    assert (
        max(seconds for _, seconds in crossings(server, 1.5, 6 * KIB)) < MAX_SOURCE_SILENCE_SECONDS
    )


@pytest.mark.parametrize("round_trip_seconds", [0, 1.5])
def test_a_wide_link_soon_gets_the_largest_parts(server, round_trip_seconds):
    sizes = [len(data) for data, _ in crossings(server, round_trip_seconds, 10 * MIB)]
    assert sizes[2] == max(sizes) == MAX_FILE_PART_BYTES
