"""A crash or an error at any write of staging, installing or copying loses nothing."""

import os
import shutil
import stat

import pytest

from bb_mq.board.layout import is_public_path
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.writing.writer import Writer, staged
from tests.board.build import entry, files_of, publish, vote
from tests.board.writing.faulty_disk import FaultyDisk
from tests.support import Dealer

DEALER = Dealer(peers=1)
KEYS = [f"B-{number}" for number in range(9)]  # they fill a tile, and so begin a new level


class Story:
    """A board goes from period 1, `before`, to period 2, `after`."""

    def __init__(self, root):
        self.old, self.new = root / "old", root / "new"
        publish(DEALER, self.old, [vote(f"A-{number}", b"") for number in range(250)])
        shutil.copytree(self.old, self.new)
        self.checkpoint = publish(DEALER, self.new, [vote(key, b"") for key in KEYS])
        self.before, self.after = files_of(self.old), files_of(self.new)

    def publish(self, writer, folder, returned=lambda step: None):
        """As a publisher does it, also after a restart."""
        if writer.period == 1 and not staged(folder):
            writer.stage(2, list(map(entry, KEYS)), [[b""] * len(KEYS)], False)
            returned("staged")
        writer.install(self.checkpoint)
        returned("installed")

    def restage(self, writer, folder, returned=lambda step: None):
        if writer.period == 1:
            writer.stage(2, list(map(entry, KEYS)), [[b""] * len(KEYS)], False)
        self.publish(writer, folder, returned)

    def copy(self, writer, folder, returned=lambda step: None):
        writer.copy([FolderSource(self.new)])
        returned("installed")

    def check_sound(self, files):
        """No file is torn or lost, and neither a checkpoint nor a note is ahead of its files."""
        public = {path: data for path, data in files.items() if is_public_path(path)}
        assert public.items() <= self.before.items() | self.after.items()
        assert self.before.keys() <= public.keys()
        if public["checkpoint"] == self.checkpoint.note:
            assert public == self.after
        if ".staged" in files or "checkpoints/2" in files:
            assert self.after.keys() - public.keys() <= {"checkpoints/2"}


@pytest.fixture(autouse=True, params=[2, 32], ids=["several groups", "one group"])
def _group_files(request, monkeypatch):
    monkeypatch.setattr("bb_mq.board.writing.disk.GROUP_FILES", request.param)


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    return Story(tmp_path_factory.mktemp("story"))


def crash_images(story, action, folder):
    """Every state that a kill or a power cut can leave, each checked as it arises."""
    shutil.copytree(story.old, folder)
    images = {}

    def after_step(disk):
        for files in disk.images():
            story.check_sound(files)
            public = sorted(item for item in files.items() if not item[0].startswith(".scratch"))
            images[tuple(public)] = files

    def returned(step):
        for files in disk.images():
            assert ".staged" in files if step == "staged" else files == story.after

    with Writer(DEALER.manifest, folder) as writer, pytest.MonkeyPatch.context() as patch:
        disk = FaultyDisk(folder, patch, after_step=after_step)
        getattr(story, action)(writer, folder, returned)
    return list(images.values())


@pytest.mark.parametrize("action", ["publish", "restage", "copy"])
def test_after_a_kill_or_a_power_cut_at_any_step_the_same_code_finishes(story, tmp_path, action):
    images = crash_images(story, action, tmp_path / "running")
    assert len(images) > 10
    for number, files in enumerate(images):
        folder = tmp_path / str(number)
        for path, data in files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(data)
        with Writer(DEALER.manifest, folder) as writer:
            assert writer.period == (2 if "checkpoints/2" in files else 1)
            getattr(story, action)(writer, folder)
        assert files_of(folder) == story.after


@pytest.mark.parametrize("stored", [False, True], ids=["failed", "failed, yet stored"])
@pytest.mark.parametrize("action", ["publish", "copy"])
def test_after_an_error_at_any_step_a_retry_finishes_durably(story, tmp_path, action, stored):
    for step in range(1000):
        folder = shutil.copytree(story.old, tmp_path / str(step))
        with pytest.MonkeyPatch.context() as patch:
            disk = FaultyDisk(folder, patch, step, stored)
            try:
                with Writer(DEALER.manifest, folder) as writer:
                    getattr(story, action)(writer, folder)
            except OSError:
                for files in disk.images():
                    story.check_sound(files)
                with Writer(DEALER.manifest, folder) as writer:
                    getattr(story, action)(writer, folder)
            assert all(files == story.after for files in disk.images())
        if disk.steps <= step:
            break
    assert 30 < step < 999


def test_these_tests_notice_a_missing_sync(story, tmp_path, monkeypatch):
    real = FaultyDisk._fsync
    for skipped in (stat.S_ISDIR, stat.S_ISREG):

        def fsync(self, descriptor, skipped=skipped):
            if not skipped(os.fstat(descriptor).st_mode):
                real(self, descriptor)

        monkeypatch.setattr(FaultyDisk, "_fsync", fsync)
        with pytest.raises(AssertionError):
            crash_images(story, "publish", tmp_path / skipped.__name__)
