"""A peer says "busy" while its disks still have room to publish all that it holds."""

import shutil
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from bb_mq.limits import MIB
from bb_mq.node.bodies import disk_budget_bytes
from bb_mq.store.bodies import BodyFolder
from bb_mq.store.settings import StoreSettings


def peer_in(folder, **settings):
    (folder / "board").mkdir()
    return SimpleNamespace(
        folder=folder, board=folder / "board", store=StoreSettings("", **settings)
    )


@pytest.mark.parametrize("sharers", [1, 4])
@pytest.mark.parametrize(("ratio", "share"), [(0, 1 / 2), (1, 1 / 3), (4 / 3, 3 / 11)])
def test_a_full_budget_leaves_room_to_fetch_more_and_to_copy_it_all(
    tmp_path, monkeypatch, sharers, ratio, share
):
    local, folder, held_bytes = peer_in(tmp_path), BodyFolder(tmp_path / "bodies"), 0
    monkeypatch.setattr(folder, "used_bytes", lambda: held_bytes)
    monkeypatch.setattr(folder, "free_bytes", lambda: 10_000 * MIB - sharers * held_bytes)
    while held_bytes < disk_budget_bytes(folder, local, sharers, 10 * MIB, ratio):
        held_bytes += MIB
    assert 9600 * MIB < sharers * held_bytes / share < 10_000 * MIB


def test_the_setting_only_lowers_the_budget(tmp_path, monkeypatch):
    local, folder = peer_in(tmp_path, disk_budget_bytes=100 * MIB), BodyFolder(tmp_path / "bodies")
    for free_bytes, budget_bytes in ((10_000 * MIB, 100 * MIB), (184 * MIB, 40 * MIB), (MIB, 0)):
        monkeypatch.setattr(folder, "free_bytes", lambda free_bytes=free_bytes: free_bytes)
        assert disk_budget_bytes(folder, local, 1, 0, 1) == budget_bytes


def test_a_board_on_a_smaller_disk_sets_the_budget(tmp_path):
    local = peer_in(tmp_path)
    mount = ["mount", "-t", "tmpfs", "-o", "size=74m", "tmpfs", local.board]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("it takes root, on Linux, to mount a small file system")
    with ExitStack() as undo:
        undo.callback(subprocess.run, ["umount", "--lazy", local.board], check=True)
        assert disk_budget_bytes(BodyFolder(tmp_path / "bodies"), local, 1, 0, 1) == 5 * MIB
