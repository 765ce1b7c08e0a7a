"""`POST /v1/items` before a poster that does as it is told. test_worker.py has the real one."""

import asyncio
import json
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bb_mq.errors import Refused, Unknown
from bb_mq.formats.item import Entry, Item
from bb_mq.formats.receipt import Receipt
from bb_mq.limits import MAX_BATCH_ITEMS, MAX_BODY_BYTES
from bb_mq.web import limits
from bb_mq.web.items import parse_items
from bb_mq.web.posting import Posting
from bb_mq.web.problems import Problem
from tests.support import wait_until
from tests.web.election import RULES
from tests.web.serving import answer_on, connect, fetch, serving_boards

TOKENS = {"kiosk": frozenset({"vote", "audit"})}
ALL = frozenset(RULES.kinds)


class Poster:
    """The key chooses the outcome."""

    def __init__(self, dealer):
        self.dealer = dealer
        self.posted = []
        self.holding = True

    async def post(self, item):
        self.posted.append(item)
        while item.key == "slow" and self.holding:
            await asyncio.sleep(0.01)
        if item.key in ("clash", "ended"):
            raise Refused(f"because: {item.key}", clash=item.key == "clash")
        if item.key == "unknown":
            raise Unknown("too few peers")
        return self.dealer.receipts(1, [Entry.of(item).encode()])[0]

    async def post_many(self, items):
        for item in items:
            try:
                yield await self.post(item)
            except (Refused, Unknown) as failure:
                yield failure


@contextmanager
def posting_host(election, **options):
    poster = Poster(election.dealer)
    posting = Posting(poster, RULES, TOKENS.get)
    with serving_boards(election.manifest, election.board, posting=posting, **options) as url:
        poster.url = url
        yield poster


@pytest.fixture(scope="module")
def shared_poster(election):
    with posting_host(election) as poster:
        yield poster


@pytest.fixture
def poster(shared_poster):
    shared_poster.posted.clear()
    return shared_poster


def item(key="A-17", kind="vote", body=b"ballot"):
    return {"kind": kind, "key": key, "body": b64encode(body).decode()}


def post(poster, body, authorization="Bearer kiosk"):
    body = json.dumps(body) if isinstance(body, dict | list) else body
    return fetch(poster.url, "/v1/items", "POST", body, authorization=authorization)


def begin(poster, **headers):
    """A request whose body is yet to be sent."""
    connection = connect(poster.url)
    connection.putrequest("POST", "/v1/items")
    for name, value in {"authorization": "Bearer kiosk", **headers}.items():
        connection.putheader(name.replace("_", "-"), value)
    connection.endheaders()
    return connection


def test_an_item_is_normalised_and_answered_with_the_line_of_post(election, poster):
    answer = post(poster, item(" Zoe\u0308\n", "VOTE"))
    line = answer.json()
    assert (answer.status, answer.headers["content-type"]) == (200, "application/json")
    assert poster.posted == [Item(kind="vote", key="Zo\u00eb", body=b"ballot")]
    assert list(line) == ["status", "key", "kind", "body_sha256", "period", "receipt"]
    receipt = Receipt.parse(line["receipt"])
    receipt.verify(election.manifest)
    assert (line["status"], line["key"]) == ("receipted", receipt.key)


def test_a_list_is_answered_item_by_item_in_order(poster):
    answer = post(poster, [item("b"), item("clash"), item("unknown"), item("a", body=b"")])
    assert answer.status == 200
    assert [(line["key"], line["status"]) for line in answer.json()] == [
        ("b", "receipted"),
        ("clash", "refused"),
        ("unknown", "unknown"),
        ("a", "receipted"),
    ]
    assert post(poster, []).json() == []
    assert b'bb_mq_web_items_total{outcome="unknown"} 0' not in fetch(poster.url, "/metrics").body


@pytest.mark.parametrize(
    ("key", "status", "outcome"),
    [("clash", 409, "refused"), ("ended", 403, "refused"), ("unknown", 503, "unknown")],
)
def test_a_single_item_without_a_receipt_is_a_problem(poster, key, status, outcome):
    answer = post(poster, item(key))
    assert answer.problem(status) == answer.json()["reason"]
    assert (answer.json()["outcome"], answer.json()["key"]) == (outcome, key)


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer other", "Basic kiosk", "Bearer \xff"])
def test_a_known_token_is_needed_before_the_body_is_read(poster, header):
    answer = answer_on(begin(poster, authorization=header, content_length="100"))
    assert answer.problem(401) and answer.headers["www-authenticate"] == "Bearer"


def test_a_token_is_limited_to_its_kinds_and_a_list_is_judged_whole(poster):
    assert "only audit, vote" in post(poster, item(kind="cancel")).problem(403)
    answer = post(poster, [item(), item(kind="cancel")])
    assert "nothing was posted" in answer.problem(403) and answer.json()["index"] == 1
    assert not poster.posted


def test_a_host_without_a_poster_key_is_read_only(host):
    assert "read-only" in fetch(host, "/v1/items", "POST", "{}").problem(403)


BAD = {
    "empty": ("", "expected"),
    "not JSON": ("kind=vote", "expected"),
    "not UTF-8": (b'{"kind":"vote","key":"\xff","body":""}', "expected"),
    "a lone surrogate": (item("\ud800"), "expected"),
    "no body": ({"kind": "vote", "key": "a"}, "body"),
    "a number for a key": (item(7), "key"),
    "a stray field": ({**item(), "period": 1}, "period"),
    "bad base64": ({**item(), "body": "a b"}, "base64"),
    "a repeated key": ('{"kind":"vote","key":"a\\"","key":"b\\\\","body":""}', "repeated"),
    "deep lists": ("[" * 200_000, "expected"),
    "a deep field": ('{"x":' + "[" * 200_000, "expected"),
    "an unknown kind": (item(kind="veto"), "unknown kind"),
    "an empty key": (item(" "), "empty"),
    "a control character": (item("a\0b"), "control"),
    "a long key": (item("k" * 1025), "1024"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_is_named_and_not_posted(poster, case):
    body, cause = BAD[case]
    assert cause in post(poster, body).problem(422)
    assert not poster.posted


def test_sizes_are_limited(poster, monkeypatch):
    declared = begin(poster, content_length=str(limits.MAX_REQUEST_BYTES + 1))
    assert str(limits.MAX_REQUEST_BYTES) in answer_on(declared).problem(413)
    assert "4096 items" in post(poster, [item()] * (MAX_BATCH_ITEMS + 1)).problem(413)
    assert "16 MiB" in post(poster, item(body=bytes(MAX_BODY_BYTES + 1))).problem(413)
    monkeypatch.setattr("bb_mq.web.items.MAX_BATCH_BYTES", 11)
    assert "bodies" in post(poster, [item("a"), item("b")]).problem(413)
    monkeypatch.setattr(limits, "MAX_REQUEST_BYTES", 99)
    chunked = begin(poster, transfer_encoding="chunked")
    chunked.send(b"64\r\n" + b" " * 100 + b"\r\n")
    assert "99 bytes" in answer_on(chunked).problem(413)
    assert not poster.posted


def test_the_largest_body_and_a_chunked_one_are_taken(poster):
    assert post(poster, item(body=bytes(MAX_BODY_BYTES))).status == 200
    text = b"\xef\xbb\xbf" + json.dumps(item()).encode()
    assert post(poster, iter([text[:9], text[9:]])).status == 200


def test_a_slow_upload_is_ended(poster, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UPLOAD_SECONDS", 0.05)
    assert "seconds" in answer_on(begin(poster, content_length="10")).problem(408)


def test_what_is_in_flight_is_limited_and_given_back(election, monkeypatch):
    monkeypatch.setattr(limits, "MAX_IN_FLIGHT_ITEMS", 2)
    monkeypatch.setattr(limits, "MAX_IN_FLIGHT_BYTES", 1000)
    with ThreadPoolExecutor() as pool, posting_host(election) as poster:
        abandoned = begin(poster, content_length="1000")
        wait_until(lambda: post(poster, item()).status == 503)
        assert "1000 bytes in flight" in post(poster, item()).problem(503)
        abandoned.close()
        wait_until(lambda: post(poster, item()).status == 200)

        slow = pool.submit(post, poster, [item("slow"), item()])
        wait_until(lambda: poster.posted[-1].key == "slow")
        assert "2 items in flight" in post(poster, item()).problem(503)
        assert b"bb_mq_web_in_flight_items 2" in fetch(poster.url, "/metrics").body
        poster.holding = False
        assert slow.result().status == post(poster, [item(), item()]).status == 200


def test_a_post_that_outlasts_the_worker_ends_as_unknown(election, monkeypatch):
    monkeypatch.setattr("bb_mq.web.server._STOP_SECONDS", 0.01)
    with ThreadPoolExecutor() as pool, posting_host(election) as poster:
        slow = pool.submit(post, poster, item("slow"))
        wait_until(lambda: poster.posted)
    assert slow.result().problem(503) and slow.result().json()["outcome"] == "unknown"


def test_a_posting_host_is_not_ready_without_enough_peers(election):
    asked = []
    with posting_host(election, count_signing=lambda: asked.append(1) or (2, 3)) as poster:
        assert "2 peers are signing" in fetch(poster.url, "/healthz").problem(503)
        assert fetch(poster.url, "/checkpoint").status == 200
    assert asked == [1]


@given(st.lists(st.text(st.sampled_from('ab"\\/ü'), min_size=1)), st.binary(), st.booleans())
def test_quotes_and_backslashes_in_keys_survive(keys, body, escaped):
    text = json.dumps([item(key, body=body) for key in keys], ensure_ascii=escaped)
    expected = [Item(kind="vote", key=key, body=body) for key in keys]
    assert parse_items(bytearray(text.encode()), RULES, ALL) == expected


@given(st.integers(0, 60), st.integers(0, 5), st.binary(max_size=8))
def test_any_bytes_give_items_or_a_problem(at, cut, noise):
    data = bytearray(json.dumps([item()]).encode())
    data[at : at + cut] = noise
    try:
        parsed = parse_items(data, RULES, ALL)
    except Problem as problem:
        assert problem.response().status_code == 422
    else:
        assert all(RULES.fault(each.key, each.kind) is None for each in parsed)
