"""Two copies of one peer's folder are one peer that signs twice, and leave evidence of it."""

import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from bb_mq.deployment import Deployment
from bb_mq.deployment.ports import free_ports
from bb_mq.supervision.supervise import down, up
from tests.deployment.support import cli
from tests.fleet.support import (
    check_boards,
    close,
    connect,
    frozen,
    post_all,
    stopped,
    votes,
    wait_until_whole,
)
from tests.fleets import Fleet, running_fleet
from tests.support import bb_mq, wait_until


def twin_of(fleet, folder):
    """A copy that runs only peer4, on ports of its own."""
    shutil.copytree(fleet.folder, folder, ignore=shutil.ignore_patterns("run", "logs"))
    port = free_ports(3)[0]
    addresses = (folder / "addresses.json").read_text()
    for offset, address in enumerate(fleet.deployment.addresses[3]):
        addresses = addresses.replace(f'"{address}"', f'"tcp://127.0.0.1:{port + offset}"')
    (folder / "addresses.json").write_text(addresses)
    settings = f'version = 1\n[web]\nlisten = "127.0.0.1:{port + 2}"\n[peers.peer4]\n'
    (folder / "settings.toml").write_text(settings)
    return Deployment.open(folder)


def has_endorsed(deployment):
    metrics = (deployment.peer("peer4").run / "metrics.prom").read_text()
    return re.search(r'outcome="endorsed".* [1-9]', metrics)


def test_a_folder_that_runs_twice_is_accused_and_anybody_can_check_that(tmp_path):
    receipts, done = [], threading.Event()

    def load(client):
        while not done.is_set():
            receipts.extend(post_all(client, votes(1)))

    with running_fleet(tmp_path) as fleet, ExitStack() as undo:
        wait_until_whole(fleet)
        cli(fleet.folder, "down")
        both = fleet.deployment, twin_of(fleet, tmp_path / "twin")
        undo.callback(down, both[1])
        up(both[0])
        clients = [undo.enter_context(connect(Fleet(each.folder))) for each in both]
        with stopped(fleet, "peer4-peer"):  # the clients learn the period, and neither twin signs
            receipts += [post_all(client, votes(1))[0] for client in clients]
        up(both[1])
        wait_until_whole(fleet)
        pool = undo.enter_context(ThreadPoolExecutor())
        undo.callback(done.set)
        # Without peer3, each poster needs its own peer4's endorsement, and shows it to the others.
        # They are held up at first, or they would tell the slower twin that it is rolled back.
        with stopped(fleet, "peer3-peer"):
            with frozen(fleet, "peer1-peer", "peer2-peer"):
                loads = [pool.submit(load, client) for client in clients]
                wait_until(lambda: all(map(has_endorsed, both)))
            file = wait_until(lambda: next(fleet.folder.glob("peers/*/evidence/*.json"), None))
        done.set()
        assert [each.result() for each in loads] == [None, None]
        assert "accuses peer4: conflicting endorsements." in cli(fleet.folder, "status").stdout
        check_boards(fleet, close(fleet), receipts)
    shown = bb_mq("evidence", file, "--manifest", fleet.folder / "manifest.json", cwd="/").stdout
    assert shown.startswith(
        "Proven: peer4 signed two conflicting endorsements (period 1, number 0)"
    )
