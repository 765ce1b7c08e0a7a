"""More connections than a worker has file descriptors for, and 2,000 posters that it has."""

import os
import resource
import socket
import sys
from contextlib import ExitStack, contextmanager

import pytest
import zmq

from bb_mq.deployment.access import Grant, public_key
from bb_mq.deployment.addresses import Endpoint
from bb_mq.formats.keys import Keys
from bb_mq.protocol.poster.poster import Poster
from bb_mq.protocol.wire.messages import Hello, decode_message, encode
from tests.fleet.support import (
    check_boards,
    close,
    connect,
    is_receipt_for,
    log_of,
    post_all,
    stopped,
    votes,
    wait_until_whole,
)
from tests.fleets import running_fleet
from tests.support import wait_until
from tests.web.serving import answer_on, fetch
from tests.web.serving import connect as connect_http

LIMIT, CROWD, POSTERS = 400, 500, 2000
_, HARD_LIMIT = resource.getrlimit(resource.RLIMIT_NOFILE)
pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits another process"),
    pytest.mark.skipif(HARD_LIMIT < 3 * POSTERS, reason="the hard limit on open files is too low"),
]


@contextmanager
def soft_limit(descriptors, pid=0):
    before = resource.prlimit(pid, resource.RLIMIT_NOFILE, (descriptors, HARD_LIMIT))
    try:
        yield
    finally:
        if not pid or os.path.exists(f"/proc/{pid}"):
            resource.prlimit(pid, resource.RLIMIT_NOFILE, before)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with running_fleet(tmp_path_factory.mktemp("crowds")) as fleet, soft_limit(HARD_LIMIT):
        yield fleet


def new_posters(fleet, count):
    keys = [Keys.generate() for _ in range(count)]
    with fleet.deployment.access_file.changing() as grants:
        for each in keys:
            name = f"booth-{each.link_key.hex()[:12]}"
            grants.add("poster", name, Grant(public_key(each), frozenset(["vote"])))
    return keys


@contextmanager
def connections(fleet, keys):
    """One to the first peer for each of these keys. A `Client` each would take 20 descriptors."""
    context, sockets = zmq.Context(), []
    context.max_sockets = len(keys) + 1
    try:
        for each in keys:
            sockets.append(dealer := context.socket(zmq.DEALER))
            dealer.curve_serverkey = fleet.manifest.peers[0].link_key
            dealer.curve_publickey, dealer.curve_secretkey = each.link_key, each.link_secret
            dealer.reconnect_ivl = 2000
            dealer.connect(fleet.deployment.addresses[0].requests)
        yield sockets
    finally:
        context.destroy(linger=0)


@contextmanager
def silent_strangers(*endpoints):
    with ExitStack() as stack:
        for endpoint in endpoints:
            for _ in range(CROWD):
                stack.enter_context(socket.create_connection(endpoint, timeout=60))
        yield


def metric(fleet, name):
    lines = (fleet.deployment.peers[0].run / "metrics.prom").read_text().splitlines()
    return next((float(line.split()[1]) for line in lines if line.startswith(f"{name}{{")), None)


def has_warned(fleet, program):
    return any("turning connections away" in line["message"] for line in log_of(fleet, program))


@pytest.mark.long
def test_a_full_peer_turns_newcomers_away_and_serves_the_rest(fleet):
    wait_until_whole(fleet)
    pid, ports = fleet.pid("peer1-peer"), map(Endpoint.parse, fleet.deployment.addresses[0])
    # With the fourth peer away, nothing is receipted or published without the first.
    with stopped(fleet, "peer4-peer"), soft_limit(LIMIT, pid), connect(fleet, 30) as client:
        receipts = post_all(client, votes(1))
        with connections(fleet, new_posters(fleet, CROWD)) as crowd, silent_strangers(*ports):
            for poster in crowd:
                poster.send(encode(Hello()))
            wait_until(
                lambda: fleet.pid("peer1-peer") != pid or metric(fleet, "bb_mq_turning_away")
            )
            assert fleet.pid("peer1-peer") == pid
            wait_until(lambda: metric(fleet, "bb_mq_poster_connections") == 180)
            assert metric(fleet, "bb_mq_poster_connections_limit") == 180
            receipts += post_all(client, votes(10))

            fleet.supervisor("restart", "peer2-peer")
            receipts += post_all(client, votes(10))
            period = close(fleet)
            note = "peer1 turns new connections away. Posters have 180"
            wait_until(lambda: note in fleet.run("status").stdout)
            assert has_warned(fleet, "peer1-peer")
        with connect(fleet) as newcomer:
            post_all(newcomer, votes(1))
        assert fleet.pid("peer1-peer") == pid
    check_boards(fleet, period, receipts)


def test_one_poster_cannot_keep_the_places_from_the_others(fleet):
    pid = fleet.pid("peer1-peer")
    wait_until(lambda: metric(fleet, "bb_mq_poster_connections") != 180)
    with (
        stopped(fleet, "peer4-peer"),
        soft_limit(LIMIT, pid),
        connections(fleet, new_posters(fleet, 1) * CROWD) as crowd,
    ):
        for poster in crowd:
            poster.send(encode(Hello()))
        wait_until(lambda: metric(fleet, "bb_mq_poster_connections") == 180, 30)
        with connect(fleet, 30) as newcomer:
            post_all(newcomer, votes(1))
        assert fleet.pid("peer1-peer") == pid


def test_a_full_web_worker_turns_newcomers_away_and_serves_the_rest(fleet):
    web, period = fleet.deployment.web, close(fleet)
    wait_until(lambda: fetch(web.url, f"/checkpoints/{period}").status == 200)
    early = connect_http(web.url)
    early.request("GET", "/manifest.json")
    early.getresponse().read()
    with soft_limit(LIMIT, fleet.pid("web")), silent_strangers((web.host, web.port)):
        with socket.create_connection((web.host, web.port), timeout=60) as late:
            greeting = late.recv(4096)
        early.request("GET", f"/checkpoints/{period}")
        assert answer_on(early).status == 200
        assert greeting.startswith(b"HTTP/1.1 503 ")
    wait_until(lambda: has_warned(fleet, "web"))


@pytest.mark.long
def test_two_thousand_connected_posters_each_get_a_receipt(tmp_path):
    with ExitStack() as stack:
        with soft_limit(1024):  # as in a login shell
            fleet = stack.enter_context(running_fleet(tmp_path, peers=1))
        stack.enter_context(soft_limit(HARD_LIMIT))
        keys, items = new_posters(fleet, POSTERS), votes(POSTERS)
        crowd = stack.enter_context(connections(fleet, keys))
        outcomes = post_at_once(fleet.manifest, crowd, keys, items)
        assert all(map(is_receipt_for, outcomes, items, strict=True))
        wait_until(lambda: metric(fleet, "bb_mq_poster_connections") >= POSTERS)
        assert not metric(fleet, "bb_mq_turning_away")


def post_at_once(manifest, dealers, keys, items):
    """In each round all posters send, and then all read. Their clock counts the rounds."""
    posters = [Poster(manifest, each, os.urandom(32)) for each in keys]
    submissions = [each.submit([item], 0, 30) for each, item in zip(posters, items, strict=True)]
    waiting, now = dict(zip(posters, dealers, strict=True)), 0
    while waiting:
        for poster, dealer in list(waiting.items()):
            output = poster.turn(now)
            if output.finished:
                del waiting[poster]
            for _, request in output.sends or [(0, Hello())]:
                dealer.send(encode(request))
        for poster, dealer in waiting.items():
            assert dealer.poll(120_000)
            while dealer.poll(0):
                poster.on_reply(0, decode_message(dealer.recv()), now)
        now += 0.1
    return [submission.outcomes[0] for submission in submissions]
