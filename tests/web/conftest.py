import shutil

import pytest

from tests.web.election import Election
from tests.web.serving import fetch, serving_boards

# A name for loopback that browsers do not take for a secure context.
_BROWSER_FLAGS = [
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP insecure.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture(scope="package")
def election(tmp_path_factory):
    return Election(tmp_path_factory.mktemp("election"))


@pytest.fixture(scope="package")
def host(election):
    with serving_boards(election.manifest, election.board) as url:
        yield url


@pytest.fixture(scope="package")
def saved(host, tmp_path_factory):
    """The address of the page, saved as a file."""
    file = tmp_path_factory.mktemp("saved") / "check.html"
    file.write_bytes(fetch(host, "/check.html").body)
    return file.as_uri()


@pytest.fixture(scope="module")
def browser():
    """By module, since Playwright keeps an event loop running that would upset other tests."""
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("no chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=path, args=_BROWSER_FLAGS)
        yield chromium
        chromium.close()


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_context(viewport={"width": 1000, "height": 800}).new_page()


@pytest.fixture
def voter(tab):
    from tests.web.voter import Voter

    with Voter(tab) as voter:
        yield voter
