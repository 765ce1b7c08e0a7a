"""The web worker as a process: alone, and in a real fleet."""

import json
import re
import socket
import subprocess
import sys
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

import pytest

from bb_mq import Receipt
from bb_mq.deployment.create import create
from tests.fleets import running_fleet
from tests.support import wait_until
from tests.web.serving import fetch


def test_without_a_poster_key_it_needs_no_secret_and_stops_cleanly(tmp_path):
    deployment = create(tmp_path / "fleet", peers=1)
    settings, web = deployment.folder / "settings.toml", deployment.web
    settings.write_text(re.sub(r"(?m)^poster_key.*", "", settings.read_text()))
    settings.write_text(settings.read_text().replace("# title = ", "title = "))
    for secret in [*deployment.folder.rglob("*.key"), deployment.folder / "access.json"]:
        secret.unlink()
    command = [sys.executable, "-m", "bb_mq_workers.web", deployment.folder]

    with socket.create_server((web.host, web.port)):
        taken = subprocess.run(command, capture_output=True, timeout=60)
    assert taken.returncode == 2
    assert "cannot listen" in json.loads(taken.stderr.splitlines()[-1])["message"]

    with subprocess.Popen(command, stderr=subprocess.PIPE) as worker:
        try:
            assert json.loads(worker.stderr.readline())["message"] == "serving"
            assert b"City council election 2027" in fetch(web.url, "/check.html").body
            assert fetch(web.url, "/healthz").json()["read_only"] is True
            assert "read-only" in fetch(web.url, "/v1/items", "POST", "{}").problem(403)
            assert fetch(web.url, "/v1/lookup?key=PRIVATE").problem(503)
        finally:
            worker.terminate()
        assert [json.loads(line)["message"] for line in worker.stderr] == ["stopped"]
    assert worker.returncode == 0


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with running_fleet(tmp_path_factory.mktemp("web")) as fleet:
        yield fleet


def test_from_a_post_to_the_voters_page(fleet, voter):
    url = fleet.deployment.web.url
    receipt = _poster(fleet, "booth")("PAGE").json()["receipt"]
    voter.open(f"{url}/#{receipt}")
    assert voter.verdict().title.startswith("Your receipt is genuine")
    closed = fleet.run("close")
    wait_until(lambda: fetch(url, "/healthz").json()["published"] >= Receipt.parse(receipt).period)
    verdict = voter.ask(receipt)
    assert verdict.name == "yourVote"
    assert re.search(r"(\w{4}-){7}\w{4}", verdict.details)[0] in closed.stdout + closed.stderr


def test_posting_lookup_and_monitoring(fleet, tmp_path):
    url, post = fleet.deployment.web.url, _poster(fleet, "kiosk")
    keys = [f"K-{number}" for number in range(64)]
    with ThreadPoolExecutor(len(keys)) as pool:
        receipts = [Receipt.parse(answer.json()["receipt"]) for answer in pool.map(post, keys)]
    for key, receipt in zip(keys, receipts, strict=True):
        receipt.verify(fleet.manifest)
        assert receipt.key == key
    batches = {str(receipt)[:80] for receipt in receipts}  # this much is the batch's signature
    assert len(batches) < len(keys)

    assert post("K-0").status == 200
    assert post("K-0", body=b"another").problem(409)
    assert post("K-0", kind="cancel").problem(403)
    lines = post(["K-1", "NEW"], body=b"another").json()
    assert [line["status"] for line in lines] == ["refused", "receipted"]

    names = [b'bb_mq_period{peer="peer%d"}' % number for number in range(1, 5)]
    wait_until(lambda: all(name in fetch(url, "/metrics").body for name in names))

    for program in ("peer1-peer", "peer1-publisher"):
        fleet.supervisor("stop", program)
    period = post("LAST").json()["period"]
    fleet.run("close")
    wait_until(lambda: fetch(url, "/healthz").json()["published"] >= period)
    answer = fetch(url, "/v1/lookup?key=LAST")
    assert [item["period"] for item in answer.json()["items"]] == [period]
    (tmp_path / "proof.json").write_bytes(answer.body)
    fleet.run("verify", tmp_path / "proof.json")

    fleet.run("token", "revoke", "kiosk")
    assert post("K-0").problem(401)
    wait_until(lambda: fetch(url, "/healthz").status == 200)
    fleet.supervisor("stop", "peer2-peer")
    wait_until(lambda: fetch(url, "/healthz").status == 503)
    assert fetch(url, "/v1/lookup?key=LAST").status == 200


def _poster(fleet, name):
    token = fleet.run("token", "new", name, "--kinds", "vote").stdout.strip()

    def post(keys, kind="vote", body=b"ballot"):
        fields = {"kind": kind, "body": b64encode(body).decode()}
        sent = [fields | {"key": k} for k in keys] if type(keys) is list else fields | {"key": keys}
        url = fleet.deployment.web.url
        return fetch(url, "/v1/items", "POST", json.dumps(sent), authorization=f"Bearer {token}")

    return post
