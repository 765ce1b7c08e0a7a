import shutil
import socket
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from bb_mq.cli import main
from tests.board.build import publish, vote, votes
from tests.support import Dealer


@pytest.fixture(scope="session")
def election(tmp_path_factory):
    """Four periods, the second empty. `at[p]` is the board as period p left it. Read-only."""
    root, dealer = tmp_path_factory.mktemp("election"), Dealer()
    periods = [
        [*votes(300), vote("Zoë/7")],
        [],
        [*votes(1168, "L"), vote("K-00017", kind="cancel"), vote("M", bytes(range(256)) * 40)],
        [vote("K-00017", b"", "file"), vote("N", kind="audit")],
    ]
    at, checkpoints = {}, {}
    for number, items in enumerate(periods, 1):
        checkpoints[number] = publish(dealer, root / "board", items)
        at[number] = shutil.copytree(root / "board", root / f"at-{number}")
    (root / "trusted.json").write_bytes(dealer.manifest.encode())
    return SimpleNamespace(
        dealer=dealer,
        manifest=dealer.manifest,
        manifest_file=root / "trusted.json",
        periods=periods,
        checkpoints=checkpoints,
        at=at,
        board=root / "board",
    )


@pytest.fixture
def copy(election, tmp_path):
    """The election's board, to spoil."""
    return shutil.copytree(election.board, tmp_path / "copy")


@pytest.fixture
def fork(election, tmp_path):
    """Validly signed, and the same as the election's board for two periods."""
    folder = shutil.copytree(election.at[2], tmp_path / "fork")
    publish(election.dealer, folder, votes(1168, "L"))
    publish(election.dealer, folder, election.periods[3])
    return folder


@pytest.fixture
def run(election):
    """Run a command in this process, trusting the election's manifest."""

    def run(*args, boards=(), expect=0, manifest=election.manifest_file, **options):
        words = [*args, *(["--manifest", manifest] if manifest else [])]
        words += [word for board in boards for word in ("--board", board)]
        done = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False, **options)
        assert done.exit_code == expect, done.output
        return done

    return run


class Static(SimpleHTTPRequestHandler):
    """`python -m http.server`, with a list of the paths that it served."""

    def log_message(self, *_):
        pass

    def do_GET(self):
        self.server.paths.append(self.path.lstrip("/"))
        super().do_GET()


@pytest.fixture
def serve():
    servers = []

    def serve(folder, handler=Static):
        server = ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder))
        server.paths, server.url = [], f"http://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *_: None  # a reader hangs up on a host that misbehaves
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        servers.append(server)
        return server

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setattr("bb_mq.board.reading.sources.FIRST_BACKOFF_SECONDS", 0.001)


@pytest.fixture
def dead_url():
    """A port of ours on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"
