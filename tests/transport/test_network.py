"""Real CURVE sockets on loopback: who gets in, and that no input leaves a link dead."""

import math
import sys
import time
from contextlib import ExitStack

import pytest
import zmq

from bb_mq import limits
from bb_mq.deployment.addresses import LOOPBACK, Endpoint
from bb_mq.deployment.ports import free_ports
from bb_mq.errors import InputError
from bb_mq.formats.directory import Access, Listed
from bb_mq.formats.keys import Keys
from bb_mq.protocol.wire import messages as m
from bb_mq.transport import connections
from bb_mq.transport import link as links
from bb_mq.transport import network as networks
from bb_mq.transport.backlog import bytes_read
from bb_mq.transport.link import Link, is_readable, send
from bb_mq.transport.network import Network
from tests.support import Dealer, wait_until

DEALER = Dealer(peers=2)
POSTER, STRANGER = Keys.generate(), Keys.generate()
SERVER_KEY = DEALER.keys[0].link_key


class Pair:
    """Two peers' networks, and links of a test's own to the first, all turned by one thread."""

    def __init__(self, stack):
        self._stack = stack
        self.addresses = [new_address(), new_address()]
        self.networks = [self.start(0), self.start(1)]
        stack.callback(lambda: [network.close() for network in self.networks])
        self.received = [[], []]
        self.context = zmq.Context()
        stack.callback(self.context.destroy, linger=0)
        self._numbers = iter(range(1, 1 << 30))

    def start(self, me):
        network = Network(DEALER.manifest, me, DEALER.keys[me], self.addresses[me], self.addresses)
        network.admit(Access(posters=(Listed("poster", POSTER.sign_key, POSTER.link_key),)))
        return network

    def link(self, kind, keys, server_key=SERVER_KEY):
        link = Link(self.context, kind, self.addresses[0][kind == zmq.SUB], server_key, keys)
        self._stack.callback(link.close)
        return link

    def until(self, condition):
        deadline = time.monotonic() + 60
        while not (value := condition()):
            assert time.monotonic() < deadline
            for network, received in zip(self.networks, self.received, strict=True):
                received += network.receive(0.005)
                network.maintain(self.addresses)
        return value

    def admitted(self, link):
        return self.until(lambda: list(link.changes())) == ["connected"]

    def deliver(self, send_it, to):
        """Repeat a new message until it arrives. Returns who it is said to be from."""
        message = m.Now(next(self._numbers))

        def arrived():
            send_it(message)
            return [sender for sender, each in self.received[to] if each == message]

        return self.until(arrived)[0]

    def check_all_links(self):
        for source, target in [(0, 1), (1, 0)]:
            network = self.networks[source]
            assert self.deliver(network.broadcast, target) == source
            caller = self.deliver(lambda message, n=network, t=target: n.send(t, message), target)
            assert caller.link_key == DEALER.keys[source].link_key


def new_address():
    return Endpoint(LOOPBACK, free_ports(2)[0]).with_next_port()


@pytest.fixture
def pair(monkeypatch):
    monkeypatch.setattr(links, "_REBUILD_SECONDS", 1.0)
    with ExitStack() as stack:
        pair = Pair(stack)
        pair.check_all_links()
        yield pair


def test_a_listed_poster_is_known_by_its_key_and_answered(pair):
    link = pair.link(zmq.DEALER, POSTER)
    assert pair.admitted(link)
    caller = pair.deliver(lambda message: link.send(m.encode(message)), 0)
    assert caller.link_key == POSTER.link_key
    pair.networks[0].reply(caller, m.Now(7))
    assert pair.until(lambda: list(link.messages())) == [m.Now(7)]


@pytest.mark.parametrize(
    ("kind", "keys", "admitted"),
    [
        (zmq.DEALER, STRANGER, False),
        (zmq.SUB, STRANGER, False),
        (zmq.SUB, POSTER, False),
        (zmq.SUB, DEALER.keys[1], True),
    ],
    ids=["a stranger asks", "a stranger listens", "a poster listens", "a peer listens"],
)
def test_only_listed_keys_connect_and_only_peers_subscribe(pair, kind, keys, admitted):
    link = pair.link(kind, keys)
    assert pair.admitted(link) == admitted
    if kind == zmq.DEALER:
        link.send(m.encode(m.Hello()))
    pair.until(lambda: pair.check_all_links() or is_readable(link.socket) == admitted)
    assert m.Hello() not in [message for _, message in pair.received[0]]


def test_a_revoked_key_cannot_connect_again(pair):
    pair.networks[0].admit(Access())
    assert not pair.admitted(pair.link(zmq.DEALER, POSTER))


@pytest.mark.parametrize("mechanism", ["null", "plain", "another server's key"])
def test_a_caller_without_curve_to_this_peer_is_cut_off(pair, mechanism):
    socket = pair.context.socket(zmq.DEALER)
    socket.linger = 0
    if mechanism == "plain":
        socket.plain_username, socket.plain_password = POSTER.link_key.hex().encode(), b"x"
    elif mechanism != "null":
        socket.curve_publickey, socket.curve_secretkey = POSTER.link_key, POSTER.link_secret
        socket.curve_serverkey = STRANGER.link_key
    monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    socket.connect(pair.addresses[0].requests)
    socket.send(m.encode(m.Hello()))
    pair.until(lambda: is_readable(monitor))
    pair.check_all_links()
    assert m.Hello() not in [message for _, message in pair.received[0]]
    socket.disable_monitor()


def test_an_oversize_broadcast_leaves_no_link_dead(pair, monkeypatch):
    monkeypatch.setattr(networks, "_SILENCE_SECONDS", 600)
    pair.networks[0].broadcast(m.FilePart("", 0, 0, bytes(2 * limits.MAX_BROADCAST_BYTES)))
    pair.check_all_links()
    assert not any(isinstance(message, m.FilePart) for _, message in pair.received[1])


def test_an_oversize_request_leaves_no_link_dead(pair):
    pair.networks[0].send(1, m.FilePart("", 0, 0, bytes(limits.MAX_REQUEST_BYTES + 1024)))
    pair.check_all_links()
    assert not any(isinstance(message, m.FilePart) for _, message in pair.received[1])


def test_an_oversize_reply_leaves_no_link_dead(pair):
    caller = pair.deliver(lambda message: pair.networks[1].send(0, message), 0)
    pair.networks[0].reply(caller, m.FilePart("", 0, 0, bytes(limits.MAX_REPLY_BYTES + 1024)))
    pair.until(lambda: not pair.networks[1]._dealers[0].link.is_up)
    pair.check_all_links()


def test_the_largest_batch_fits_in_a_request(pair):
    labels = b"\n".join([bytes(limits.MAX_ENTRY_BYTES - 33)] * limits.MAX_BATCH_ITEMS)
    lengths, bodies = bytes(4 * limits.MAX_BATCH_ITEMS), bytes(limits.MAX_BATCH_BYTES)
    post = m.Post(1, bytes(64), 4096, bytes(32), bytes(64), labels, lengths, bodies)
    link = pair.link(zmq.DEALER, POSTER)
    assert pair.admitted(link)
    link.send(m.encode(post))
    pair.until(lambda: any(message == post for _, message in pair.received[0]))


def test_junk_and_messages_of_many_frames_are_dropped_whole(pair):
    link, hello = pair.link(zmq.DEALER, POSTER), m.encode(m.Hello())
    assert pair.admitted(link)
    for socket in (link.socket, pair.networks[0]._pub):
        for frames in ([b""], [b"\xc1 junk"], [hello[:-1]], [hello] * 2, [hello] * 5000):
            socket.send_multipart(frames)
    pair.deliver(lambda message: link.send(m.encode(message)), 0)
    pair.check_all_links()
    assert all(isinstance(each, m.Now) for received in pair.received for _, each in received)


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a socket's bytes")


@pytest.fixture
def _little_backlog(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BACKLOG_BYTES", limits.MIB)
    monkeypatch.setattr(limits, "MAX_SUBSCRIPTION_BYTES", 10_000)
    monkeypatch.setattr(connections, "_GROWTH_BYTES", -math.inf)


def is_cut_off(link):
    return "connected" in list(link.changes()) or not link.is_up


@on_linux
@pytest.mark.usefixtures("_little_backlog")
@pytest.mark.parametrize("connected", [1, 8], ids=["one connection", "spread over several"])
def test_a_key_that_makes_zeromq_hold_too_much_is_cut_off(pair, connected):
    posters = [pair.link(zmq.DEALER, POSTER) for _ in range(connected)]
    for link in posters:
        assert pair.admitted(link)
        pair.deliver(lambda message, link=link: link.send(m.encode(message)), 0)
        link.socket.send_multipart([bytes(1000)] * (2000 // connected))
    pair.until(lambda: any(map(is_cut_off, posters)))
    pair.check_all_links()


@on_linux
@pytest.mark.usefixtures("_little_backlog")
def test_so_is_a_peer_that_does_it_by_broadcasts_or_by_subscriptions(pair):
    sub = pair.networks[1]._subs[0]
    first = sub.socket
    pair.networks[0]._pub.send_multipart([bytes(1000)] * 2000)
    pair.until(lambda: sub.socket is not first)
    link = pair.link(zmq.SUB, DEALER.keys[1])
    assert pair.admitted(link)
    for number in range(100):
        link.socket.subscribe(number.to_bytes(200))
    pair.until(lambda: is_cut_off(link))
    pair.check_all_links()


@on_linux
def test_messages_that_have_been_read_leave_no_backlog(pair):
    link, listener = pair.link(zmq.DEALER, POSTER), pair.networks[0]
    assert pair.admitted(link)
    served = listener._connections[listener._router]

    def backlogs(size_bytes):
        pair.received[0].clear()
        link.send(m.encode(message := m.FilePart("a", 0, 0, bytes(size_bytes))))
        caller = pair.until(lambda: [s for s, each in pair.received[0] if each == message])[0]
        listener.reply(caller, message)
        pair.until(lambda: list(link.messages()))
        (descriptor,) = served._posters
        there = bytes_read(descriptor) - served._delivered_bytes[descriptor]
        return there, bytes_read(link._descriptor) - link._delivered_bytes

    (handshakes,) = set(map(backlogs, [0, *range(195, 225), 100_000]))
    assert 0 < min(handshakes) <= max(handshakes) < limits.KIB


def test_nobody_waits_for_a_receiver_that_has_stalled_or_gone(pair):
    poster, subscriber = pair.link(zmq.DEALER, POSTER), pair.link(zmq.SUB, DEALER.keys[1])
    assert pair.admitted(poster)
    assert pair.admitted(subscriber)
    caller = pair.deliver(lambda message: poster.send(m.encode(message)), 0)
    network, bulk = pair.networks[0], m.FilePart("", 0, 0, bytes(16 * limits.KIB))
    for _ in range(3000):  # more than ZeroMQ's queues and the kernel's hold together
        network.broadcast(bulk)
        network.reply(caller, bulk)
        network.send(1, bulk)
    network.reply(caller._replace(route=b"gone"), bulk)
    pair.check_all_links()
    assert sum(each == bulk for sender, each in pair.received[1] if sender != 0) < 3000


def test_one_flood_does_not_hold_a_peer_in_a_read(pair):
    ends = [pair.context.socket(zmq.PAIR) for _ in range(2)]
    ends[0].bind("inproc://flood")
    ends[1].connect("inproc://flood")
    for _ in range(2 * limits.MAX_READ_MESSAGES):
        send(ends[0], m.encode(m.Hello()))
    assert len(list(links.read(ends[1]))) <= limits.MAX_READ_MESSAGES
    assert is_readable(ends[1])


@pytest.mark.parametrize("moved", [False, True])
def test_links_follow_a_peer_that_restarts_or_moves(pair, moved):
    pair.networks[1].close()
    if moved:
        pair.addresses[1] = new_address()
    pair.networks[1] = pair.start(1)
    pair.check_all_links()


def test_a_taken_port_is_named(pair):
    with pytest.raises(InputError, match=f"cannot listen on {pair.addresses[0].broadcasts}"):
        pair.start(0)
    pair.check_all_links()


def test_a_long_message_is_not_sent_again_while_it_is_on_its_way(pair):
    sender, first, second = pair.networks[1], *(m.FilePart("a", i, 0, bytes(9999)) for i in (0, 1))

    def arrived():
        pair.deliver(lambda message: sender.send(0, message), 0)
        return [each for _, each in pair.received[0] if isinstance(each, m.FilePart)]

    for message in (first, first, second, first):
        sender.send(0, message)
    assert arrived() == [first, second]
    pair.until(lambda: sender.send(0, first) or arrived().count(first) > 1)


def test_the_round_trip_is_the_time_that_an_echo_takes(pair):
    pair.networks[1].close()
    pair.networks[1] = sender = pair.start(1)
    assert sender.round_trips_seconds() == []

    def echoed():
        list(pair.networks[0].receive(0))
        time.sleep(0.05)  # the echo waits this long, at the least
        list(sender.receive(0))
        sender.maintain(pair.addresses)
        return sender.round_trips_seconds()

    assert 0.05 <= wait_until(echoed)[0] <= limits.MAX_ROUND_TRIP_SECONDS
