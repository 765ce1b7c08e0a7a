"""Wrong settings, and stores that misbehave. None of this needs SeaweedFS."""

import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler

import pytest

from bb_mq.board.reading.bucket import Bucket, parse_url
from bb_mq.deployment import Deployment
from bb_mq.deployment.create import create
from bb_mq.errors import InputError, Unavailable
from bb_mq.supervision.supervisord import Supervisord
from tests.deployment.support import cli
from tests.support import bb_mq

URL = "s3://boards/2027"


@pytest.mark.parametrize(
    ("url", "parts"),
    [
        ("s3://a.b-c", ("a.b-c", "")),
        ("s3://abc/", ("abc", "")),
        ("s3://abc/D/.e/", ("abc", "D/.e")),
    ],
)
def test_a_url_names_a_bucket_and_a_prefix(url, parts):
    assert parse_url(url) == parts


@pytest.mark.parametrize(
    "url",
    [
        *("s3://", "s3://ab", "s3://Boards", "s3://abc//d", "s3://abc/../d", "s3://abc/d?e"),
        *("s3://abc/d\n", "s3://abc/é", "s3://key:hunter2@abc/d", "gs://abc/d", "s3:/abc/d"),
    ],
)
def test_a_wrong_url_is_refused_and_not_repeated(run, election, url):
    error = run("mirror", election.board, "--to", url, expect=2).stderr
    assert "s3://bucket/prefix" in error and "hunter2" not in error


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("AWS_ACCESS_KEY_ID", None, "needs credentials: set AWS_ACCESS_KEY_ID, or AWS_SKIP_SIG"),
        ("AWS_SECRET_ACCESS_KEY", "", "needs credentials: set AWS_SECRET_ACCESS_KEY"),
        ("AWS_ACCESS_KEY_ID", "key\r", "AWS_ACCESS_KEY_ID holds a space, a line end"),
        ("AWS_SESSION_TOKEN", "é", "AWS_SESSION_TOKEN holds"),
        ("AWS_REGION", "eu west", "AWS_REGION must be"),
        ("AWS_ENDPOINT_URL", "127.0.0.1:1", "AWS_ENDPOINT_URL must be"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:99999", "AWS_ENDPOINT_URL must be"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.256", "AWS_ENDPOINT_URL must be"),
        ("AWS_ENDPOINT_URL", "http://[::1::]", "AWS_ENDPOINT_URL must be"),
        ("AWS_ENDPOINT_URL", "", "AWS_ENDPOINT_URL must be"),
        ("AWS_UNSIGNED_PAYLOAD", "perhaps", "an AWS_. variable is wrong.*perhaps"),
    ],
)
def test_a_wrong_variable_is_named_before_anything_is_sent(monkeypatch, name, value, words):
    monkeypatch.delenv(name) if value is None else monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=words):
        Bucket(URL)


def test_without_obstore_only_buckets_are_refused(election):
    program = "import sys; sys.modules['obstore'] = None; from bb_mq.cli import main; main()"
    audit = [sys.executable, "-c", program, "audit", "--manifest", election.manifest_file]
    subprocess.run([*audit, "--board", election.board], check=True, capture_output=True)
    done = subprocess.run([*audit, "--board", URL], capture_output=True, text=True)
    assert done.returncode == 2 and "bb-mq with the extra `cloud`" in done.stderr


def test_a_deployment_with_a_wrong_url_or_no_credentials_starts_nothing(tmp_path, monkeypatch):
    folder = create(tmp_path / "fleet", peers=1).folder
    settings = folder / "settings.toml"
    text = settings.read_text().replace("# publish_to", "publish_to")
    settings.write_text(text.replace("s3://bucket/prefix", "bucket/prefix"))
    with pytest.raises(InputError, match=r"'peers\.peer1\.publish_to' is wrong"):
        Deployment.open(folder)
    settings.write_text(text)
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    error = cli(folder, "up", expect=2).stderr
    assert "publish_to': s3://bucket/prefix needs credentials: set AWS_SECRET_ACCESS_KEY\n" in error
    assert not Supervisord(folder).anything_runs()


def test_a_store_that_is_down_is_passed_over(run, election):
    down = f"{URL}/checkpoint: cannot be fetched: the store refuses connections"
    assert down in run("lookup", "M", boards=[URL], expect=3).stderr
    assert down in run("lookup", "M", boards=[URL, election.board]).stderr


@pytest.fixture
def stalling(serve, election, monkeypatch):
    """A store that has the election's board, and stops in the middle of each body file."""
    ended = threading.Event()

    class Stalling(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def end_headers(self):
            self.send_header("ETag", '"1"')
            super().end_headers()

        def do_GET(self):
            self.path = self.path.removeprefix("/boards/2027")
            super().do_GET()

        def copyfile(self, source, output):
            if "bodies" in self.path:
                output.write(source.read(10))
                ended.wait()
            super().copyfile(source, output)

    monkeypatch.setenv("AWS_ENDPOINT_URL", serve(election.board, Stalling).url)
    yield
    ended.set()


def test_a_store_that_stalls_is_left_for_another_source(stalling, election, run):
    with pytest.raises(Unavailable, match="too slow"):
        list(Bucket(URL).stream("bodies/1/0", lambda: 0.2))
    # A process of its own, which must end cleanly with that request still under way.
    boards = ["--board", URL, "--board", election.board]
    done = bb_mq("export", "--manifest", election.manifest_file, *boards)
    assert "too slow" in done.stderr
    assert done.stdout == run("export", boards=[election.board]).stdout


@pytest.mark.parametrize(
    ("status", "body", "words"),
    [
        (403, b"<Error><Code>ExpiredToken</Code><Token-0>hunter2</Token-0>", "ExpiredToken"),
        (502, b"\x1b[2J hunter2", "HTTP 502"),
        (301, b"hunter2", "AWS_REGION may be wrong"),
    ],
)
def test_a_stores_own_words_are_not_repeated(serve, tmp_path, monkeypatch, status, body, words):
    class Refusing(SimpleHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body)

    monkeypatch.setenv("AWS_ENDPOINT_URL", serve(tmp_path, Refusing).url)
    with pytest.raises(Unavailable, match=words) as caught:
        Bucket(URL).read("checkpoint", 100)
    assert "hunter2" not in str(caught.value)
