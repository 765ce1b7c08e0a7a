"""Operating one fleet of four peers while it runs. Each test leaves all four signing."""

import itertools
import json
import re
import shutil
import threading
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from bb_mq import Client, Receipt
from bb_mq.protocol.wire.messages import Accuse, Share
from bb_mq.transport.switchboard import Switchboard
from tests.deployment.support import (
    MANUAL,
    cli,
    edit_settings,
    published_keys,
    status,
    vote,
    wait_until_all_sign,
    wait_until_published,
)
from tests.fleets import running_fleet
from tests.support import ROOT, signed_as, wait_until

urlopen = build_opener(ProxyHandler({})).open


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with running_fleet(tmp_path_factory.mktemp("running")) as fleet:
        yield fleet


def close(fleet):
    period = max(peer["period"] for peer in status(fleet.folder)["peers"])
    cli(fleet.folder, "close")
    wait_until_published(fleet.folder, period)


def test_status_shows_each_peer_and_what_the_board_can_take(fleet):
    report = fleet.status()
    assert (report["web"], report["spare"]) == (fleet.deployment.web.url, 1)
    for peer in report["peers"]:
        assert (peer["up"], peer["period"], peer["published"], peer["lag"]) == (True, 1, 0, 0)
        assert Path(peer["board"]).is_dir()
        assert any(Path(peer["store"]).iterdir())
        assert peer["pids"] == {
            job: fleet.pid(f"{peer['name']}-{job}") for job in ("peer", "publisher", "store")
        }
    assert "the board can take 1 more failure." in cli(fleet.folder, "status").stdout


def test_a_token_works_until_it_is_limited_or_revoked(fleet):
    bearer = cli(fleet.folder, "token", "new", "kiosk", "--kinds", "vote").stdout.strip()

    def post():
        item = json.dumps({"kind": "vote", "key": "by-token", "body": ""}).encode()
        headers = {"Authorization": f"Bearer {bearer}"}
        try:
            with urlopen(Request(f"{fleet.deployment.web.url}/v1/items", item, headers)) as answer:
                return json.load(answer)["status"]
        except HTTPError as error:
            return error.code

    assert post() == "receipted"
    cli(fleet.folder, "token", "limit", "kiosk", "--kinds", "cancel")
    assert post() == 403
    cli(fleet.folder, "token", "revoke", "kiosk")
    assert post() == 401
    assert not any(bearer in log.read_text() for log in fleet.deployment.logs.iterdir())


def test_a_rolling_restart_fails_no_post_and_takes_up_new_settings(fleet):
    before, done = status(fleet.folder), threading.Event()

    def post_until_done():
        keys = []
        with Client.open(fleet.folder) as client:
            while not done.wait(0.02):
                items = [vote(f"rolling-{len(keys) + i}") for i in range(5)]
                outcomes = list(client.post_many(items))
                assert all(isinstance(outcome, Receipt) for outcome in outcomes), outcomes
                keys += [item.key for item in items]
        return keys

    edit_settings(fleet.folder, "# store_memory_budget_mib = 2048", "store_memory_budget_mib = 512")
    with ThreadPoolExecutor(1) as pool:
        posting = pool.submit(post_until_done)
        try:
            fleet.run("restart")
        finally:
            done.set()
        keys = posting.result()
    after = status(fleet.folder)
    assert (after["spare"], after["web_pid"]) == (1, before["web_pid"])
    for old, new in zip(before["peers"], after["peers"], strict=True):
        assert not set(old["pids"].values()) & set(new["pids"].values())
    close(fleet)
    assert keys
    assert set(keys) <= set(published_keys(fleet.folder))
    metrics = fleet.deployment.peers[0].run / "metrics.prom"
    budget = re.search(r"^bb_mq_store_memory_budget_bytes\S* (\S+)", metrics.read_text(), re.M)
    assert float(budget[1]) == 512 << 20


def test_the_alerts_and_the_manual_name_only_metrics_that_are_served(fleet):
    with urlopen(f"{fleet.deployment.web.url}/metrics") as answer:
        served = answer.read().decode()
    named = set(re.findall(r"bb_mq_\w+", (ROOT / "deploy" / "alerts.yml").read_text() + MANUAL))
    named.remove("bb_mq_upload_failing")  # needs a bucket, and so tests/cloud looks for it
    named = {name for name in named if not name.startswith("bb_mq_validat")}  # tests/validation
    assert len(named) > 10
    for name, peer in itertools.product(named, fleet.deployment.peers):
        assert re.search(f'^{name}(_count)?{{.*peer="{peer.name}"', served, re.M), name


def test_a_rolled_back_peer_is_shown_and_spared_until_it_has_recovered(fleet, tmp_path):
    assert "has not lost its store" in cli(fleet.folder, "recover", "peer2", expect=1).stderr
    assert "no peer that answers has lost" in cli(fleet.folder, "recover", expect=2).stderr
    store = fleet.deployment.peer("peer2").store_folder
    with Client.open(fleet.folder) as client:
        client.post(vote("before-the-backup"))
        fleet.supervisor("stop", "peer2-store")
        backup = shutil.copytree(store, tmp_path / "backup")
        fleet.supervisor("start", "peer2-store")
        wait_until_all_sign(fleet.folder)
        fleet.supervisor("stop", "peer4-peer")  # so that the receipt needs peer2's signature
        client.post(vote("after-the-backup"))
    cli(fleet.folder, "down")
    shutil.rmtree(store)
    shutil.copytree(backup, store)

    assert "peer2 has a store that was rolled back" in cli(fleet.folder, "up").stderr
    shown = cli(fleet.folder, "status").stdout
    assert "`bb-mq recover peer2`" in shown
    assert "the board can take no more failures." in shown
    peer1 = fleet.pid("peer1-peer")
    refusal = cli(fleet.folder, "restart", "peer1", "--timeout", 0.1, expect=3).stderr
    assert "would stop the board" in refusal
    assert fleet.pid("peer1-peer") == peer1

    period = int(re.search(r"until period (\d+)", cli(fleet.folder, "recover").stderr)[1])
    while status(fleet.folder)["peers"][0]["period"] <= period:
        assert status(fleet.folder)["peers"][1]["state"] == "recovering"
        cli(fleet.folder, "close")
    wait_until_all_sign(fleet.folder)
    assert {"before-the-backup", "after-the-backup"} <= set(published_keys(fleet.folder))


def test_workers_log_json_that_holds_no_secret_and_no_body(fleet):
    body = b"a body that must stay out of every log"
    with Client.open(fleet.folder) as client:
        list(client.post_many([vote("logged", body), vote("logged", body + b" and clashes")]))
    close(fleet)
    secrets = [body]
    for path in fleet.folder.rglob("*.key"):
        fields = json.loads(path.read_text())
        secrets += [bytes.fromhex(value) for name, value in fields.items() if name != "version"]
    forms = [form for s in secrets for form in (s, s.hex().encode(), b64encode(s))]
    for log in fleet.deployment.logs.iterdir():
        assert not any(form in log.read_bytes() for form in forms), log
        if not log.stem.endswith(("store", "supervisord")):
            lines = [json.loads(line) for line in log.read_text().splitlines()]
            assert lines
            assert all({"time", "level", "program", "message"} <= line.keys() for line in lines)


def test_status_shows_a_peer_that_signed_a_bad_share(fleet):
    liar, manifest = fleet.deployment.peer("peer3"), fleet.manifest
    share = Share(1, 1, bytes(32), liar.keys().share(b"something else"))
    accusation = Accuse(signed_as(manifest, liar.index, liar.keys(), share))
    poster = fleet.deployment.poster_keys()
    with Switchboard(manifest, fleet.deployment.addresses, poster) as switchboard:
        wait_until(lambda: all(switchboard.statuses(2)))
        switchboard.tell(accusation)
        wait_until(lambda: "peer1 accuses peer3: bad share." in status(fleet.folder)["notes"])
    assert (fleet.deployment.peer("peer1").evidence / "peer3-bad-share.json").exists()


def test_periods_close_on_a_schedule(tmp_path):
    with running_fleet(tmp_path, period="2s") as fleet:
        with Client.open(fleet.folder) as client:
            period = client.post(vote("scheduled")).period
        wait_until_published(fleet.folder, period + 1)
        assert published_keys(fleet.folder) == ["scheduled"]
