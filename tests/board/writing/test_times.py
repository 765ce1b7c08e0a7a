"""Times travel with a board, are mended like its other files, and may be absent."""

import shutil

import pytest

from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.reading.times import Dates, dates_of
from bb_mq.board.writing.writer import Writer
from tests.board.build import publish, votes, vouch
from tests.board.writing.test_mending import mend, scrubbed
from tests.support import Dealer

DEALER = Dealer()


@pytest.fixture
def folder(tmp_path):
    publish(DEALER, tmp_path / "board", votes(2), at=100)
    publish(DEALER, tmp_path / "board", votes(3), at=200)
    return tmp_path / "board"


def newest(*folders):
    return Board.newest(DEALER.manifest, list(map(FolderSource, folders)))


def copy(source, target):
    with Writer(DEALER.manifest, target) as writer:
        writer.copy([FolderSource(source)])


def test_the_freshest_time_of_any_host_counts(folder, tmp_path):
    other = shutil.copytree(folder, tmp_path / "other")
    vouch(DEALER, other, newest(folder).checkpoint.head, 500)
    assert dates_of(newest(folder)) == Dates(200, 200)
    assert dates_of(newest(folder, other)) == Dates(200, 500)


def test_the_times_of_an_earlier_checkpoint_say_nothing_of_a_later_one(folder):
    publish(DEALER, folder, votes(4))
    shutil.copy(folder / "time", folder / "times/3")
    assert dates_of(newest(folder)) == Dates(None, None)


def test_a_copy_takes_times_that_came_after_their_checkpoint(folder, tmp_path):
    late = (folder / "times/2").rename(tmp_path / "late")
    copy(folder, target := tmp_path / "copy")
    assert [each.name for each in (target / "times").iterdir()] == ["1"]
    late.rename(folder / "times/2")
    vouch(DEALER, folder, newest(folder).checkpoint.head, 500)
    copy(folder, target)
    assert dates_of(newest(target)) == Dates(200, 500)
    vouch(DEALER, folder, newest(folder).checkpoint.head, 300)
    copy(folder, target)
    assert dates_of(newest(target)) == Dates(200, 500)


@pytest.mark.parametrize("has_source", [True, False])
def test_damaged_times_are_replaced_or_else_dropped(folder, tmp_path, has_source):
    other = shutil.copytree(folder, tmp_path / "other")
    if not has_source:
        (other / "times/1").unlink()
    shutil.copy(folder / "times/2", folder / "times/1")
    assert mend(DEALER, folder, scrubbed(DEALER, folder), other) == {"times/1": None}
    assert scrubbed(DEALER, folder) == []
    assert (folder / "times/1").exists() == has_source
