"""Honest hosts pass, however they encode or limit. Not getting a file is never a failed check."""

import gzip
import json
import shutil
import socket
import ssl
import subprocess
import time
import tracemalloc
from base64 import b64encode
from contextlib import suppress
from email.utils import formatdate
from types import SimpleNamespace

import pytest

from bb_mq.board.reading import sources
from bb_mq.board.reading.sources import HttpSource
from bb_mq.errors import Invalid, Unavailable
from bb_mq.limits import MIB
from tests.board.build import files_of
from tests.board.conftest import Static

NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
CONFIG = """
daemon off; master_process off; pid nginx.pid; error_log error.log;
events {}
http {
  client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
  uwsgi_temp_path tmp; scgi_temp_path tmp;
  access_log access.log;
  limit_req_zone $uri zone=never:1m rate=1r/m;
  limit_req_zone $server_port zone=all:1m rate=20r/s;
  server {
    listen 127.0.0.1:%(port)d;
    location /zipped/ { alias zipped/; gzip_static always; }
    location /429/ { alias zipped/; gzip_static always; limit_req zone=all burst=9 nodelay;
                     limit_req_status 429; }
    location /403/ { alias zipped/; gzip_static always; limit_req zone=all burst=9 nodelay;
                     limit_req_status 403; }
    location /once/ { alias zipped/; gzip_static always; limit_req zone=never;
                      limit_req_status 429; add_header Retry-After 120 always; }
    location /moved/ { rewrite ^/moved/(.*) /zipped/$1 redirect; }
  }
}
"""
S3_DENIAL = b"<?xml version='1.0'?><Error><Code>AccessDenied</Code></Error>"


@pytest.fixture(scope="module")
def nginx(election, tmp_path_factory):
    """It has the election's files only as `.gz`."""
    if not NGINX:
        pytest.skip("nginx is not installed")
    root = tmp_path_factory.mktemp("nginx")
    for path, data in files_of(election.board).items():
        (file := root / "zipped" / f"{path}.gz").parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(gzip.compress(data))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (root / "nginx.conf").write_text(CONFIG % {"port": port})
    with subprocess.Popen([NGINX, "-p", f"{root}/", "-c", "nginx.conf", "-e", "stderr"]) as server:
        try:
            while not (root / "nginx.pid").exists():
                assert server.poll() is None
                time.sleep(0.01)
            yield SimpleNamespace(url=f"http://127.0.0.1:{port}", log=root / "access.log")
        finally:
            server.terminate()


def host(status, body=b"", headers=(), only="/", times=None):
    """Gives that answer for paths that start with `only`, always or so many times."""
    answered = []

    class Handler(Static):
        def do_GET(self):
            if not self.path.startswith(only) or len(answered) == times:
                super().do_GET()
                return
            answered.append(self.path)
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | dict(headers)).items():
                if value is not None:
                    self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    return Handler


def test_nginx_that_always_gzips_is_audited_and_mirrored(run, election, nginx, tmp_path):
    assert "Passed" in run("audit", boards=[f"{nginx.url}/zipped"]).stdout
    run("mirror", f"{nginx.url}/zipped", "--to", tmp_path / "copy")
    assert files_of(tmp_path / "copy") == files_of(election.board)


@pytest.mark.parametrize("status", [429, 403])
def test_an_audit_outlasts_the_rate_limit_of_nginx(run, nginx, status):
    assert "Passed" in run("audit", boards=[f"{nginx.url}/{status}"]).stdout
    log = nginx.log.read_text().splitlines()
    assert any(f"GET /{status}/" in line and f'" {status} ' in line for line in log)


def test_a_long_retry_after_is_named_and_kept_to(run, nginx):
    source = HttpSource(f"{nginx.url}/once")
    source.read("checkpoint", MIB)
    for path in ("checkpoint", "manifest.json"):
        with pytest.raises(Unavailable, match=r"HTTP 429.*a wait of 120 s"):
            source.read(path, MIB)
    assert "/once/manifest.json" not in nginx.log.read_text()


def test_redirects_are_followed_only_on_request(run, election, nginx, serve):
    moved = [f"{nginx.url}/moved"]
    assert "--follow-redirects" in run("lookup", "N", boards=moved, expect=3).stderr
    assert "1 item" in run("lookup", "N", "--follow-redirects", boards=moved).stdout
    for target, why in [("/checkpoint", "more than 5 redirects"), ("ftp://127.0.0.1", "no plain")]:
        url = serve(election.board, host(302, headers={"Location": target})).url
        assert why in run("audit", "--follow-redirects", boards=[url], expect=3).stderr


@pytest.mark.parametrize("as_date", [False, True], ids=["seconds", "date"])
def test_retry_after_is_waited_for(election, serve, monkeypatch, as_date):
    waits = []
    monkeypatch.setattr(sources, "time", SimpleNamespace(monotonic=lambda: 0, sleep=waits.append))
    after = {"Retry-After": formatdate(time.time() + 50, usegmt=True) if as_date else "50"}
    source = HttpSource(serve(election.board, host(503, headers=after, times=1)).url)
    assert source.read("checkpoint", MIB) == election.checkpoints[4].note
    assert len(waits) == 1 and 20 < waits[0] <= 50


PAGE = b"<!DOCTYPE html><title>Log in</title>"
NO_FILE = {
    "429": (429, b"", {"Retry-After": "soon"}, "HTTP 429: the host limits"),
    "403": (403, PAGE, {}, "HTTP 403: the host denies access, or limits"),
    "401": (401, b"", {}, "wants a login"),
    "login page": (200, PAGE, {}, "a web page"),
    "long login page": (200, b"Log in" * 60_000, {"Content-Type": "text/html"}, "a web page"),
    "cut": (200, b"\0", {"Content-Length": 99}, "the connection broke"),
    "cut, no length": (200, b"\0", {"Content-Length": None}, "may have been cut"),
    "cut gzip": (200, gzip.compress(b"\0")[:-3], {"Content-Encoding": "gzip"}, "broke"),
    "bad gzip": (200, b"plain text", {"Content-Encoding": "gzip"}, "gzip encoding is damaged"),
    "brotli": (200, b"x", {"Content-Encoding": "br"}, "encoded as 'br'"),
}


@pytest.mark.parametrize("answer", NO_FILE.values(), ids=NO_FILE)
def test_not_getting_a_file_proves_nothing(run, election, serve, quick_retries, answer):
    for path in ("/checkpoint", "/manifest.json", "/tile/1/", "/tile/entries/", "/bodies/"):
        url = serve(election.board, host(*answer[:3], only=path)).url
        error = run("audit", boards=[url], expect=3).stderr
        assert path in error and answer[3] in error


def test_a_wrong_or_missing_file_still_fails(run, election, serve):
    zipped = {"Content-Encoding": "gzip"}
    for answer in [(200, b"\0"), (200, gzip.compress(b"\0"), zipped), (404,), (403, S3_DENIAL)]:
        run("audit", boards=[serve(election.board, host(*answer, only="/bodies/")).url], expect=1)
    private = serve(election.board, host(403, S3_DENIAL)).url
    assert "not public" in run("audit", boards=[private], expect=3).stderr


def test_a_host_that_labels_every_file_as_html_passes(run, election, serve):
    class Mislabels(Static):
        def guess_type(self, _):
            return "text/html"

    assert "Passed" in run("audit", boards=[serve(election.board, Mislabels).url]).stdout


@pytest.mark.parametrize("answer", [(403, S3_DENIAL), (403, b""), (200, PAGE)], ids=range(3))
def test_a_full_tile_stands_in_for_a_withheld_one(
    run, election, copy, serve, quick_retries, answer
):
    (copy / "checkpoint").write_bytes(election.checkpoints[1].note)
    url = serve(copy, host(*answer, only=("/tile/0/001.p", "/tile/entries/001.p"))).url
    assert "1 item" in run("lookup", "Zoë/7", boards=[url]).stdout


def test_a_download_goes_on_after_a_cut_unless_the_file_changed(election, serve):
    data = (election.board / "bodies/3/0").read_bytes()

    def after(start):
        cut = host(200, start, {"Content-Length": len(data)}, times=1)
        return HttpSource(serve(election.board, cut).url).read("bodies/3/0", MIB)

    assert after(data[:5000]) == data
    with pytest.raises(Unavailable, match="the file changed"):
        after(bytes(5000))


def test_gzip_cannot_flood_or_hold_a_reader(election, serve):
    def read(body):
        url = serve(election.board, host(200, body, {"Content-Encoding": "gzip"})).url
        return HttpSource(url).read("checkpoint", 3 * MIB)

    assert read(gzip.compress(bytes(2 * MIB)) + gzip.compress(b"more")) == bytes(2 * MIB) + b"more"
    bomb = gzip.compress(bytes(32 * MIB)) * 8
    tracemalloc.start()
    try:
        with pytest.raises(Invalid, match="longer than the limit"):
            read(bomb)
        assert tracemalloc.get_traced_memory()[1] < 16 * MIB
    finally:
        tracemalloc.stop()
    empty_blocks = gzip.compress(b"")[:10] + b"\0\0\0\xff\xff" * MIB
    with pytest.raises(Unavailable, match="padding"):
        read(empty_blocks)


def test_a_proxy_is_used_only_on_request(run, election, serve, dead_url):
    logins = set()

    class Proxy(Static):
        def do_GET(self):
            logins.add(self.headers["Proxy-Authorization"])
            self.path = self.path.removeprefix(dead_url)
            super().do_GET()

    proxy = serve(election.board, Proxy).url
    run("audit", boards=[dead_url], env={"http_proxy": proxy, "HTTP_PROXY": proxy}, expect=3)
    assert not logins
    run("audit", "--proxy", proxy.replace("//", "//me:p%40ss@"), boards=[dead_url])
    assert logins == {f"Basic {b64encode(b'me:p@ss').decode()}"}
    assert "the proxy" in run("audit", "--proxy", dead_url, boards=[proxy], expect=3).stderr
    for bad in ("socks5://me:secret@127.0.0.1", "http://me:secret@127.0.0.1:99999"):
        assert "secret" not in run("audit", "--proxy", bad, boards=[proxy], expect=2).output


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_https_is_verified_directly_and_through_a_tunnel(run, election, serve, tmp_path):
    pem = tmp_path / "host.pem"
    request = "req -x509 -newkey ed25519 -nodes -subj /CN=host -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *request.split(), "-keyout", pem, "-out", pem], check=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    tunnels = []

    def secured(handler):
        class Secure(handler):
            def setup(self):
                self.request = context.wrap_socket(self.request, server_side=True)
                super().setup()

        return Secure

    class Tunnel(Static):
        def do_CONNECT(self):
            tunnels.append(self.path)
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            with suppress(OSError):
                secured(Static)(self.request, ("", 0), self.server, directory=self.directory)

    url = serve(election.board, secured(Static)).url.replace("http", "https")
    assert "certificate verify failed" in run("lookup", "N", boards=[url], expect=3).stderr
    trust = {"env": {"SSL_CERT_FILE": str(pem)}}
    run("lookup", "N", boards=[url], **trust)
    run("lookup", "N", "--proxy", serve(election.board, Tunnel).url, boards=[url], **trust)
    assert set(tunnels) == {url.removeprefix("https://")}
    leaves = secured(host(302, headers={"Location": serve(election.board).url}))
    url = serve(election.board, leaves).url.replace("http", "https")
    done = run("lookup", "N", "--follow-redirects", boards=[url], expect=3, **trust)
    assert "would leave HTTPS" in done.stderr


def test_16_post_quantum_signatures_are_accepted_and_not_sent_on(run, election, copy, tmp_path):
    lines = (f"— witness{n}.example {b64encode(bytes(5012)).decode()}\n" for n in range(16))
    note = election.checkpoints[4].note + "".join(lines).encode()
    for path in ("checkpoint", "checkpoints/4"):
        (copy / path).write_bytes(note)
    run("audit", "--since", copy / "checkpoint", boards=[copy])
    assert json.loads(run("lookup", "N", "--json", boards=[copy]).stdout)["items"]
    run("mirror", copy, "--to", tmp_path / "mirror")
    assert files_of(tmp_path / "mirror") == files_of(election.board)
