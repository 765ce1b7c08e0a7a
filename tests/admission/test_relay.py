"""An open relay, before a poster that only records what reaches it."""

import json
from base64 import b64encode
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bb_mq import Item
from bb_mq.admission.roll import Roll
from bb_mq.formats.item import Entry
from bb_mq.web.copies import Copies
from bb_mq.web.posting import Posting
from bb_mq.web.relay import Relay
from tests.admission.support import STRANGER, VOTERS, rules_in, signed
from tests.support import Dealer
from tests.web.serving import fetch, serving_boards
from tests.web.test_posting import Poster

RATE = 3


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("relay")
    dealer = Dealer(rules=rules_in(folder))
    manifest = dealer.manifest
    host = SimpleNamespace(dealer=dealer, manifest=manifest, poster=Poster(dealer), now=0)
    rolls = {kind: Roll(pin, [folder / pin.sha256]) for kind, pin in manifest.rules.rolls.items()}
    relay = Relay(lambda: manifest, lambda _: rolls, Copies(manifest, []), RATE, lambda: host.now)
    posting = Posting(host.poster, manifest.rules, {"kiosk": frozenset({"pod"})}.get, relay)
    with serving_boards(manifest, posting=posting) as host.url:
        yield host


@pytest.fixture(autouse=True)
def a_minute_later(host):
    host.now += 60
    host.poster.posted.clear()


def as_json(item):
    fields = {"kind": item.kind, "key": item.key, "body": b64encode(item.body).decode()}
    return fields | ({"after": str(item.after)} if item.after else {})


def post(host, items, **headers):
    fields = list(map(as_json, items)) if isinstance(items, list) else as_json(items)
    return fetch(host.url, "/v1/items", "POST", json.dumps(fields), **headers)


def test_signed_items_need_no_token_and_others_do(host):
    votes = [signed(host.manifest, key) for key in ("V-1", "V-2", "V-3")]
    answer = post(host, votes[0])
    assert answer.json()["status"] == "receipted"
    assert answer.headers["access-control-allow-origin"] == "*"
    assert [line["key"] for line in post(host, votes[1:]).json()] == ["V-2", "V-3"]
    pod = Item(kind="pod", key="V-1", body=b"")
    assert "only ballot, cancel, vote" in post(host, pod).problem(401)
    assert "unknown" in post(host, votes[0], authorization="Bearer wrong").problem(401)
    assert post(host, pod, authorization="Bearer kiosk").status == 200
    assert host.poster.posted == [*votes, pod]


def test_what_breaks_a_rule_never_reaches_the_peers(host):
    manifest, true = host.manifest, signed(host.manifest, "V-1")
    (foreign,) = Dealer(seed=1).receipts(1, [Entry("V-1", "pod", bytes(32)).encode()])
    cases = [
        (replace(true, body=true.body + b"!"), "authors", "signature"),
        (replace(true, body=b"sealed"), "authors", "not a signed envelope"),
        (signed(manifest, "V-1", by=STRANGER), "authors", "not on the roll"),
        (signed(manifest, "V-1", by=VOTERS["V-2"]), "authors", "another key"),
        (signed(manifest, "V-1", bytes(70_000)), "max_bytes", "longer than 70000"),
        (signed(manifest, "V-1", kind="ballot", after=foreign), "after", "receipt"),
    ]
    for item, rule, cause in cases:
        answer = post(host, item)
        assert cause in answer.problem(422) and answer.json()["rule"] == rule
        assert answer.json()["body_sha256"] == Entry.of(item).body_sha256.hex()
    assert post(host, [signed(manifest, "V-2"), cases[0][0]]).json()["index"] == 1
    assert "64 items" in post(host, [true] * 65).problem(413)
    assert host.poster.posted == []


def test_a_receipt_in_after_is_passed_on(host):
    (pod,) = host.dealer.receipts(1, [Entry("V-1", "pod", bytes(32)).encode()])
    assert post(host, signed(host.manifest, "V-1", kind="ballot", after=pod)).status == 200
    assert [item.after for item in host.poster.posted] == [pod]


def test_null_in_after_is_no_receipt_and_hides_no_repeated_field(host):
    text = json.dumps(as_json(vote := signed(host.manifest, "V-1")) | {"after": None})
    assert fetch(host.url, "/v1/items", "POST", text).status == 200
    assert "repeated" in fetch(
        host.url, "/v1/items", "POST", text[:-1] + ', "after": null}'
    ).problem(422)
    assert host.poster.posted == [vote]


def test_an_author_is_limited_but_cannot_be_silenced_by_forgeries_or_replays(host):
    first, *later = (signed(host.manifest, "V-1", counter=n) for n in range(RATE + 1))
    forgery = replace(first, body=first.body + b"!")
    assert {post(host, forgery).status for _ in range(2 * RATE)} == {422}
    assert [post(host, first).status for _ in range(RATE + 1)] == [200] * RATE + [429]
    *allowed, limited = (post(host, each) for each in later)
    assert [each.status for each in allowed] == [200] * (RATE - 1)
    assert (limited.status, limited.headers["retry-after"]) == (429, "61")
    assert post(host, signed(host.manifest, "V-2")).status == 200
    host.now += 60
    assert post(host, later[-1]).status == 200
