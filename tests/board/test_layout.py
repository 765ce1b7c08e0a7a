"""The files' names, and their decoders: any bytes give a value or our own error."""

import io
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bb_mq.board import layout
from bb_mq.errors import Invalid
from bb_mq.limits import MAX_BODY_BYTES
from tests.board.build import files_of
from tests.formats.mutations import mutations

PIECES = st.lists(st.binary(max_size=40), min_size=1, max_size=6)
SAMPLE = [b"one", b"", b"three" * 9]


def body_file(bodies):
    return b"".join([len(body).to_bytes(4) for body in bodies] + bodies)


def chunked(data, step):
    return [data[at : at + step] for at in range(0, len(data), step)]


def test_tile_names_are_those_of_the_specification():
    assert layout.tile_path(0, 1234067) == "tile/0/x001/x234/067"
    assert layout.tile_path(2, 1000, 8) == "tile/2/x001/000.p/8"
    assert layout.bundle_path(7, 255) == "tile/entries/007.p/255"
    assert layout.edge(70_000) == [(273, 112), (1, 17), (0, 1)]


@given(st.integers(0, 7), st.integers(0, 2**55), st.integers(1, 256))
def test_every_name_that_is_written_is_public(level, number, width):
    assert layout.is_public_path(layout.tile_path(level, number, width))
    assert layout.is_public_path(layout.bundle_path(number, width))
    assert layout.is_public_path(layout.bodies_path(width, number))


def test_a_finished_board_holds_only_public_files(election):
    assert all(map(layout.is_public_path, files_of(election.board)))


def test_no_other_name_is_public():
    names = """.staged .scratch/0 /checkpoint ../peer.key tile/0/../../x tile/0 tile/0/0
        tile/00/000 tile/0/x000/001
        tile/0/000.p/0 tile/0/000.p/256 tile/0/000.p/01 tile/0/000.p checkpoints/0
        checkpoints/01 checkpoints/\u0661
        bodies/0/0 bodies/1/00 bodies/1 manifestXjson Checkpoint"""
    assert not list(filter(layout.is_public_path, [*names.split(), "", "checkpoint\n"]))


@given(PIECES, st.integers(1, 50))
def test_bundles_and_body_files_are_read_back(pieces, step):
    assert layout.parse_bundle(layout.encode_bundle(pieces), len(pieces)) == pieces
    assert list(layout.parse_bodies(chunked(body_file(pieces), step), len(pieces))) == pieces


@given(PIECES, st.integers(1, 6))
def test_a_body_file_is_the_same_however_its_bodies_come_in_lots(pieces, step):
    chunks = (pieces[at : at + step] for at in range(0, len(pieces), step))
    file = io.BytesIO()
    for offset, part in layout.encode_bodies(len(pieces), chunks):
        file.seek(offset)
        file.write(part)
    assert file.getvalue() == body_file(pieces)


@given(st.binary() | mutations(bytes(96)), st.sampled_from([1, 3, 256]))
def test_any_bytes_are_one_tile_or_invalid(data, width):
    with suppress(Invalid):
        hashes = layout.parse_tile(data, width)
        assert b"".join(hashes) == data and [len(each) for each in hashes] == [32] * width


@given(st.binary() | mutations(layout.encode_bundle(SAMPLE)), st.sampled_from([3, 3, 1, 256]))
def test_any_bytes_are_one_bundle_or_invalid(data, width):
    with suppress(Invalid):
        entries = layout.parse_bundle(data, width)
        assert layout.encode_bundle(entries) == data and len(entries) == width


@given(st.binary() | mutations(body_file(SAMPLE)), st.sampled_from([3, 3, 1]), st.integers(1, 99))
def test_any_bytes_are_one_body_file_or_invalid(data, count, step):
    with suppress(Invalid):
        bodies = list(layout.parse_bodies(chunked(data, step), count))
        assert body_file(bodies) == data and len(bodies) == count


@pytest.mark.parametrize(("length", "why"), [(2**32 - 1, "past the limit"), (5, "goes on after")])
def test_an_endless_body_file_is_refused(length, why):
    def endless():
        yield length.to_bytes(4)
        while True:
            yield bytes(1000)

    with pytest.raises(Invalid, match=why):
        list(layout.parse_bodies(endless(), 1))


def test_a_body_file_is_never_held_whole():
    chunks = [(MAX_BODY_BYTES // 16).to_bytes(4) * 64, *[bytes(2**18)] * 256]
    tracemalloc.start()
    try:
        assert sum(map(len, layout.parse_bodies(chunks, 64))) == 4 * MAX_BODY_BYTES
        assert tracemalloc.get_traced_memory()[1] < MAX_BODY_BYTES
    finally:
        tracemalloc.stop()
