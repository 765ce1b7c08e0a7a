import gzip
import json
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from urllib.parse import quote, urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bb_mq.board.proving.proof import KeyProof
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import open_source
from bb_mq.formats.times import Times
from bb_mq.protocol.period.schedule import Schedule
from bb_mq.supervision.suspects import Suspects
from bb_mq.web import limits, reading
from bb_mq.web.app import make_app
from bb_mq.web.copies import Copies
from tests.board.build import publish, vote, vouch
from tests.support import Dealer, wait_until
from tests.web.election import ODD_KEYS
from tests.web.serving import fetch, serving, serving_boards


def test_every_public_file_is_served_as_it_is(election, host):
    files = [path for path in election.board.rglob("[!.]*") if path.is_file()]
    assert len(files) > 15
    for file in files:
        name = str(file.relative_to(election.board))
        answer = fetch(host, f"/{name}")
        assert (answer.status, answer.body) == (200, file.read_bytes()), name
        assert answer.headers["access-control-allow-origin"] == "*"
        assert answer.headers["x-content-type-options"] == "nosniff"


@pytest.mark.parametrize(
    ("path", "content_type", "caching"),
    [
        ("/checkpoint", "text/plain; charset=utf-8", "no-cache"),
        ("/manifest.json", "application/json", "no-cache"),
        ("/v1/lookup?key=a", "application/json", "no-cache"),
        ("/checkpoints/1", "text/plain; charset=utf-8", "public, max-age=31536000, immutable"),
        ("/tile/0/000", "application/octet-stream", "public, max-age=31536000, immutable"),
        ("/tile/entries/000", "application/octet-stream", "public, max-age=31536000, immutable"),
        ("/bodies/1/0", "application/octet-stream", "public, max-age=31536000, immutable"),
    ],
)
def test_headers_are_those_of_tlog_tiles(host, path, content_type, caching):
    for method in ("GET", "HEAD"):
        headers = fetch(host, path, method).headers
        assert (headers["content-type"], headers["cache-control"]) == (content_type, caching)


def test_bundles_are_compressed_and_bodies_can_be_read_in_part(election, host):
    packed = fetch(host, "/tile/entries/000", accept_encoding="gzip, identity")
    assert packed.headers["content-encoding"] == "gzip"
    assert gzip.decompress(packed.body) == (election.board / "tile/entries/000").read_bytes()
    part = fetch(host, "/bodies/1/0", range="bytes=4-11")
    assert (part.status, part.body) == (206, (election.board / "bodies/1/0").read_bytes()[4:12])


GZIP_WANTED = ["gzip", "GZip", "x-gzip", "*", "br, gzip ; Q=0.001", "identity;q=0, *", "*;q=0,gzip"]
GZIP_UNWANTED = ["", "gzip;q=0", "GZIP; q=0.000", "*;q=0", "*, gzip;q=0", "gzip;q=0.5, identity"]


@pytest.mark.parametrize("accepted", [*GZIP_WANTED, *GZIP_UNWANTED, "notgzip", "gzip;q=nan", ";,="])
def test_a_bundle_is_compressed_only_for_those_who_want_that(election, host, accepted):
    answer = fetch(host, "/tile/entries/000", accept_encoding=accepted)
    assert answer.headers["content-encoding"] == ("gzip" if accepted in GZIP_WANTED else None)
    assert answer.headers["vary"] == "accept-encoding"
    content = gzip.decompress(answer.body) if accepted in GZIP_WANTED else answer.body
    assert content == (election.board / "tile/entries/000").read_bytes()


NOON = 1_798_804_800  # on 1 January 2027, in UTC


def _dates(url):
    answer = fetch(url, "/v1/lookup?key=a").json()
    return answer["published_by"], answer["newest_at"]


def test_times_are_served_and_date_a_lookup(tmp_path):
    dealer, one, two = Dealer(), tmp_path / "one", tmp_path / "two"
    head = publish(dealer, one, [vote("a")], at=NOON).head
    shutil.copytree(one, two)
    fresh = vouch(dealer, two, head, NOON + 600)
    with serving_boards(dealer.manifest, one) as url:
        assert _dates(url) == ("2027-01-01T12:00:00Z", "2027-01-01T12:00:00Z")
        vouch(dealer, one, head, NOON + 60)
        assert _dates(url) == ("2027-01-01T12:00:00Z", "2027-01-01T12:01:00Z")
    with serving_boards(dealer.manifest, one, two) as url:
        first, newest = fetch(url, "/times/1"), fetch(url, "/time")
        assert Times.verify(dealer.manifest, first.body).published_by == NOON
        assert newest.body == fresh.note
        assert "immutable" in first.headers["cache-control"]
        assert newest.headers["cache-control"] == "no-cache"
        for answer in (first, newest):
            assert answer.headers["content-type"] == "text/plain; charset=utf-8"
            assert answer.headers["access-control-allow-origin"] == "*"
        # The old times say nothing of a new period, which has none of its own.
        publish(dealer, one, [])
        assert _dates(url) == (None, None)
        for path in ("/time", "/times/2", "/times/3", "/times/0", "/times/01"):
            assert fetch(url, path).problem(404)
        assert fetch(url, "/times/1").body == first.body


def test_forged_times_are_not_served(tmp_path):
    dealer = Dealer()
    head = publish(dealer, tmp_path, [vote("a")], at=NOON).head
    for name in ("time", "times/1"):
        (tmp_path / name).write_bytes(Dealer(seed=1).times(head, *[NOON] * 4).note)
    with serving_boards(dealer.manifest, tmp_path) as url:
        assert fetch(url, "/time").problem(404)
        assert "no sound copy" in fetch(url, "/times/1").problem(503)
        assert _dates(url) == (None, None)


def test_the_schedule_gives_the_next_close_until_the_election_ends(host, tmp_path):
    assert fetch(host, "/v1/schedule").json() == {"next_close": None}
    dealer, before = Dealer(), time.time()
    with serving_boards(dealer.manifest, tmp_path, schedule=Schedule.parse("1h")) as url:

        def next_close():
            return datetime.fromisoformat(fetch(url, "/v1/schedule").json()["next_close"])

        first = next_close().timestamp()
        assert first % 3600 == 0 and before < first <= time.time() + 3600
        # A period that opens just short of a boundary lasts until the one after.
        publish(dealer, tmp_path, [], at=int(first) + 7199)
        assert next_close().timestamp() == first + 3 * 3600
        publish(dealer, tmp_path, [], final=True)
        answer = fetch(url, "/v1/schedule")
        assert answer.json() == {"next_close": None}
        assert answer.headers["cache-control"] == "no-cache"


def test_the_library_reads_the_board_through_the_worker(election, host):
    board = Board.open(election.manifest, open_source(host))
    assert sum(map(len, board.bundles(0))) == election.checkpoints[-1].head.size


@pytest.mark.parametrize(
    "path",
    ["/tile/0/999", "/tile/0", "/tile/../manifest.json", "/tile/%2e%2e/.lock", "/.lock", "/x/"],
)
def test_nothing_else_in_the_folder_is_served(host, path):
    answer = fetch(host, path)
    assert answer.problem(404)
    assert answer.headers["access-control-allow-origin"] == "*"


def test_a_wrong_method_is_a_problem_that_names_the_right_one(host):
    answer = fetch(host, "/v1/items")
    assert answer.problem(405) and answer.headers["allow"] == "POST"


@pytest.mark.parametrize("key", ["CANCELLED", "absent", *ODD_KEYS], ids=lambda key: key[:12])
def test_lookup_gives_the_items_and_a_proof_of_them(election, host, key):
    answer = fetch(host, f"/v1/lookup?key={quote(key, safe='')}")
    proven = KeyProof.parse(answer.body).verify(election.manifest).report()
    assert proven.items() <= answer.json().items()
    expected = {"CANCELLED": ["vote", "cancel"], "absent": []}.get(key, ["vote"])
    assert (proven["key"], [item["kind"] for item in proven["items"]]) == (key, expected)


def test_lookup_normalises_the_key(host):
    answer = fetch(host, "/v1/lookup?key=" + quote("\u00a0Zoe\u0308\n")).json()
    assert (answer["key"], len(answer["items"])) == ("Zo\u00eb", 1)


@pytest.mark.parametrize(
    "query", ["", "key=", "key=a&key=b", "key=%ff", "key=a%00b", "key=" + "x" * 1025], ids=len
)
def test_lookup_refuses_what_is_no_key(host, query):
    assert "key" in fetch(host, f"/v1/lookup?{query}").problem(422)


def test_a_key_with_too_many_items_is_left_to_the_static_files(host, monkeypatch):
    monkeypatch.setattr(reading, "MAX_LOOKUP_ITEMS", 1)
    assert "limit of 1 items" in fetch(host, "/v1/lookup?key=CANCELLED").problem(422)
    assert fetch(host, "/v1/lookup?key=AUDITED").status == 200


def test_a_crowd_of_lookups_is_told_to_come_back(host, monkeypatch):
    entered, release, prove = threading.Event(), threading.Event(), reading.prove
    monkeypatch.setattr(reading, "MAX_WAITING_LOOKUPS", 1)
    monkeypatch.setattr(reading, "prove", lambda *a: (entered.set(), release.wait(), prove(*a))[2])
    with ThreadPoolExecutor() as pool:
        first = pool.submit(fetch, host, "/v1/lookup?key=a")
        try:
            assert entered.wait(30)
            assert "busy" in fetch(host, "/v1/lookup?key=b").problem(503)
        finally:
            release.set()
    assert first.result().status == fetch(host, "/v1/lookup?key=b").status == 200


def test_the_newest_valid_copy_is_served(election, tmp_path):
    good, forged, torn = tmp_path / "good", tmp_path / "forged", tmp_path / "torn"
    shutil.copytree(election.board, good)
    shutil.copytree(election.board, torn)
    (torn / "tile/entries/001").unlink()
    publish(Dealer(seed=1), forged, [vote(str(n)) for n in range(2000)])
    folders = [tmp_path / "never-ran", forged, election.stale, torn, good]
    with serving_boards(election.manifest, *folders) as url:
        assert fetch(url, "/checkpoint").body == election.checkpoints[-1].note
        assert fetch(url, "/tile/0/000").body == (good / "tile/0/000").read_bytes()
        assert fetch(url, "/tile/entries/001").status == 200
        assert fetch(url, "/v1/lookup?key=K-00300").json()["period"] == 3
        fourth = publish(election.dealer, good, [])
        assert fetch(url, "/checkpoint").body == fourth.note
        shutil.rmtree(good)
        assert fetch(url, "/healthz").json()["published"] == 3


@pytest.mark.parametrize("name", ["bodies/1/0", "tile/0/000", "tile/entries/001", "checkpoints/1"])
def test_a_rotten_file_is_not_served_and_the_host_is_not_ready(election, tmp_path, name):
    board, suspects = shutil.copytree(election.board, tmp_path / "board"), tmp_path / "suspects"
    with serving(make_app(Copies(election.manifest, [board], {board: suspects}))) as url:
        sound = fetch(url, f"/{name}").body
        (board / name).write_bytes(sound[:-9] + bytes([sound[-9] ^ 1]) + sound[-8:])
        answer = fetch(url, f"/{name}")
        assert name in answer.problem(503) and answer.headers["cache-control"] == "no-store"
        assert "damaged" in fetch(url, "/healthz").problem(503)
        assert name in Suspects(suspects).paths()
        (board / name).write_bytes(sound)
        shutil.rmtree(suspects)
        assert (fetch(url, f"/{name}").body, fetch(url, "/healthz").status) == (sound, 200)


@pytest.mark.parametrize("name", ["bodies/1/99", "bodies/9/0", "checkpoints/9", "tile/0/000.p/7"])
def test_asking_for_a_file_that_never_was_casts_no_doubt(election, tmp_path, name):
    copies = Copies(election.manifest, [election.board], {election.board: tmp_path})
    with serving(make_app(copies)) as url:
        assert fetch(url, f"/{name}").problem(404) and fetch(url, "/healthz").status == 200


def test_an_unpublished_board_is_ready_and_a_damaged_one_is_not(election, tmp_path):
    with serving_boards(election.manifest, tmp_path) as url:
        assert fetch(url, "/healthz").json() == {
            "status": "ready",
            "published": 0,
            "read_only": True,
        }
        assert fetch(url, "/manifest.json").body == election.manifest.encode()
        assert "no period" in fetch(url, "/checkpoint").problem(404)
        assert "no period" in fetch(url, "/v1/lookup?key=a").problem(503)
        (tmp_path / "checkpoint").write_bytes(b"torn")
        for path in ("/healthz", "/checkpoint", "/tile/0/000", "/v1/lookup?key=a"):
            assert "no valid copy" in fetch(url, path).problem(503)
        assert b"bb_mq_web_served_period 0" in fetch(url, "/metrics").body


def test_metrics_of_the_local_peers_are_merged(election, tmp_path):
    files = [tmp_path / name for name in ("peer1", "torn", "silent", "peer2")]
    for file in (files[0], files[3]):
        file.write_text(
            "# HELP bb_mq_items_total Items.\n# TYPE bb_mq_items_total counter\n"
            f'bb_mq_items_total{{peer="{file.name}"}} 7\n'
            f'# TYPE bb_mq_period gauge\nbb_mq_period{{peer="{file.name}"}} 4\n'
        )
    files[1].write_text('bb_mq_period{peer="to')
    with serving_boards(election.manifest, election.board, metrics_files=files) as url:
        text = fetch(url, "/metrics").body.decode()
    families = [
        (family.name, [(sample.labels.get("peer"), sample.value) for sample in family.samples])
        for family in text_string_to_metric_families(text)
    ]
    assert families == [
        ("bb_mq_items", [("peer1", 7), ("peer2", 7)]),
        ("bb_mq_period", [("peer1", 4), ("peer2", 4)]),
        ("bb_mq_web_served_period", [(None, 3)]),
    ]


def test_openapi_describes_every_route(election, host):
    description = fetch(host, "/openapi.json").json()
    routes = make_app(Copies(election.manifest, [])).routes
    assert {
        (path.partition("{")[0], method.upper())
        for path, methods in description["paths"].items()
        for method in methods
    } == {(r.path.partition("{")[0], method) for r in routes for method in r.methods - {"HEAD"}}
    for reference in json.dumps(description).split('"$ref": "#/components/')[1:]:
        section, name = reference.partition('"')[0].split("/")
        assert name in description["components"][section]
    examples = {"Lookup": "/v1/lookup?key=a", "Health": "/healthz", "Schedule": "/v1/schedule"}
    for schema, path in examples.items():
        described = description["components"]["schemas"][schema]["properties"]
        only_after_a_handover = {"manifest"}
        assert described.keys() - only_after_a_handover == fetch(host, path).json().keys()


def _socket_to(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=30)


def test_endless_headers_are_refused(host):
    with _socket_to(host) as link:
        link.sendall(b"GET / HTTP/1.1\r\nx: " + b"x" * limits.MAX_HEAD_BYTES)
        assert link.recv(4096).startswith(b"HTTP/1.1 431 ")


@pytest.mark.parametrize(
    ("answered", "unfinished"),
    [
        (b"", b""),
        (b"", b"GET / HT"),
        (b"GET /healthz HTTP/1.1\r\n\r\n", b"GET / HT"),
        (b"POST /v1/items HTTP/1.1\r\ncontent-length: 9\r\n\r\n", b"{"),
    ],
)
def test_a_request_that_is_never_finished_is_cut_off(host, monkeypatch, answered, unfinished):
    monkeypatch.setattr(limits, "MAX_HEAD_SECONDS", 30 if answered else 0.2)
    with _socket_to(host) as link:
        if answered:
            link.sendall(answered)
            assert link.recv(4096).startswith(b"HTTP/1.1 ")
            monkeypatch.setattr(limits, "MAX_HEAD_SECONDS", 0.05)
        link.sendall(unfinished)
        wait_until(lambda: link.recv(4096) == b"")


def test_connections_are_bounded(host, monkeypatch):
    monkeypatch.setattr(limits, "MAX_OPEN_CONNECTIONS", 1)
    with _socket_to(host), _socket_to(host) as second:
        assert second.recv(4096).startswith(b"HTTP/1.1 503 ")
