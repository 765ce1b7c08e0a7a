"""A connection to one peer, which is rebuilt whenever ZeroMQ will not bring it back by itself."""

import time
from collections.abc import Iterator
from typing import Any, Literal

import zmq
from zmq.utils.monitor import parse_monitor_message

from bb_mq import limits
from bb_mq.errors import Invalid
from bb_mq.formats.keys import Keys
from bb_mq.protocol.wire.messages import Message, decode_message

Socket = zmq.Socket[bytes]
Context = zmq.Context[Any]
Change = Literal["connected", "denied"]

# Plain integers: arithmetic on pyzmq's enums costs more than the calls themselves.
_NOW, _NOW_AND_MORE, READABLE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.POLLIN)
_WATCHED = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED
_REBUILD_SECONDS = 3.0
_UNACKNOWLEDGED_MS = 10_000


def new_socket(context: Context, kind: int, endpoint: str, max_frame_bytes: int) -> Socket:
    socket: Socket = context.socket(kind)
    socket.linger = 0
    socket.maxmsgsize = max(max_frame_bytes, limits.KIB) + 64  # the handshake; CURVE's overhead
    socket.ipv6 = "[" in endpoint
    # Not ZeroMQ's own heartbeats, which can abort the process when a queue is full.
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 2
    socket.tcp_maxrt = _UNACKNOWLEDGED_MS
    return socket


def is_readable(socket: Socket) -> bool:
    return bool(zmq.zmq_poll([(socket, READABLE)], 0))


def send(socket: Socket, data: bytes, route: bytes | None = None) -> None:
    """Drop what cannot go at once. The protocol repeats whatever matters."""
    try:
        if route is not None:
            socket.send(route, _NOW_AND_MORE)
        socket.send(data, _NOW, copy=len(data) < zmq.COPY_THRESHOLD)
    except zmq.Again:
        pass


def read(socket: Socket, frames: int = 1) -> Iterator[tuple[zmq.Frame, zmq.Frame, Message]]:
    """A bounded share of the well-formed messages that wait, each with its first and last frame."""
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
        try:
            message = decode_message(last.buffer)
        except Invalid:
            continue
        if count == frames:
            yield first, last, message


class Link:
    """A DEALER or a SUB. `socket` and `monitor` are new objects after each `rebuild`."""

    def __init__(
        self, context: Context, kind: int, endpoint: str, server: bytes, keys: Keys
    ) -> None:
        self._context, self._kind, self._server, self._keys = context, kind, server, keys
        self.endpoint = endpoint
        self._open()

    @property
    def is_stuck(self) -> bool:
        """ZeroMQ never reconnects after an oversize frame, or after being denied."""
        return not self.is_up and time.monotonic() > self._down_since + _REBUILD_SECONDS

    def send(self, data: bytes) -> None:
        send(self.socket, data)

    def messages(self) -> Iterator[Message]:
        return (message for _, _, message in read(self.socket))

    def changes(self) -> Iterator[Change]:
        while is_readable(self.monitor):
            event = parse_monitor_message(self.monitor.recv_multipart())["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.is_up = True
                is_readable(self.socket)  # makes the socket take up its new connection
                yield "connected"
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                yield "denied"
            elif self.is_up:
                self.is_up, self._down_since = False, time.monotonic()

    def rebuild(self, endpoint: str) -> None:
        self.close()
        self.endpoint = endpoint
        self._open()

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(linger=0)
        self.socket.close()

    def _open(self) -> None:
        subscribing = self._kind == zmq.SUB
        limit_bytes = limits.MAX_BROADCAST_BYTES if subscribing else limits.MAX_REPLY_BYTES
        self.socket = socket = new_socket(self._context, self._kind, self.endpoint, limit_bytes)
        socket.curve_serverkey = self._server
        socket.curve_publickey, socket.curve_secretkey = self._keys.link_key, self._keys.link_secret
        if subscribing:
            socket.rcvhwm = limits.MAX_QUEUED_BROADCASTS
            socket.subscribe(b"")
        else:
            socket.sndhwm, socket.rcvhwm = limits.MAX_UNSENT_REQUESTS, limits.MAX_QUEUED_REQUESTS
            socket.immediate = 1  # queue nothing for a peer that is away
        self.monitor: Socket = socket.get_monitor_socket(
            _WATCHED, f"inproc://{id(self)}-{time.monotonic_ns()}"
        )
        self.is_up, self._down_since = False, time.monotonic()
        socket.connect(self.endpoint)
