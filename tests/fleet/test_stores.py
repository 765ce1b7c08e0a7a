"""What a real worker does when its store is shared, unsafe, full or out of reach."""

import errno
import os
import re
import shutil
import subprocess
from contextlib import ExitStack

import pytest

from bb_mq import Refused, Unknown
from bb_mq.deployment.ports import free_ports
from bb_mq.store.connection import Connection
from tests.deployment.support import cli, edit_settings, set_for_peer
from tests.fleet.support import (
    check_promises,
    close,
    connect,
    frozen,
    log_of,
    post_all,
    rival,
    stopped,
    votes,
    wait_for_status,
    wait_until_whole,
    worker,
)
from tests.fleets import running_fleet
from tests.support import wait_until


def command(fleet, name, *words):
    connection = Connection(fleet.deployment.peer(name).store)
    connection.open(lambda _: None)
    try:
        return connection.run(words)[0]
    finally:
        connection.close()


def used_bytes(fleet, name):
    return int(re.search(rb"used_memory:(\d+)", command(fleet, name, "INFO", "memory"))[1])


def buffer_bytes(fleet, name):
    return sum(map(int, re.findall(rb"tot-mem=(\d+)", command(fleet, name, "CLIENT", "LIST"))))


def test_a_second_worker_that_cannot_listen_leaves_the_first_alone(fleet):
    pid = fleet.pid("peer1-peer")
    with worker("bb_mq_workers.peer", fleet.folder, "peer1") as second:
        assert "cannot listen" in second.communicate(timeout=60)[1]
    with connect(fleet) as client, frozen(fleet, "peer2-peer"):
        post_all(client, votes(1))
    assert (second.returncode, fleet.pid("peer1-peer")) == (2, pid)


def test_a_second_worker_on_one_store_fences_off_the_first(fleet):
    listen = f'listen = "127.0.0.1:{free_ports(2)[0]}"'
    set_for_peer(fleet.folder, "peer1", listen)
    fence = command(fleet, "peer1", "GET", "bb-mq:fence")
    with connect(fleet) as client, worker("bb_mq_workers.peer", fleet.folder, "peer1"):
        wait_until(lambda: command(fleet, "peer1", "GET", "bb-mq:fence") != fence)
        receipts = post_all(client, votes(10))
        wait_until(lambda: not fleet.pid("peer1-peer"))
    assert "a newer worker has taken over" in log_of(fleet, "peer1-peer")[-1]["message"]
    edit_settings(fleet.folder, listen + "\n", "")
    fleet.supervisor("start", "peer1-peer")
    check_promises(fleet, receipts)


def test_a_worker_refuses_a_store_that_is_not_durable(fleet):
    with stopped(fleet, "peer2-peer"):
        command(fleet, "peer2", "CONFIG", "SET", "appendfsync", "everysec")
        failed = cli(fleet.folder, "up", expect=1).stderr
        command(fleet, "peer2", "CONFIG", "SET", "appendfsync", "always")
    assert "peer2-peer failed" in failed and "appendfsync is everysec" in failed


def test_a_worker_that_loses_its_connection_reloads_and_remembers(fleet):
    (item,), pid = votes(1), fleet.pid("peer3-peer")
    with connect(fleet) as client, frozen(fleet, "peer4-peer"):
        receipts = post_all(client, [item])
        assert command(fleet, "peer3", "CLIENT", "KILL", "TYPE", "normal")
        receipts += post_all(client, votes(5))
        assert isinstance(next(client.post_many([rival(item)])), Refused)
    assert any("reloading" in line["message"] for line in log_of(fleet, "peer3-peer"))
    assert fleet.pid("peer3-peer") == pid
    check_promises(fleet, receipts)


def test_a_peer_whose_publisher_cannot_use_the_store_counts_as_failed(fleet):
    command(fleet, "peer3", "ACL", "SETUSER", "default", "-hmget")
    try:
        wait_for_status(fleet, "peer3", lambda status: status.state == "failing")
        assert "hmget" in fleet.status()["peers"][2]["faults"][0]
        with stopped(
            fleet, "peer4-peer"
        ):  # receipts still flow, though the board counts as stopped
            refusal = cli(fleet.folder, "restart", "peer1", "--timeout", 1, expect=3).stderr
            assert "would stop the board" in refusal
    finally:
        command(fleet, "peer3", "ACL", "SETUSER", "default", "+hmget")


def test_a_store_whose_folder_is_deleted_is_at_fault_and_no_old_permit_revives_it(fleet):
    peer = fleet.deployment.peer("peer2")
    shutil.rmtree(peer.store_folder)
    wait_for_status(fleet, "peer2", lambda status: status.state == "failing")
    assert "has lost its store's log" in fleet.status()["peers"][1]["faults"][0]
    peer.new_store_permit.touch()
    assert "peer2 has an empty store" in cli(fleet.folder, "restart", "peer2").stderr
    cli(fleet.folder, "recover")
    for _ in range(3):
        close(fleet)


def test_stores_at_their_budget_say_busy_until_the_period_is_published(fleet):
    names, late = ("peer1", "peer2"), votes(3)
    with connect(fleet) as client, connect(fleet, timeout=1) as hasty, ExitStack() as undo:
        receipts = post_all(client, votes(8000, key_bytes=1000))
        for name in names:
            # Without the clients' buffers, which shrink once they are idle.
            wait_until(lambda name=name: buffer_bytes(fleet, name) < 200_000)
            command(fleet, name, "CONFIG", "SET", "maxmemory", int(used_bytes(fleet, name) * 1.15))
            undo.callback(command, fleet, name, "CONFIG", "SET", "maxmemory", 0)
            wait_for_status(fleet, name, lambda status: status.busy)
        with pytest.raises(Unknown, match=r"peer1 is busy \(the store is full"):
            hasty.post(late[0])
        close(fleet)
        receipts += post_all(client, late)
    check_promises(fleet, receipts)


def test_a_full_disk_gives_no_receipt_and_loses_none(tmp_path):
    """The disk is a small file system of our own, under the one peer's store."""
    with running_fleet(tmp_path, peers=1) as fleet, ExitStack() as undo:
        store = fleet.deployment.peers[0].store_folder
        cli(fleet.folder, "down")
        saved = shutil.copytree(store, tmp_path / "saved")
        mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", store]
        if subprocess.run(mount, capture_output=True).returncode:
            pytest.skip("it takes root, on Linux, to mount a small file system")
        undo.callback(subprocess.run, ["umount", "--lazy", store], check=True)
        shutil.copytree(saved, store, dirs_exist_ok=True)
        cli(fleet.folder, "up")
        late = votes(1, 100_000)
        with connect(fleet) as client, connect(fleet, timeout=3) as hasty:
            receipts = post_all(client, votes(100))
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
                (store / "filler").write_bytes(bytes(8 << 20))
            with pytest.raises(Unknown):
                hasty.post(late[0])
            (store / "filler").unlink()
            receipts += post_all(client, late)
        wait_until_whole(fleet)
        check_promises(fleet, receipts)
