"""Where the reading commands find a board and a manifest, and hosts that misbehave."""

import json
import os
import re
import shutil
import subprocess
import sys
import time

import pytest

from bb_mq.board.reading.sources import FolderSource, HttpSource, Missing, open_source
from bb_mq.deployment.create import create
from bb_mq.errors import InputError, Invalid, Unavailable
from bb_mq.formats.item import Entry
from tests.board.build import files_of
from tests.board.conftest import Static

# Runs the command, and then fails if it imported a peer's dependencies.
ALONE = """
import sys
from bb_mq.cli import main
for words in %r:
    assert not main(words, standalone_mode=False), words
assert not {"zmq", "redis"} & sys.modules.keys()
"""


def test_every_command_reads_from_python_http_server_without_zeromq_or_redis(election, tmp_path):
    shutil.copytree(election.board, tmp_path / "public board")
    receipts = election.dealer.receipts(1, [Entry.of(election.periods[0][0]).encode()])
    (tmp_path / "receipt").write_text(str(receipts[0]))
    create(tmp_path / "deployment")
    shutil.copytree(election.board, tmp_path / "deployment/peers/peer1/board", dirs_exist_ok=True)
    serving = [sys.executable, "-u", "-m", "http.server", "0", "--bind", "127.0.0.1"]
    with subprocess.Popen(
        serving, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as server:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
            trust = ["--manifest", str(election.manifest_file)]
            commands = [["verify", "receipt"], ["lookup", "N"], ["audit"], ["export"]]
            commands += [["mirror", "--to", "copy"]]
            commands = [[*words, *trust, "--board", f"{url}public board/"] for words in commands]
            commands += [["lookup", "N", *trust, "--dir", "deployment"]]
            done = subprocess.run(
                [sys.executable, "-c", ALONE % commands], cwd=tmp_path, capture_output=True
            )
        finally:
            server.terminate()
    assert done.returncode == 0, done.stderr.decode()
    assert b"1 published" in done.stdout and done.stdout.count(b'"body":') == 1473
    assert files_of(tmp_path / "copy") == files_of(election.board)


def test_a_deployment_reads_the_newest_of_its_own_peers(run, election, tmp_path):
    deployment = create(tmp_path / "deployment")
    options = {"env": {"BB_MQ_DIR": str(deployment.folder)}}
    done = run("lookup", "N", manifest=None, expect=3, **options)
    assert "nothing is published yet" in done.stderr
    for peer, period in zip(deployment.peers, [1, 4, 3], strict=False):
        shutil.copytree(election.at[period], peer.board, dirs_exist_ok=True)
    assert json.loads(run("lookup", "N", "--json", **options).stdout)["period"] == 4
    # Now with the deployment's own manifest, whose peers signed none of this.
    run("lookup", "N", manifest=None, expect=1, **options)


def test_a_board_cannot_vouch_for_itself(run, election, tmp_path, monkeypatch):
    monkeypatch.delenv("BB_MQ_DIR", raising=False)
    for folder in (tmp_path, election.board):
        monkeypatch.chdir(folder)
        done = run("audit", boards=[election.board], manifest=None, expect=2)
        assert "with --manifest" in done.stderr
    run("audit", boards=["."], manifest="manifest.json")
    assert "with --board" in run("audit", expect=2).stderr


@pytest.mark.parametrize("command", ["verify", "lookup", "audit", "export", "mirror"])
def test_help_has_an_example(run, command):
    assert f"bb-mq {command} " in run(command, "--help").stdout.partition("Example:")[2]


@pytest.mark.parametrize(
    "place",
    ["no/such/folder", "ftp://h", "http://", "http://h:x", "http://[", "http://a b", "http://h/?q"],
)
def test_a_place_that_cannot_be_a_board_is_wrong_usage(place):
    with pytest.raises(InputError):
        open_source(place)


def test_a_folder_cannot_hang_or_flood_a_reader(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "long").write_bytes(bytes(101))
    source = FolderSource(tmp_path)
    for path in ("pipe", ".", "absent", "long/below"):
        with pytest.raises(Missing):
            source.read(path, 100)
    with pytest.raises(Invalid, match="limit of 100 bytes"):
        source.read("long", 100)


def answering(start, forever=b"", pause_seconds=0):
    class Handler(Static):
        def do_GET(self):
            self.wfile.write(start)
            while forever:
                self.wfile.write(forever)
                time.sleep(pause_seconds)

    return Handler


OK = b"HTTP/1.1 200 OK\r\n"
BAD_HOSTS = {
    "404": (answering(b"HTTP/1.1 404 \x1b[2J\r\n\r\n"), Missing, "HTTP 404"),
    "503": (answering(b"HTTP/1.1 503 No\r\n\r\n"), Unavailable, "HTTP 503"),
    "redirect": (answering(b"HTTP/1.1 301 M\r\nLocation: /\x1b\r\n\r\n"), Unavailable, "redirect"),
    "not HTTP": (answering(b"\x1b[2J\r\n"), Unavailable, "not sound HTTP"),
    "hangs up": (answering(b""), Unavailable, "cannot be fetched"),
    "cut short": (answering(OK + b"Content-Length: 9\r\n\r\nabc"), Unavailable, "broke"),
    "bad chunks": (
        answering(OK + b"Transfer-Encoding: chunked\r\n\r\nz\r\n"),
        Unavailable,
        "broke",
    ),
    "endless": (answering(OK + b"\r\n", bytes(65536)), Invalid, "limit of 1000 bytes"),
}


@pytest.mark.parametrize(("handler", "error", "why"), BAD_HOSTS.values(), ids=BAD_HOSTS)
def test_a_bad_answer_gives_our_own_error(serve, tmp_path, quick_retries, handler, error, why):
    with pytest.raises(error, match=why) as raised:
        HttpSource(serve(tmp_path, handler).url).read("checkpoint", 1000)
    assert "\x1b" not in str(raised.value)


@pytest.mark.parametrize("start", [OK + b"X: ", OK + b"\r\n"], ids=["headers", "body"])
def test_a_host_that_drips_is_given_up(serve, tmp_path, start):
    source = HttpSource(serve(tmp_path, answering(start, b"x", 0.01)).url, timeout_seconds=0.2)
    with pytest.raises(Unavailable, match=r"too slow|timed out"):
        source.read("checkpoint", 1000)


def test_a_connection_is_kept_and_made_anew_when_the_host_drops_it(serve, election):
    ports = []

    class Forgetful(Static):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            ports.append(self.client_address[1])
            super().do_GET()
            self.close_connection = len(ports) % 2 == 0

    source = HttpSource(serve(election.board, Forgetful).url)
    for _ in range(4):
        assert source.read("checkpoint", 10_000) == election.checkpoints[4].note
    assert ports[0] == ports[1] != ports[2] == ports[3]
