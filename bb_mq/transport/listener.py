"""A ROUTER that serves one caller, over CURVE, in a process with no other socket."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import zmq

from bb_mq.errors import InputError
from bb_mq.formats.keys import Keys
from bb_mq.transport.link import READABLE, Context, Socket, new_socket, read, send
from bb_mq.transport.locator import address_to_bind, is_unix, join, split

_LOG_SECONDS = 60.0
_log = logging.getLogger(__name__)


class Listener:
    def __init__(self, endpoint: str, keys: Keys, caller_key: bytes, max_bytes: int) -> None:
        self._context: Context = zmq.Context()
        self._caller_key, self._logged_at = caller_key, -math.inf
        # Without this handler, bound first, CURVE would admit any key.
        self._gate: Socket = self._context.socket(zmq.REP)
        self._gate.bind("inproc://zeromq.zap.01")
        self._router = router = new_socket(self._context, zmq.ROUTER, max_bytes)
        router.curve_server, router.curve_secretkey = 1, keys.link_secret
        router.zap_domain, router.zap_enforce_domain = b"caller", 1
        router.sndhwm = 0  # no answer may be dropped, and there is only one for each request
        numeric = endpoint
        if not is_unix(endpoint):
            host, port = split(endpoint)
            numeric = join(address_to_bind(host), port)
            router.ipv6 = "[" in numeric
        try:
            router.bind(numeric)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot listen on {endpoint}: {error.strerror}") from None

    def receive(
        self, wait_seconds: float, wake_on: Sequence[tuple[int, int]]
    ) -> Iterator[tuple[bytes, memoryview]]:
        """Routes and messages. `wake_on` has descriptors and events that also end the wait."""
        polled: list[Any] = [(self._gate, READABLE), (self._router, READABLE), *wake_on]
        ready = dict(zmq.zmq_poll(polled, int(wait_seconds * 1000)))
        if self._gate in ready:
            self._answer_gate()
        if self._router in ready:
            for route, frame, count in read(self._router):
                if count == 2:
                    yield route.bytes, frame.buffer

    def send(self, route: bytes, data: bytes) -> None:
        send(self._router, data, route)

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _answer_gate(self) -> None:
        version, request, _, address, _, mechanism, *credentials = self._gate.recv_multipart()
        is_admitted = mechanism == b"CURVE" and credentials == [self._caller_key]
        if not is_admitted and time.monotonic() >= self._logged_at + _LOG_SECONDS:
            self._logged_at = time.monotonic()
            _log.warning("turned away an unknown key from %s", address.decode(errors="replace"))
        code = b"200" if is_admitted else b"400"
        self._gate.send_multipart([version, request, code, b"", b"", b""])
