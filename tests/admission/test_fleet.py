"""Real peers. The client checks no admission rule itself, so every refusal here is theirs."""

import csv
import json
from base64 import b64decode
from dataclasses import replace

import pytest

from bb_mq import Client, Item, Receipt, Refused
from tests.admission.support import CLERK, RULES, STRANGER, VOTERS, signed, write_rules
from tests.admission.test_relay import as_json
from tests.fleets import running_fleet
from tests.release.test_manual import blocks
from tests.support import DATA, needs_data, wait_until
from tests.web.serving import fetch


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("admission")
    with running_fleet(folder, rules=write_rules(folder, RULES)) as fleet:
        yield fleet


@pytest.fixture(scope="module")
def client(fleet):
    with Client.open(fleet.folder) as client:
        yield client


def lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_a_refusal_names_its_rule_costs_no_other_item_and_locks_nothing(fleet, client):
    manifest = fleet.manifest
    pod = client.post(Item(kind="pod", key="V-2", body=b""))
    true = signed(manifest, "V-2", kind="ballot", after=pod)
    outcomes = list(
        client.post_many(
            [
                signed(manifest, "V-1", bytes(60_000)),
                replace(true, body=true.body + b"!"),
                signed(manifest, "V-3", by=STRANGER),
                signed(manifest, "V-4", by=VOTERS["V-5"]),
                Item(kind="cancel", key="V-1", body=b""),
                signed(manifest, "V-6", bytes(70_000)),
                signed(manifest, "V-7", kind="ballot"),
                signed(manifest, "V-8", kind="ballot", after=pod),
                Item(kind="file", key="f", body=b""),
            ]
        )
    )
    assert [getattr(each, "rule", "receipt") for each in outcomes] == [
        "receipt", *["authors"] * 4, "max_bytes", "after", "after", "receipt",
    ]  # fmt: skip
    assert "breaks the rule `authors` for vote: the roll ties its author" in outcomes[3].reason
    assert client.post(true).key == "V-2"


def test_another_client_needs_the_receipt_until_the_earlier_item_is_published(fleet, client):
    pods = list(client.post_many(Item(kind="pod", key=k, body=b"") for k in ("V-10", "V-11")))
    with Client.open(fleet.folder) as other:
        with pytest.raises(Refused, match="no pod under its key"):
            other.post(ballot := signed(fleet.manifest, "V-10", kind="ballot"))
        other.post(replace(ballot, after=pods[0]))
        other.post(ballot)  # the very same entry is accepted again
        fleet.run("close")
        other.post(signed(fleet.manifest, "V-11", kind="ballot"))


def test_the_highest_counter_counts_whenever_it_came(fleet, client, tmp_path):
    manifest = fleet.manifest
    VOTERS["V-20"].save(key_file := tmp_path / "voter.key")
    post = "post", "--key", "V-20", "--author-key", key_file
    fleet.run(*post, "--counter", 7, input='{"choice": "new"}')
    ties = [signed(manifest, "V-21", body) for body in (b"a", b"b")]
    voided = [signed(manifest, "V-22"), signed(manifest, "V-22", kind="cancel", by=CLERK)]
    receipts = list(client.post_many([*ties, *voided]))
    fleet.run("close")
    assert "a higher --counter" in fleet.run(*post, input='{"choice": "old"}').stderr
    assert (
        lines(fleet.run(*post[:2], "V-21", *post[3:], input="{}", expect=1))[0]["rule"] == "authors"
    )
    fleet.run("close")

    counted = {line["key"]: line for line in lines(fleet.run("export", "--counted"))}
    assert b64decode(counted["V-20"]["payload"]) == b'{"choice": "new"}'
    assert (counted["V-20"]["author"], counted["V-20"]["counter"]) == (VOTERS["V-20"].public_key, 7)
    greater = max(zip(receipts, ties, strict=False), key=lambda pair: pair[0].body_sha256)[1]
    assert b64decode(counted["V-21"]["body"]) == greater.body
    assert "V-22" not in counted and {line["kind"] for line in counted.values()} == {"vote"}
    table = list(csv.DictReader(fleet.run("export", "--format", "csv").stdout.splitlines()))
    assert [row["counter"] for row in table if row["key"] == "V-20"] == ["7", "1"]

    found = json.loads(fleet.run("lookup", "V-20", "--json").stdout)["items"]
    assert [(each["counter"], each["counts"]) for each in found] == [(7, True), (1, False)]
    assert "counter 1: does not count" in fleet.run("lookup", "V-22").stdout
    fleet.run("mirror", "--to", tmp_path / "copy")
    assert "meets its admission rules" in fleet.run("audit", "--board", tmp_path / "copy").stdout


def test_a_peer_whose_roll_rots_refuses_nobody_and_mends_it(fleet, client):
    name = f"admission/{fleet.manifest.rules.rolls['vote'].sha256}"
    paths = [peer.board / name for peer in fleet.deployment.peers]
    sound = paths[0].read_bytes()
    for path in paths[:3]:
        with path.open("r+b") as file:
            file.write(bytes(len(sound)))
    assert isinstance(client.post(signed(fleet.manifest, "V-30")), Receipt)
    wait_until(lambda: all(path.read_bytes() == sound for path in paths))
    assert fetch(fleet.deployment.web.url, f"/{name}").body == sound
    fetch(fleet.deployment.web.url, f"/admission/{'0' * 64}").problem(404)


def test_over_http_with_a_token_the_peers_refusal_is_a_422(fleet):
    token = fleet.run("token", "new", "kiosk", "--kinds", "vote").stdout.strip()
    body = json.dumps(as_json(signed(fleet.manifest, "V-31", by=STRANGER)))
    url = fleet.deployment.web.url
    answer = fetch(url, "/v1/items", "POST", body, authorization=f"Bearer {token}")
    assert "not on the roll" in answer.problem(422) and answer.json()["rule"] == "authors"
    fetch(url, "/v1/items", "POST", body).problem(401)  # it is no relay unless it is told to be


@needs_data
def test_vvotes_own_rule_holds_on_its_own_data(tmp_path):
    (rules := tmp_path / "rules.toml").write_text(blocks("docs/admission.md", "toml")[0])
    with running_fleet(tmp_path, rules=rules) as fleet:
        done = fleet.run("post", "--from", "vvote", DATA / "vvote" / "commit.json")
        assert "600 records: 600 receipted" in done.stderr
        (line,) = lines(fleet.run("post", "--key", "no-pod", input="{}", expect=1))
        assert (line["status"], line["rule"]) == ("refused", "after")
        fleet.run("close")
        assert "pod 300, vote 300" in fleet.run("audit").stdout
