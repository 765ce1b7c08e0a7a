import os
import shutil
import tempfile

import pytest

from bb_mq.deployment.sockets import make_socket_folder, remove_socket_folder, socket_folder


@pytest.fixture
def run(tmp_path):
    run = tmp_path / ("é" * 50) / "run"
    run.mkdir(parents=True)
    make_socket_folder(run)
    made = socket_folder(run)
    yield run
    shutil.rmtree(made, ignore_errors=True)


def test_a_deep_folder_gets_a_short_private_one_even_if_tmpdir_is_deep(run, monkeypatch):
    first = socket_folder(run)
    monkeypatch.setattr(tempfile, "tempdir", str(run))
    make_socket_folder(run)
    folder = socket_folder(run)
    assert len(os.fsencode(folder / "supervisor.sock.4194304")) < 100
    assert folder.stat().st_mode & 0o077 == 0
    remove_socket_folder(run)
    assert not folder.exists()
    assert not first.exists()


@pytest.mark.parametrize("symlinks", [True, False])
def test_a_copy_neither_uses_nor_removes_the_originals_sockets(run, tmp_path, symlinks):
    ignore = shutil.ignore_patterns("run")
    copy = shutil.copytree(run, tmp_path / "copy", symlinks=symlinks, ignore=ignore)
    assert socket_folder(copy) == copy
    remove_socket_folder(copy)
    assert list(copy.iterdir()) == []
    assert socket_folder(run) != run


def test_a_folder_that_others_can_enter_is_not_trusted(run):
    socket_folder(run).chmod(0o777)
    assert socket_folder(run) == run


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder to another user")
def test_a_folder_of_another_user_is_neither_trusted_nor_removed(run):
    folder = socket_folder(run)
    os.chown(folder, 65534, 65534)
    assert socket_folder(run) == run
    remove_socket_folder(run)
    assert folder.exists()
