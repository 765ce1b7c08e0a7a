"""Open bodies on real peers: where they are, their loss, and the room for them."""

import shutil

import pytest

from bb_mq import Unknown
from tests.deployment.support import cli, edit_settings, set_for_peer
from tests.fleet.support import (
    Load,
    check_promises,
    close,
    connect,
    kill,
    log_of,
    post_all,
    votes,
    wait_for_status,
)
from tests.fleet.test_stores import command, used_bytes
from tests.fleets import running_fleet
from tests.support import wait_until


def file_of(peer):
    (path,) = peer.bodies.glob("*.bodies")
    return path


def has_all(peer, items):
    data = b"".join(path.read_bytes() for path in peer.bodies.glob("*.bodies"))
    return all(item.body in data for item in items)


def test_bodies_lost_or_damaged_at_three_peers_are_fetched_and_published(fleet):
    peers, items = fleet.deployment.peers, votes(100, 60_000)
    with connect(fleet, batch_items=20) as client:
        receipts = post_all(client, items)
    wait_until(lambda: all(has_all(peer, items) for peer in peers))
    assert used_bytes(fleet, "peer1") < 100 * 60_000
    assert command(fleet, "peer1", "KEYS", "bb-mq:bodies:*") == []
    shutil.rmtree(peers[0].bodies)
    kill(fleet, "peer1-peer")
    wait_until(lambda: has_all(peers[0], items))  # at once, with no close
    file_of(peers[1]).unlink()
    for peer, offset in ((peers[2], 100), (peers[3], 3_000_000)):
        with file_of(peer).open("r+b") as file:
            file.seek(offset)
            file.write(bytes(16))
    check_promises(fleet, receipts)
    mended = [
        any("fetching them" in e["message"] for e in log_of(fleet, f"{p.name}-peer")) for p in peers
    ]
    assert mended.count(True) >= 3  # the fourth may have copied the board instead
    wait_until(lambda: not any(any(peer.bodies.iterdir()) for peer in peers))


def test_all_are_killed_while_large_bodies_are_written(fleet):
    with Load(fleet, body_bytes=60_000, pause_seconds=0.02) as load:
        kill(fleet, *(f"peer{n}-{job}" for n in range(1, 5) for job in ("peer", "store")))
        load.wait_for_more()
    check_promises(fleet, load.receipts)


def test_a_peer_at_its_disk_budget_is_busy_unless_it_closes_when_full(tmp_path):
    with running_fleet(tmp_path, peers=1) as fleet:
        set_for_peer(fleet.folder, "peer1", "store_disk_budget_mib = 2")
        cli(fleet.folder, "down")
        cli(fleet.folder, "up")
        with connect(fleet) as client, connect(fleet, timeout=1) as hasty:
            receipts = post_all(client, votes(1, 2 << 20))
            wait_for_status(fleet, "peer1", lambda status: status.state == "busy")
            report = fleet.status()
            assert report["spare"] == -1 and "counts as stopped" in report["summary"]
            assert "store_disk_budget_mib" in report["peers"][0]["faults"][0]
            with pytest.raises(Unknown, match=r"peer1 is busy \(the store is full"):
                hasty.post(votes(1)[0])
            close(fleet)
            receipts += post_all(client, votes(1))
        edit_settings(fleet.folder, "# close_when_full = false", "close_when_full = true")
        cli(fleet.folder, "down")
        cli(fleet.folder, "up")
        with connect(fleet, batch_items=5) as client:
            receipts += post_all(client, votes(100, 60_000))
        assert max(receipt.period for receipt in receipts) >= 4
        logs = (log_of(fleet, f"{peer.name}-peer") for peer in fleet.deployment.peers)
        assert any("by close_when_full" in line["message"] for log in logs for line in log)
        check_promises(fleet, receipts)
