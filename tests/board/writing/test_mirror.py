import shutil

import pytest

from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.writing.writer import Writer, staged
from bb_mq.errors import Unavailable
from tests.board.build import entry, files_of, publish
from tests.support import Dealer


@pytest.fixture
def target(tmp_path):
    return tmp_path / "deep" / "mirror"


def spoil(file):
    data = file.read_bytes()
    file.write_bytes(data[:-9] + bytes([data[-9] ^ 1]) + data[-8:])


def test_a_mirror_is_an_exact_copy_and_fetches_only_what_is_new(run, election, serve, target):
    run("mirror", serve(election.at[3]).url, "--to", target)
    assert files_of(target) == files_of(election.at[3])
    host = serve(election.board)
    assert "Copied 1 new period." in run("mirror", host.url, "--to", target).stdout
    assert files_of(target) == files_of(election.board)
    assert set(host.paths) & files_of(election.at[3]).keys() == {"checkpoint", "tile/1/000.p/5"}
    host.paths.clear()
    assert "Copied 0 new periods." in run("mirror", host.url, "--to", target).stdout
    assert host.paths == ["checkpoint", "times/4", "time"]


def test_an_interrupted_mirror_goes_on_within_the_period(run, election, serve, target):
    class Flaky(FolderSource):
        def stream(self, path, *time_left):
            if path == "bodies/3/1":
                raise Unavailable("is down")
            return super().stream(path)

    with Writer(election.manifest, target) as writer, pytest.raises(Unavailable):
        writer.copy([Flaky(election.board)])
    assert "up to period 2" in run("audit", boards=[target]).stdout
    host = serve(election.board)
    run("mirror", host.url, "--to", target)
    assert [path for path in host.paths if "bodies" in path] == ["bodies/3/1", "bodies/4/0"]
    assert files_of(target) == files_of(election.board)


@pytest.mark.parametrize(
    "path",
    ["checkpoint", "checkpoints/2", "tile/1/000.p/5", "tile/entries/001", "bodies/3/1"],
)
def test_it_moves_on_from_a_peer_that_lies_or_is_down(run, election, copy, dead_url, target, path):
    spoil(copy / path)
    run("mirror", copy, "--to", target, expect=1)
    if (target / "checkpoint").exists():
        run("audit", boards=[target])
    done = run("mirror", dead_url, copy, election.board, "--to", target)
    assert f"{copy}/{path}" in done.stderr and dead_url in done.stderr
    assert files_of(target) == files_of(election.board)


def test_two_damaged_hosts_make_one_sound_copy(run, election, copy, tmp_path, target):
    other = shutil.copytree(copy, tmp_path / "other")
    spoil(copy / "bodies/1/0")
    spoil(other / "bodies/3/0")
    run("mirror", copy, other, "--to", target)
    assert files_of(target) == files_of(election.board)


def test_a_newest_checkpoint_without_files_does_not_block_the_rest(run, election, copy, target):
    shutil.rmtree(copy / "tile")
    run("mirror", copy, election.at[3], "--to", target, expect=1)
    assert files_of(target) == files_of(election.at[3])


def test_a_mirror_never_goes_back_or_follows_a_fork(run, election, fork, target):
    run("mirror", fork, election.board, "--to", target, expect=1)
    run("mirror", election.at[3], "--to", target)
    assert "stale" in run("mirror", election.at[1], "--to", target).stderr
    for _ in ("with a log as long as ours", "and with a longer one"):
        assert "forked" in run("mirror", fork, "--to", target, expect=1).stderr
        publish(election.dealer, fork, [])
    assert files_of(target) == files_of(election.at[3])


def test_a_copy_overtakes_a_staged_period(run, election, target):
    shutil.copytree(election.at[2], target)
    with Writer(election.manifest, target) as writer:
        writer.stage(3, [entry(f"{n:03}") for n in range(300)], [[b""] * 300], False)
        writer.copy([FolderSource(election.board)])
    assert staged(target) is None
    assert files_of(election.board).items() <= files_of(target).items()


def test_what_cannot_be_mirrored_has_its_own_status(run, election, tmp_path, dead_url, target):
    run("mirror", dead_url, "--to", target, expect=3)
    (tmp_path / "empty").mkdir()
    run("mirror", tmp_path / "empty", "--to", target, expect=3)
    run("mirror", "--to", target, "--dir", tmp_path, expect=2)
    publish(Dealer(seed=1), tmp_path / "other", [])
    done = run("mirror", election.board, "--to", tmp_path / "other", expect=2)
    assert "holds another board" in done.stderr
