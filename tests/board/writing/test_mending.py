"""The scrub finds each damaged file of a board, and the mender replaces that file alone."""

import random
import shutil
from contextlib import nullcontext

import pytest

from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.writing.mending import Mender
from bb_mq.errors import InputError
from bb_mq.publisher.scrub import Scrub
from bb_mq.supervision.suspects import Suspects
from tests.board.build import files_of, publish
from tests.soak.damage import WAYS, spoil
from tests.support import Dealer


def scrubbed(election, folder):
    """The suspects after one pass."""
    shutil.rmtree(folder.with_name("suspects"), ignore_errors=True)
    scrub = Scrub(election.manifest, folder, suspects := Suspects(folder.with_name("suspects")))
    for _ in range(100):  # each finding ends a step
        scrub.step(60)
    return suspects.paths()


def mend(election, folder, paths, *sources):
    outcomes = Mender(election.manifest, folder, list(map(FolderSource, sources))).mend(paths)
    return {each.path: each.failure for each in outcomes if each.damage}


@pytest.mark.parametrize("way", WAYS)
def test_each_file_is_found_and_mended_alone(election, copy, way):
    sound, rng = files_of(copy), random.Random(0)
    assert scrubbed(election, copy) == []
    for name in sound:
        spoil(copy / name, way, rng)
        suspects = scrubbed(election, copy)
        if name == "manifest.json" and not suspects:  # it lost only its last line break
            continue
        assert mend(election, copy, suspects, election.board) == {name: None}
        assert (copy / name).read_bytes() == sound[name]


def test_a_board_with_every_file_damaged_is_mended_from_copies_that_are_each_half_sound(
    election, copy
):
    sound, rng = files_of(copy), random.Random(0)
    halves = [shutil.copytree(copy, copy.with_name(name)) for name in "ab"]
    for number, name in enumerate(sound):
        spoil(copy / name, "flip", rng)
        if name.startswith("bodies/") or ".p/" not in name:
            spoil(halves[number % 2] / name, "flip", rng)
    for _ in range(8):
        assert not any(mend(election, copy, scrubbed(election, copy), *halves).values())
    assert files_of(copy) == sound


def test_a_file_with_no_sound_copy_is_left_as_it_is(election, copy, fork):
    spoil(copy / "bodies/3/1", "flip", random.Random(0))
    before = files_of(copy)
    assert "bodies/3/1" in str(mend(election, copy, ["bodies/3/1"], fork)["bodies/3/1"])
    assert files_of(copy) == before


def test_another_board_is_not_taken_for_damage(election, tmp_path):
    publish(Dealer(seed=1), tmp_path, [])
    with pytest.raises(InputError, match="holds another board"):
        mend(election, tmp_path, [], election.board)


def test_absent_times_are_fetched_and_are_no_damage(tmp_path, monkeypatch):
    dealer, theirs, asked = Dealer(), tmp_path / "theirs", []
    for at in (1_800_000_000, None, 1_800_000_060):
        publish(dealer, theirs, [], at=at)
    ours, suspects = shutil.copytree(theirs, tmp_path / "ours"), Suspects(tmp_path / "suspects")
    monkeypatch.setattr("bb_mq.publisher.scrub._DAY_SECONDS", 0)  # so each step is a pass

    def others():
        asked.append(True)
        return nullcontext([FolderSource(theirs)])

    scrub = Scrub(dealer.manifest, ours, suspects, others)
    for lost in ("times/1", "times/3"):
        (ours / lost).unlink()
        for _ in range(3):
            scrub.step(60)
        assert files_of(ours) == files_of(theirs) and not suspects.paths()
    assert len(asked) == 2  # and not in each pass, for the period that has none
