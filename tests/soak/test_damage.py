"""A few of the soak's cases, and what an operator sees of the worst days."""

import random

import pytest

from bb_mq.board.writing.writer import Writer
from bb_mq.formats.item import Entry
from bb_mq.supervision import states
from tests.board.build import vote
from tests.deployment.support import cli, status
from tests.fleet.support import close, log_of, stopped, votes, wait_until_whole
from tests.soak import damage as harm
from tests.soak.damage import Damage
from tests.soak.rig import running_rig
from tests.soak.trial import HEALED, UPSETS, Trial, upset
from tests.support import wait_until
from tests.web.serving import fetch

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def shared_rig(tmp_path_factory):
    with running_rig(tmp_path_factory.mktemp("rig")) as rig:
        yield rig
        rig.check_all()


@pytest.fixture
def rig(shared_rig):
    wait_until_whole(shared_rig)
    return shared_rig


def report_once(rig, index, condition):
    """The whole of `status`, once this peer's part meets the condition."""
    return wait_until(lambda: condition((r := status(rig.folder))["peers"][index]) and r)


def test_every_file_that_a_peer_keeps_is_of_a_known_sort(rig):
    folder = rig.peers[0].folder

    def unknown():
        known = {path for pattern in harm.SORTS.values() for path in folder.glob(pattern)}
        return [path for path in folder.rglob("*") if path.is_file() and path not in known]

    wait_until(lambda: not unknown())


@pytest.mark.parametrize(
    ("damage", "expected"),
    [
        (Damage("open bodies", "flip", is_another_down=True), HEALED),
        (Damage("checkpoint", "zero", is_running=False, is_another_down=True), HEALED),
        (Damage("staged head", "flip", is_running=False, is_another_down=True), HEALED),
        (Damage("body file", "cut", is_running=False), HEALED),
        (Damage("evidence", "delete"), HEALED),
        (Damage("key", "cut"), states.FAILING),
    ],
    ids=str,
)
def test_a_damage_is_healed_or_named(rig, damage, expected):
    assert Trial(rig, damage, random.Random(1)).run() == expected


@pytest.mark.parametrize("kind", UPSETS)
def test_posts_go_on_through_a_kill_or_a_partition(rig, kind):
    upset(rig, kind, random.Random(0))
    rig.check_all()


@pytest.mark.parametrize("disk", ["store", "board"])
def test_a_peer_with_a_full_disk_counts_as_failed_until_there_is_room(rig, disk):
    folder = rig.peers[0].folder / disk
    if not folder.is_mount():
        pytest.skip("it takes root, on Linux, to mount a small file system")
    (folder / "filler").write_bytes(bytes(40 << 20))
    harm.fill(folder, 3 << 20)
    wait_until(lambda: f"{folder} is over 90% full" in " ".join(status(rig.folder)["notes"]))
    harm.fill(folder, 0)
    rig.post(votes(50))
    close(rig)
    report = report_once(rig, 0, lambda peer: f"{folder} is full" in " ".join(peer["faults"]))
    assert (report["peers"][0]["state"], report["spare"]) == (states.FAILING, 0)
    assert any(f"{folder} is full" in line["message"] for line in log_of(rig, "peer1-peer"))
    pid = wait_until(lambda: rig.pid("peer1-store"))
    assert (
        "would stop the board"
        in cli(rig.folder, "restart", "peer2", "--timeout", 1, expect=3).stderr
    )
    wait_until(lambda: b'bb_mq_signing{peer="peer1"} 0' in fetch(report["web"], "/metrics").body)
    with stopped(rig, "peer2-peer"):
        wait_until(lambda: fetch(report["web"], "/healthz").status == 503)
    assert rig.pid("peer1-store") == pid
    (folder / "filler").unlink()
    harm.free(folder)
    wait_until_whole(rig)


@pytest.mark.parametrize("damage", ["a changed key", "a zeroed tail"])
def test_up_points_to_recover_for_a_damaged_store(rig, damage):
    peer, (item,) = rig.peers[1], votes(1)
    wait_until(lambda: rig.endorses(peer, item))
    rig.post([item])
    rig.stop(peer)
    (log,) = harm.files_of(peer.folder, "store log")
    data, key = log.read_bytes(), item.key.encode()
    assert key in data
    changed = data.replace(key, key[:-1] + b"1"), data[:-300] + bytes(300)
    log.write_bytes(changed[damage == "a zeroed tail"])
    warning = cli(rig.folder, "up").stderr
    assert "Run `bb-mq recover peer2`" in warning and "check-aof" not in warning
    assert status(rig.folder)["peers"][1]["state"] == states.DAMAGED_STORE
    assert rig.endorses(peer, vote(item.key)) is None
    assert "is recovering" in cli(rig.folder, "recover").stderr
    for _ in range(3):
        close(rig)
    wait_until_whole(rig)
    assert rig.endorses(peer, vote(item.key)) is False


def test_a_peer_that_builds_another_period_is_at_fault_until_it_builds_the_next_alike(rig):
    peer, item = rig.peers[2], vote("made up")
    with stopped(rig, "peer3-publisher"):
        report = report_once(rig, 2, lambda each: each["state"] == states.FAILING)
        assert "its publisher is not running" in report["peers"][2]["faults"][0]
        with Writer(rig.manifest, peer.board) as writer:
            period = writer.period + 1
            writer.stage(period, [Entry.of(item).encode()], [[item.body]], False)
        fault = f"peer3 built period {period} differently"
        close(rig)
        wait_until(lambda: any(fault in line["message"] for line in log_of(rig, "peer3-peer")))
    report = report_once(rig, 2, lambda p: p["published"] == period and len(p["faults"]) == 1)
    assert fault in report["peers"][2]["faults"][0] and report["spare"] == 0
    close(rig)
    wait_until_whole(rig)


def test_a_rotten_file_is_never_served_and_is_fetched_alone(rig):
    url, name = status(rig.folder)["web"], "bodies/1/0"
    files, beside = [peer.board / name for peer in rig.peers], rig.peers[0].board / "bodies/2/0"
    inode = beside.stat().st_ino
    (sound,) = {harm.spoil(path, "flip", random.Random(0)) for path in files[:3]}
    assert fetch(url, f"/{name}").body == sound
    wait_until(lambda: all(path.read_bytes() == sound for path in files))
    assert beside.stat().st_ino == inode
