"""`GET /v1/body`."""

import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest

from bb_mq.limits import MAX_BODY_BYTES
from bb_mq.supervision.suspects import Suspects
from bb_mq.web import reading
from bb_mq.web.app import make_app
from bb_mq.web.copies import Copies, Copy
from tests.board.build import publish, vote
from tests.support import Dealer
from tests.web.election import ODD_KEYS
from tests.web.serving import fetch, serving, serving_boards

PAGE = vote('a"; filename="ballot.html', b"<!doctype html><script>alert(1)</script>")
PILE = [vote("pile", b"%d" % number, "file") for number in range(1100)]
LATER = [PAGE, vote("pile", b"", "cancel"), *map(vote, ODD_KEYS)]


def path_of(item):
    return "/v1/body?" + urlencode({"key": item.key, "sha256": sha256(item.body).hexdigest()})


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    dealer, root = Dealer(), tmp_path_factory.mktemp("bodies")
    publish(dealer, root / "board", PILE)
    stale = shutil.copytree(root / "board", root / "stale")
    publish(dealer, root / "board", [])
    publish(dealer, root / "board", LATER)
    with serving_boards(dealer.manifest, root / "board") as url:
        yield SimpleNamespace(url=url, manifest=dealer.manifest, folder=root / "board", stale=stale)


def test_each_body_comes_back_as_it_was_posted(board):
    for item in [*LATER, *PILE[::20]]:
        answer = fetch(board.url, path_of(item))
        assert (answer.status, answer.body) == (200, item.body), item.key
    digest = sha256(b"7").hexdigest().upper()
    assert fetch(board.url, f"/v1/body?key=%20pile%0a&sha256={digest}").body == b"7"


def test_the_largest_body_comes_whole(tmp_path):
    dealer, item = Dealer(), vote("large", random.Random(1).randbytes(MAX_BODY_BYTES))
    publish(dealer, tmp_path, [vote("before"), item, vote("next")])
    with serving_boards(dealer.manifest, tmp_path) as url:
        assert sha256(fetch(url, path_of(item)).body).digest() == sha256(item.body).digest()


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_a_body_is_a_download_and_its_key_is_in_no_header(board, method):
    headers = dict(fetch(board.url, path_of(PAGE), method).headers)
    del headers["date"]
    assert headers == {
        "content-type": "application/octet-stream",
        "content-length": str(len(PAGE.body)),
        "content-disposition": f'attachment; filename="{sha256(PAGE.body).hexdigest()}.bin"',
        "content-security-policy": "default-src 'none'; sandbox",
        "x-content-type-options": "nosniff",
        "access-control-allow-origin": "*",
        "cache-control": "public, max-age=31536000, immutable",
    }


def test_a_browser_saves_a_body_that_is_a_page(board, tab):
    with tab.expect_download() as download:
        tab.evaluate("url => { location = url }", board.url + path_of(PAGE))
    assert download.value.path().read_bytes() == PAGE.body
    assert tab.url == "about:blank"


def test_the_key_and_the_hash_must_be_of_one_published_item(board, tmp_path):
    for item in (vote("pile", PAGE.body), vote("pil", b"7"), vote("\U0010ffff", b"7")):
        assert "no item" in fetch(board.url, path_of(item)).problem(404)
    with serving_boards(board.manifest, tmp_path) as url:
        assert "no period" in fetch(url, path_of(PAGE)).problem(404)


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("sha256=" + "0" * 64, "one key"),
        ("key=a%0d%0ab&sha256=" + "0" * 64, "control character"),
        ("key=%ff&sha256=" + "0" * 64, "UTF-8"),
        ("key=a", "one sha256"),
        ("key=a&sha256=1&sha256=2", "one sha256"),
        ("key=a&sha256=", "64 hexadecimal"),
        ("key=a&sha256=" + "0" * 64 + "%0a", "64 hexadecimal"),
    ],
)
def test_a_malformed_query_is_explained(board, query, cause):
    assert cause in fetch(board.url, f"/v1/body?{query}").problem(422)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data.replace(b"<script>", b"<scripT>"),
        lambda data: b"\xff" * len(data),
        lambda data: data[:9],
    ],
)
def test_a_damaged_body_comes_from_another_copy_or_not_at_all(board, tmp_path, spoil):
    bad, suspects = shutil.copytree(board.folder, tmp_path / "bad"), tmp_path / "suspects"
    (bad / "bodies/3/0").write_bytes(spoil((bad / "bodies/3/0").read_bytes()))
    with serving(make_app(Copies(board.manifest, [bad, board.stale], {bad: suspects}))) as url:
        assert "no sound copy" in fetch(url, path_of(PAGE)).problem(503)
    assert "bodies/3/0" in Suspects(suspects).paths()
    with serving_boards(board.manifest, bad, board.folder) as url:
        assert fetch(url, path_of(PAGE)).body == PAGE.body


def test_a_crowd_of_downloads_is_told_to_come_back_and_holds_up_no_lookup(board, monkeypatch):
    entered, release, find = threading.Event(), threading.Event(), Copy.find
    monkeypatch.setattr(reading, "MAX_WAITING_DOWNLOADS", 1)
    monkeypatch.setattr(Copy, "find", lambda *a: (entered.set(), release.wait(), find(*a))[2])
    with ThreadPoolExecutor() as pool:
        first = pool.submit(fetch, board.url, path_of(PAGE))
        try:
            assert entered.wait(30)
            assert "busy" in fetch(board.url, path_of(PAGE)).problem(503)
            assert fetch(board.url, "/v1/lookup?key=a").status == 200
        finally:
            release.set()
    assert first.result().body == PAGE.body
