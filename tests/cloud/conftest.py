import os
import secrets
import shutil
import threading

import pytest

from tests.board.conftest import copy, dead_url, election, fork, run, serve  # noqa: F401
from tests.cloud.relay import Relay
from tests.cloud.seaweed import BUCKET, KEY_ID, SECRET, Seaweed
from tests.support import ROOT
from tests.web.conftest import browser, tab, voter  # noqa: F401


@pytest.fixture(autouse=True)
def environment(monkeypatch, dead_url):  # noqa: F811
    """Whatever a test does, and whoever runs it, no request can leave this machine."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ENDPOINT_URL", dead_url)
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", dead_url)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY_ID)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)


@pytest.fixture(scope="package")
def shared_server(tmp_path_factory):
    program = shutil.which("weed") or shutil.which(ROOT / "build/seaweedfs/bin/weed")
    if not program:
        pytest.skip("no SeaweedFS: put weed on PATH, or let .ci/run install it")
    server = Seaweed(program, tmp_path_factory.mktemp("seaweed"))
    try:
        server.start()
        yield server
    finally:
        server.kill()


@pytest.fixture
def server(shared_server, environment, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", shared_server.url)
    return shared_server


@pytest.fixture
def relay(server, monkeypatch):
    with Relay(server) as relay:
        threading.Thread(target=relay.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{relay.server_address[1]}")
        yield relay
        relay.shutdown()


@pytest.fixture
def prefix():
    return f"elections/{secrets.token_hex(4)}"


@pytest.fixture
def url(server, prefix):
    return f"s3://{BUCKET}/{prefix}"
