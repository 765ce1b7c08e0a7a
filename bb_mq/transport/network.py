"""A peer's sockets: PUB and ROUTER that admit listed keys only, and links to each other peer.

Broadcasts go from PUB to SUB. All else for a peer, answers included, goes from the sender's
DEALER to that peer's ROUTER. Posters, operators and publishers are answered on the ROUTER.
"""

import time
from collections.abc import Callable, Iterator, Sequence, Set
from functools import partial
from typing import Any

import zmq

from bb_mq import limits
from bb_mq.errors import Error, InputError
from bb_mq.formats.directory import Access, Address
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.outbox import Caller
from bb_mq.protocol.wire.messages import Fields, Message, encode
from bb_mq.transport.backlog import bytes_on_the_wire
from bb_mq.transport.connections import Capacity, Connections, Occupancy
from bb_mq.transport.link import (
    READABLE,
    Context,
    Link,
    Socket,
    decode,
    is_readable,
    new_socket,
    read,
    send,
)
from bb_mq.transport.locator import address_to_bind, join, split
from bb_mq.transport.transit import Transit, echo_of

_PEERS, _EVERYONE = b"peers", b"everyone"
_DESCRIPTOR = int(zmq.SRCFD)
_SILENCE_SECONDS = 5.0
_SILENCE_ROUND_TRIPS = 4  # more, since TCP holds all back until a lost packet has been sent again


class Network:
    def __init__(
        self, manifest: Manifest, me: int, keys: Keys, bind: Address, addresses: Sequence[Address]
    ) -> None:
        self._context: Context = zmq.Context()
        self._keys = keys
        self.peer_by_key = {peer.link_key: index for index, peer in enumerate(manifest.peers)}
        self._admitted = {_PEERS: set(self.peer_by_key), _EVERYONE: set(self.peer_by_key)}
        self._with_reserve = set(self.peer_by_key)
        # Called when an unlisted key connects, so that a list that has just changed is read first.
        self.on_stranger: Callable[[], None] = lambda: None
        self._connections: dict[Socket, Connections] = {}
        # Without this handler, bound first, CURVE would admit any key.
        self._gate: Socket = self._context.socket(zmq.REP)
        self._gate.bind("inproc://zeromq.zap.01")
        others = {i: peer.link_key for i, peer in enumerate(manifest.peers) if i != me}
        self._subs = {
            i: Link(self._context, zmq.SUB, addresses[i].broadcasts, key, keys)
            for i, key in others.items()
        }
        self._dealers = {
            i: Transit(Link(self._context, zmq.DEALER, addresses[i].requests, key, keys))
            for i, key in others.items()
        }
        # These come last, since a crowd that is waiting may take all free descriptors for a moment.
        try:
            self._pub = self._listen_for_subscribers(bind.broadcasts)
            self._router = self._listen_for_requests(bind.requests)
        except Error:
            self.close()
            raise
        self._heard_at = dict.fromkeys(others, time.monotonic())
        self._polled = self._sockets_to_poll()

    def admit(self, access: Access, guests: Set[bytes] = frozenset()) -> None:
        """`guests` are the link keys of a predecessor's and a successor's peers."""
        listed = {each.link_key for each in (*access.posters, *access.operators)}
        self._admitted[_EVERYONE] = listed | self._admitted[_PEERS] | set(guests)
        self._with_reserve = {each.link_key for each in access.operators} | self._admitted[_PEERS]

    def occupancy(self) -> Occupancy:
        return self._connections[self._router].occupancy()

    def round_trips_seconds(self) -> list[float]:
        """To each of the other peers that answers."""
        measured = (dealer.round_trip_seconds for dealer in self._dealers.values())
        return [seconds for seconds in measured if seconds is not None]

    def receive(
        self, wait_seconds: float, wake_on: Sequence[tuple[Socket, int]] = ()
    ) -> Iterator[tuple[int | Caller, Message]]:
        """A broadcast comes with its peer's index, and all else with its caller.

        `wake_on` has other sockets and their events, which also end the wait.
        """
        polled = [*self._polled, *wake_on] if wake_on else self._polled
        ready = dict(zmq.zmq_poll(polled, max(0, int(wait_seconds * 1000 + 0.999))))
        if self._gate in ready:
            self._answer_gate()
        for dealer in self._dealers.values():
            if dealer.link.socket in ready:
                dealer.read_echoes()
        for peer, link in self._subs.items():
            if link.socket in ready:
                self._heard_at[peer] = time.monotonic()
                for message in link.messages():
                    yield peer, message
        if self._pub in ready:
            for _, subscription, _ in read(self._pub):
                self._admitted_sender(self._pub, subscription, 0)
        if self._router in ready:
            for route, frame, count in read(self._router):
                key = self._admitted_sender(self._router, frame, bytes_on_the_wire(len(frame)))
                if key and count == 2 and (request := decode(frame)) is not None:
                    if echo := echo_of(request):
                        self.reply(Caller(key, route.bytes), echo)
                    else:
                        yield Caller(key, route.bytes), request

    def broadcast(self, message: Fields) -> None:
        send(self._pub, encode(message))

    def send(self, peer: int, message: Fields) -> None:
        self._dealers[peer].send(encode(message))

    def reply(self, caller: Caller, message: Fields) -> None:
        route: Any = caller.route
        send(self._router, encode(message), route)

    def maintain(self, addresses: Sequence[Address]) -> None:
        """Rebuild the links that are stuck, have fallen silent, or whose peer has moved."""
        now = time.monotonic()
        for peer, sub in self._subs.items():
            dealer = self._dealers[peer]
            dealer.maintain()  # its first probe also claims the connection's place at that peer
            if "connected" in list(sub.changes()) or not sub.is_up:
                self._heard_at[peer] = now  # a handshake is no silence, however long it takes
            round_trip_seconds = dealer.round_trip_seconds or sub.round_trip_seconds
            limit_seconds = _SILENCE_SECONDS + _SILENCE_ROUND_TRIPS * round_trip_seconds
            silent = now > self._heard_at[peer] + limit_seconds and not is_readable(sub.socket)
            for link, endpoint in zip((dealer.link, sub), addresses[peer], strict=True):
                if silent or link.is_stuck or link.endpoint != endpoint:
                    link.rebuild(endpoint)
        self._polled = self._sockets_to_poll()

    def close(self) -> None:
        for link in self._links():
            link.close()
        for connections in self._connections.values():
            connections.close()
        self._context.destroy(linger=200)

    def _listen_for_subscribers(self, endpoint: str) -> Socket:
        """An XPUB is a PUB that shows us each subscription, and so whose each connection is."""
        socket = new_socket(self._context, zmq.XPUB, 0)
        socket.sndhwm, socket.xpub_verbose = limits.MAX_QUEUED_BROADCASTS, 1
        self._listen(
            socket, endpoint, _PEERS, Capacity.for_broadcasts, limits.MAX_SUBSCRIPTION_BYTES
        )
        return socket

    def _listen_for_requests(self, endpoint: str) -> Socket:
        socket = new_socket(self._context, zmq.ROUTER, limits.MAX_REQUEST_BYTES)
        socket.sndhwm = limits.MAX_QUEUED_REPLIES
        self._listen(socket, endpoint, _EVERYONE, Capacity.for_requests, limits.MAX_BACKLOG_BYTES)
        return socket

    def _listen(
        self,
        socket: Socket,
        endpoint: str,
        domain: bytes,
        capacity: Callable[[int], Capacity],
        backlog_bytes: int,
    ) -> None:
        socket.curve_server, socket.curve_secretkey = 1, self._keys.link_secret
        socket.zap_domain, socket.zap_enforce_domain = domain, 1
        socket.rcvhwm, socket.backlog = limits.MAX_QUEUED_REQUESTS, 1024
        host, port = split(endpoint)
        address = address_to_bind(host)
        socket.ipv6 = ":" in address
        self._connections[socket] = Connections(
            socket, port, partial(capacity, len(self.peer_by_key)), backlog_bytes
        )
        try:
            socket.bind(join(address, port))
        except zmq.ZMQError as error:
            raise InputError(f"cannot listen on {endpoint}: {error.strerror}") from None

    def _admitted_sender(self, listener: Socket, frame: zmq.Frame, size_bytes: int) -> bytes | None:
        """The sender's link key, unless there is no room for its connection."""
        try:
            key, descriptor = bytes.fromhex(str(frame.get("User-Id"))), int(frame.get(_DESCRIPTOR))
        except zmq.ZMQError:  # ZeroMQ's own note that a subscriber has left
            return None
        connections = self._connections[listener]
        has_reserve = key in self._with_reserve
        return key if connections.on_message(descriptor, key, has_reserve, size_bytes) else None

    def _answer_gate(self) -> None:
        for _ in range(limits.MAX_READ_MESSAGES):
            if not is_readable(self._gate):
                return
            version, request, domain, _, _, mechanism, *credentials = self._gate.recv_multipart()
            key = credentials[0] if mechanism == b"CURVE" and credentials else b""
            if key not in self._admitted[_EVERYONE]:
                self.on_stranger()
            code = b"200" if key in self._admitted.get(domain, ()) else b"400"
            self._gate.send_multipart([version, request, code, b"", key.hex().encode(), b""])

    def _links(self) -> list[Link]:
        return [*self._subs.values(), *(dealer.link for dealer in self._dealers.values())]

    def _sockets_to_poll(self) -> list[tuple[Any, int]]:
        sockets = self._gate, self._pub, self._router, *(link.socket for link in self._links())
        return [(socket, READABLE) for socket in sockets]
