"""Clients that offer HTTP/2 with `Upgrade: h2c` are answered as if they had not."""

import json
import random
import re
import shutil
import socket
import subprocess
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from bb_mq import Receipt
from bb_mq.web import limits
from bb_mq.web.app import make_app
from bb_mq.web.copies import Copies
from bb_mq.web.posting import Posting
from tests.support import Dealer
from tests.web.serving import serving
from tests.web.test_posting import TOKENS, Poster, item

BODIES = [b"small", random.Random(1).randbytes(3_000_000), b"after a large one"]
OFFER = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
CHUNKED = b"Transfer-Encoding: chunked\r\n"
LAST = b"GET /healthz HTTP/1.1\r\nConnection: close\r\n\r\n"
VOTE = json.dumps(item()).encode()


@pytest.fixture(scope="module")
def shared_host(tmp_path_factory):
    """For each request that got through, `requests` has its port and whether it offered h2c."""
    dealer, folder = Dealer(), tmp_path_factory.mktemp("votes")
    host = SimpleNamespace(manifest=dealer.manifest, poster=Poster(dealer), requests=[])
    posting = Posting(host.poster, dealer.manifest.rules, TOKENS.get)
    app = make_app(Copies(dealer.manifest, []), posting=posting)

    async def recording(scope, receive, send):
        host.requests.append((scope["client"][1], b"http2-settings" in dict(scope["headers"])))
        await app(scope, receive, send)

    host.files = [folder / f"{number}.json" for number in range(len(BODIES))]
    for file, body in zip(host.files, BODIES, strict=True):
        file.write_text(json.dumps(item(body=body)))
    with serving(recording) as host.url:
        yield host


@pytest.fixture
def host(shared_host):
    shared_host.requests.clear()
    shared_host.poster.posted.clear()
    return shared_host


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def check_receipts(host, output, bodies):
    receipts = [Receipt.parse(json.loads(line)["receipt"]) for line in output.splitlines()]
    for receipt, body in zip(receipts, bodies, strict=True):
        receipt.verify(host.manifest)
        assert receipt.body_sha256 == sha256(body).hexdigest()
    ports, offers = zip(*host.requests, strict=True)
    assert offers[0] and len(set(ports)) < len(ports)  # it offered h2c, and kept a connection


@pytest.mark.skipif(not shutil.which("javac"), reason="no Java development kit on PATH")
def test_javas_default_client_gets_receipts(host):
    program = Path(__file__).with_name("PostVotes.java")
    output = output_of("java", program, f"{host.url}/v1/items", *host.files)
    check_receipts(host, output, [body for body in BODIES for _ in range(2)])


@pytest.mark.parametrize("framing", [[], ["-H", "Transfer-Encoding: chunked"]], ids=len)
def test_curl_with_http2_gets_receipts(host, framing):
    if not shutil.which("curl") or "HTTP2" not in output_of("curl", "--version"):
        pytest.skip("no curl with HTTP/2 on PATH")
    options = ["-sS", "--noproxy", "*", "--http2", "-H", "Authorization: Bearer kiosk", "-w", "\n"]
    words = []
    for file in host.files:
        words += ["--next", *options, *framing, "--data-binary", f"@{file}", f"{host.url}/v1/items"]
    check_receipts(host, output_of("curl", "-q", *words[1:]), BODIES)


def post(body, headers=OFFER, framing=None):
    framing = b"Content-Length: %d\r\n" % len(body) if framing is None else framing
    head = b"POST /v1/items HTTP/1.1\r\nAuthorization: Bearer kiosk\r\n"
    return head + headers + framing + b"\r\n" + body


def in_chunks(*chunks):
    return b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in (*chunks, b""))


def statuses(host, data, step=None):
    """Of all the answers on one connection, which the server must close."""
    answers, step = b"", step or len(data)
    with socket.create_connection(("127.0.0.1", urlsplit(host.url).port), timeout=30) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(ConnectionError):
            for at in range(0, len(data), step):
                link.sendall(data[at : at + step])
            while more := link.recv(65536):
                answers += more
    return [int(status) for status in re.findall(rb"HTTP/1\.1 (\d+) ", answers)]


@pytest.mark.parametrize("step", [None, 1, 7, 100])
def test_requests_on_one_connection_stay_apart_however_they_are_cut(host, step):
    requests = [
        post(VOTE),
        b"GET /manifest.json HTTP/1.1\r\n" + OFFER + b"\r\n",
        post(in_chunks(VOTE[:9], VOTE[9:]), framing=CHUNKED),
        post(VOTE, b""),
        post(VOTE, b"Connection: upgrade\r\nUPGRADE: websocket\r\nUpgrade: h2c\r\nEmpty:\r\n"),
        post(VOTE, b"Connection: close, Upgrade\r\nUpgrade: h2c\r\n"),
    ]
    assert statuses(host, b"".join(requests), step) == [200] * 6
    assert [each.body for each in host.poster.posted] == [b"ballot"] * 5


@pytest.mark.parametrize("step", [None, 1])
def test_a_body_is_never_taken_for_a_request(host, step):
    inner = post(VOTE, b"")
    unrouted = post(inner).replace(b"POST /v1/items", b"GET /nothing", 1)
    requests = post(inner) + post(in_chunks(inner), framing=CHUNKED) + unrouted + LAST
    assert statuses(host, requests, step) == [422, 422, 404, 200]
    assert (len(host.requests), host.poster.posted) == (4, [])


@pytest.mark.parametrize(
    "framing",
    [
        b"Content-Length: 5\r\n" + CHUNKED,
        CHUNKED + b"Content-Length: 5\r\n",
        b"Content-Length: 5\r\nContent-Length: 6\r\n",
        b"Content-Length: -5\r\n",
        b"Transfer-Encoding: gzip\r\n",
        b"Transfer-Encoding: chunked, identity\r\n",
    ],
)
def test_a_doubtful_length_ends_the_connection_as_it_does_with_no_offer(host, framing):
    for headers in (OFFER, b""):
        assert statuses(host, post(in_chunks(), headers, framing) + post(VOTE, b"")) == [400]
    assert host.poster.posted == []


def test_connect_opens_no_tunnel(host):
    assert statuses(host, b"CONNECT /v1/items HTTP/1.1\r\n\r\n" + post(VOTE, b"")) == [400]
    assert host.requests == []


def test_the_limits_hold_after_an_offer(host, monkeypatch):
    too_long = b"Connection: close\r\nContent-Length: %d\r\n" % (limits.MAX_REQUEST_BYTES + 1)
    assert statuses(host, post(b"", framing=too_long)) == [413]
    monkeypatch.setattr(limits, "MAX_UPLOAD_SECONDS", 0.05)
    assert statuses(host, post(VOTE, OFFER + b"Connection: close\r\n")[:-1]) == [408]
