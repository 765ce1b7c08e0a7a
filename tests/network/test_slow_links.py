"""Four organisations and a commission, each 1.5 s of round trip from the others, with 2% loss.

Everything here waits for many round trips. So the fixture starts it all at once, and each test
judges one of the results.
"""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from tests.deployment.support import has_published, published_keys
from tests.fleet.support import certify_at_peer1_alone
from tests.network.hosts import needs_namespaces
from tests.network.sites import ADDRESSES, running_sites
from tests.support import wait_until

pytestmark = [needs_namespaces, pytest.mark.long]
ROUND_TRIP_SECONDS, LOSS_EACH_WAY = 1.5, 0.02
PATIENCE_SECONDS = 200
PATIENTLY = "--timeout", PATIENCE_SECONDS


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    with running_sites(tmp_path_factory.mktemp("slow")) as sites:
        yield sites


@pytest.fixture(scope="module")
def started(sites):
    """While the links are fast, two periods are published, and peer4 then loses all but its keys.

    In the third period, the fallback's first leader is peer1, and so is there.
    """
    commission, (first, *_, lost) = sites.commission, sites.peers
    commission.post("early", [os.urandom(20_000).hex() for _ in range(2)])
    for _ in range(2):
        commission.run("close")
    lost.run("down")
    shutil.rmtree(lost.peer.store_folder)
    shutil.rmtree(lost.peer.board)
    item = commission.host.call(certify_at_peer1_alone, commission.deployment, lost.peer.keys(), 3)
    commission.host.ip(f"route add unreachable {ADDRESSES[3]}")  # or `close` would wait for it

    sites.set_links(ROUND_TRIP_SECONDS, LOSS_EACH_WAY)
    with ThreadPoolExecutor(8) as pool:
        yield SimpleNamespace(
            uneven_item=item,
            post=pool.submit(commission.post, "far", ["yes"] * 50, *PATIENTLY),
            statuses=[pool.submit(site.status) for site in (commission, first)],
            healthz=pool.submit(wait_until, lambda: healthz(first) == 200, PATIENCE_SECONDS),
            close=pool.submit(commission.run, "close", *PATIENTLY),
            recover=pool.submit(lambda: lost.run("up") and lost.run("recover", *PATIENTLY)),
        )


def healthz(site):
    return site.host.http_status(site.deployment.web.port, "/healthz")


def test_a_poster_gets_its_receipts(started):
    assert started.post.result() == ["receipted"] * 50


def test_status_hears_from_the_peers(started):
    for status in started.statuses:
        assert [peer["state"] for peer in status.result()["peers"][:3]] == ["signing"] * 3


def test_healthz_finds_enough_peers(started):
    """All three must answer, and unlucky losses can spoil one survey. A balancer asks again."""
    assert started.healthz.result()


def test_unequal_records_are_closed_by_the_fallback(sites, started):
    assert "Period 3 is published" in started.close.result().stderr
    for site in sites.peers[:3]:
        wait_until(lambda site=site: has_published(site.peer.board, 3), PATIENCE_SECONDS)
        assert started.uneven_item.key in published_keys(site.folder)
        assert any(line.get("period") == 4 and line["view"] for line in site.log())


def test_a_peer_that_has_lost_all_recovers_and_copies_the_board(sites, started):
    lost = sites.peers[3]
    assert "peer4 is recovering" in started.recover.result().stderr
    wait_until(lambda: has_published(lost.peer.board, 1), PATIENCE_SECONDS)
    assert {"early-0", "early-1"} <= set(published_keys(lost.folder))
