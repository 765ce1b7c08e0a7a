import os
import threading
from functools import partial
from http.server import ThreadingHTTPServer

import pytest

from tests.board.conftest import Static
from tests.release.released import install_release

pytest.register_assert_rewrite("tests.release.elsewhere")


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The release's `Install`. The processes of one test run share it."""
    own = tmp_path_factory.getbasetemp()
    return install_release((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "release")


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    """An auditor's folder, whose board is also served on loopback."""
    from tests.release.elsewhere import Desk

    folder = tmp_path_factory.mktemp("desk")
    handler = partial(Static, directory=folder / "board")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.paths = []
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield Desk(folder, f"http://127.0.0.1:{server.server_port}")
        finally:
            server.shutdown()
