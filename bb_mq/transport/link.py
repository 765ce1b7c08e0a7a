"""A connection to one peer, which is rebuilt whenever ZeroMQ will not bring it back by itself."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal

import zmq
from zmq.utils.monitor import parse_monitor_message

from bb_mq import limits
from bb_mq.errors import Invalid
from bb_mq.formats.keys import Keys
from bb_mq.protocol.wire.messages import Message, decode_message
from bb_mq.transport.backlog import bytes_on_the_wire, bytes_read
from bb_mq.transport.locator import locator_of

Socket = zmq.Socket[bytes]
Context = zmq.Context[Any]
Change = Literal["connected", "denied"]

# Plain integers: arithmetic on pyzmq's enums costs more than the calls themselves.
_NOW, _NOW_AND_MORE, READABLE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.POLLIN)
_WATCHED = (
    zmq.EVENT_CLOSED  # an attempt to connect has failed
    | zmq.EVENT_CONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_DISCONNECTED
)
_REBUILD_SECONDS = 3.0
_HANDSHAKE_SECONDS = 30  # it takes about four round trips, once TCP has connected
_UNACKNOWLEDGED_MS = 20_000  # enough to send a lost packet twice more over a slow link
_BRIEF_SECONDS = 1.0
_BRIEF_RETRIES = 2


def new_socket(context: Context, kind: int, max_frame_bytes: int) -> Socket:
    socket: Socket = context.socket(kind)
    socket.linger = 0
    socket.maxmsgsize = max(max_frame_bytes, limits.KIB) + 64  # the handshake; CURVE's overhead
    socket.handshake_ivl = _HANDSHAKE_SECONDS * 1000
    # Not ZeroMQ's own heartbeats, which can abort the process when a queue is full.
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 2
    socket.tcp_maxrt = _UNACKNOWLEDGED_MS
    return socket


def new_monitor(socket: Socket, events: int) -> Socket:
    """A socket that reports the events of `socket`.

    Its queue has no bound, because ZeroMQ's I/O thread would block on a full one.
    """
    address = f"inproc://{id(socket)}-{time.monotonic_ns()}"
    socket.monitor(address, events)
    monitor: Socket = socket.context.socket(zmq.PAIR)
    monitor.rcvhwm = 0
    monitor.connect(address)
    return monitor


def is_readable(socket: Socket) -> bool:
    return bool(zmq.zmq_poll([(socket, READABLE)], 0))


def send(socket: Socket, data: bytes, route: bytes | None = None) -> bool:
    """Drop what cannot go at once, and return False. The protocol repeats whatever matters."""
    try:
        if route is not None:
            socket.send(route, _NOW_AND_MORE)
        socket.send(data, _NOW, copy=len(data) < zmq.COPY_THRESHOLD)
    except zmq.Again:
        return False
    return True


def read(socket: Socket) -> Iterator[tuple[zmq.Frame, zmq.Frame, int]]:
    """A bounded share of the messages that wait: the first frame, the last, and how many."""
    deadline = time.monotonic() + limits.MAX_READ_SECONDS
    for taken in range(limits.MAX_READ_MESSAGES):
        if taken and (time.monotonic() > deadline or not is_readable(socket)):
            return
        try:
            first = last = socket.recv(_NOW, copy=False)
        except zmq.Again:
            return
        count = 1
        while last.more:
            last, count = socket.recv(_NOW, copy=False), count + 1
        yield first, last, count


def decode(frame: zmq.Frame) -> Message | None:
    try:
        return decode_message(frame.buffer)
    except Invalid:
        return None


class Link:
    """A DEALER or a SUB. `socket` and `monitor` are new objects after each `rebuild`.

    Its owner reads `changes` when the monitor has news, and rebuilds it whenever it `is_stuck`.
    """

    def __init__(
        self, context: Context, kind: int, endpoint: str, server: bytes, keys: Keys
    ) -> None:
        self._context, self._kind, self._server, self._keys = context, kind, server, keys
        self._tried_at = self._connect_seconds = 0.0
        self._brief_connections = 0  # in a row
        self._descriptor: int | None = None  # of the TCP connection
        self._delivered_bytes = 0  # by that connection
        self.endpoint, self.locator = endpoint, locator_of(endpoint)
        if self.locator.is_name:
            self.locator.search()
        self.socket, self.monitor = self._new_sockets()
        self._dial(self.locator.found)

    @property
    def is_stuck(self) -> bool:
        """Whether to rebuild the link.

        ZeroMQ does not reconnect after an oversize frame or a denial. And it is given only a
        numeric address, so it cannot notice that a host name has moved. A peer that sends
        a message without end would fill our memory.
        """
        now = time.monotonic()
        if self._descriptor is not None:
            backlog_bytes = bytes_read(self._descriptor) - self._delivered_bytes
            if backlog_bytes > limits.MAX_BACKLOG_BYTES:
                return True
        if self.is_up or (self._connected_at and now < self._connected_at + _HANDSHAKE_SECONDS):
            return False
        return self._dialled != self.locator.found or now > self._down_since + _REBUILD_SECONDS

    @property
    def is_unreachable(self) -> bool:
        """Its host has said that nobody listens there, or its name has no address."""
        if self.locator.is_name and self.locator.is_searching:
            return False
        return self._dialled == self.locator.found and (self._is_refused or not self._dialled)

    @property
    def round_trip_seconds(self) -> float:
        """A rough measure, and 0 until the other end has shown a sign of life."""
        measured = max(self._connect_seconds, self.locator.round_trip_seconds)
        return min(measured, limits.MAX_ROUND_TRIP_SECONDS)

    def send(self, data: bytes) -> bool:
        return send(self.socket, data)

    def frames(self) -> Iterator[zmq.Frame]:
        for _, frame, count in read(self.socket):
            self._delivered_bytes += bytes_on_the_wire(len(frame))
            if count == 1:
                yield frame

    def messages(self) -> Iterator[Message]:
        return filter(None, map(decode, self.frames()))

    def changes(self) -> Iterator[Change]:
        while is_readable(self.monitor):
            news = parse_monitor_message(self.monitor.recv_multipart())
            event, now = news["event"], time.monotonic()
            if event == zmq.EVENT_CONNECTED:
                self._descriptor, self._delivered_bytes = news["value"], 0
                self._connected_at, self._is_refused = now, False
                self._connect_seconds = now - self._tried_at
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.is_up = True
                is_readable(self.socket)  # polling makes ZeroMQ attach the new connection
                yield "connected"
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                yield "denied"
            elif event == zmq.EVENT_CLOSED:
                self._is_refused, self._tried_at = True, now
            else:
                self._on_disconnected(now)

    def rebuild(self, endpoint: str) -> None:
        """If the process is out of descriptors, the link stays as it is until the next call."""
        try:
            sockets = self._new_sockets()
        except zmq.ZMQError:
            return
        self.close()
        self.socket, self.monitor = sockets
        has_moved = endpoint != self.endpoint
        self.endpoint, self.locator = endpoint, locator_of(endpoint)
        if self.locator.is_name and (has_moved or self._dialled == self.locator.found):
            self.locator.search(failed=None if has_moved else self._dialled)
        self._dial(self.locator.found)

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(linger=0)
        self.socket.close()

    def _new_sockets(self) -> tuple[Socket, Socket]:
        subscribing = self._kind == zmq.SUB
        limit_bytes = limits.MAX_BROADCAST_BYTES if subscribing else limits.MAX_REPLY_BYTES
        socket = new_socket(self._context, self._kind, limit_bytes)
        socket.curve_serverkey = self._server
        socket.curve_publickey, socket.curve_secretkey = self._keys.link_key, self._keys.link_secret
        if subscribing:
            socket.rcvhwm = limits.MAX_QUEUED_BROADCASTS
            socket.subscribe(b"")
        else:
            socket.sndhwm, socket.rcvhwm = limits.MAX_UNSENT_REQUESTS, limits.MAX_QUEUED_REQUESTS
            socket.immediate = 1  # queue nothing for a peer that is away
        try:
            return socket, new_monitor(socket, _WATCHED)
        except zmq.ZMQError:
            socket.close()
            raise

    def _dial(self, numeric_endpoint: str | None) -> None:
        self._dialled = numeric_endpoint
        self.is_up = self._is_refused = False
        self._down_since = self._tried_at = time.monotonic()
        self._connected_at = 0.0  # while there is no TCP connection
        self._descriptor = None
        if numeric_endpoint:
            self.socket.ipv6 = "[" in numeric_endpoint
            self.socket.connect(numeric_endpoint)

    def _on_disconnected(self, now: float) -> None:
        is_brief = now < self._connected_at + _BRIEF_SECONDS
        self._brief_connections = self._brief_connections + 1 if is_brief else 0
        if self.is_up:
            self.is_up, self._down_since = False, now
        self._connected_at, self._tried_at, self._descriptor = 0.0, now, None
        if self._brief_connections > _BRIEF_RETRIES and self._dialled:
            # The peer is turning us away. ZeroMQ would knock ten times a second, so we stop it
            # until the next rebuild.
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self._dialled)
