"""Turning a host name into the numeric address at which a peer answers.

ZeroMQ is never given a name. It would resolve it on its one I/O thread, at every reconnect, and
all other links would stand still for as long as the name server does not answer.
"""

import functools
import ipaddress
import logging
import selectors
import socket
import threading
import time
from contextlib import ExitStack, suppress

from bb_mq.errors import InputError, Unavailable

_PROBE_SECONDS = 6.0
_MAX_ADDRESSES = 8  # of one name
_log = logging.getLogger(__name__)


class Locator:
    """Where one endpoint was last found. Searches run in the background, and nobody waits for one.

    `found` is a numeric endpoint, or None until a name has been resolved for the first time.
    """

    def __init__(self, endpoint: str) -> None:
        self._host, self._port = ("", 0) if is_unix(endpoint) else split(endpoint)
        self.is_name = bool(self._host) and not _is_numeric(self._host)
        self._addresses = [] if self.is_name else [self._host]
        self._failed: set[str] = set()
        self._complaint = ""
        self._thread: threading.Thread | None = None
        self.found = None if self.is_name else endpoint
        self.resolved_at = 0.0
        self.round_trip_seconds = 0.0  # as the last search measured it; 0 if nobody answered

    @property
    def is_searching(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def search(self, failed: str | None = None) -> None:
        """Start a search. The address `failed` is skipped until all the others have failed too."""
        if self.is_searching:
            return
        if failed:
            self._failed.add(split(failed)[0])
        # A call to the resolver cannot be interrupted, so the process must not wait for it at exit.
        self._thread = threading.Thread(target=self._search, name="bb-mq-locator", daemon=True)
        self._thread.start()

    def _search(self) -> None:
        if self.is_name:
            self._resolve()
        if self._failed.issuperset(self._addresses):
            self._failed = set()
        candidates = [address for address in self._addresses if address not in self._failed]
        if len(self._addresses) == 1:
            self.found = join(candidates[0], self._port)
        if winner := self._first_to_greet(candidates):
            self.found = join(winner, self._port)
        elif candidates:
            self._failed, self.round_trip_seconds = set(), 0.0
            if not self.found or split(self.found)[0] not in self._addresses:
                self.found = join(candidates[0], self._port)

    def _resolve(self) -> None:
        """While the name server is out, the addresses that it last gave stay in use."""
        try:
            self._addresses = addresses_of(self._host)
            self.resolved_at, self._complaint = time.monotonic(), ""
        except OSError as error:
            if self._complaint != str(error):
                _log.warning("cannot resolve %s: %s", self._host, error.strerror or error)
            self._complaint = str(error)

    def _first_to_greet(self, addresses: list[str]) -> str | None:
        """Connect to all the addresses at once, and take the first that sends a greeting.

        A ZeroMQ server sends one unasked, unless its process hangs. The round trip is timed up to
        that first byte, since a nearby proxy may have accepted the connection.
        """
        deadline, slowest_seconds = time.monotonic() + _PROBE_SECONDS, 0.0
        with suppress(OSError), ExitStack() as stack:
            selector = stack.enter_context(selectors.DefaultSelector())
            for address in addresses:
                with suppress(OSError):  # this machine may have no IPv6
                    probe = stack.enter_context(socket.socket(family_of(address)))
                    probe.setblocking(False)
                    with suppress(BlockingIOError):
                        probe.connect((address, self._port))
                    selector.register(
                        probe, selectors.EVENT_WRITE, (address, probe, time.monotonic())
                    )
            while selector.get_map() and (left := deadline - time.monotonic()) > 0:
                for key, _ in selector.select(left):
                    (address, probe, since), now = key.data, time.monotonic()
                    selector.unregister(probe)
                    if probe.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                        continue
                    self.round_trip_seconds = slowest_seconds = max(slowest_seconds, now - since)
                    if key.events == selectors.EVENT_WRITE:
                        selector.register(probe, selectors.EVENT_READ, (address, probe, now))
                    elif probe.recv(1):
                        return str(address)
        return None


@functools.cache
def locator_of(endpoint: str) -> Locator:
    """One for the whole process, so that a dead name takes one thread, however many links ask."""
    return Locator(endpoint)


def address_to_bind(host: str) -> str:
    """This waits for the name server, so call it only at start."""
    try:
        return addresses_of(host)[0]
    except OSError as error:
        # A worker that ends with `Unavailable` is started again, and so outlasts an outage.
        kind = Unavailable if error.errno == socket.EAI_AGAIN else InputError
        raise kind(f"cannot listen on {host}: {error.strerror or error}") from None


def addresses_of(host: str) -> list[str]:
    """IPv4 comes first. Raises `OSError` unless there is at least one."""
    if _is_numeric(host):
        return [host]
    answers = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    addresses = dict.fromkeys(str(answer[4][0]) for answer in answers)
    return sorted(addresses, key=family_of)[:_MAX_ADDRESSES]


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def is_unix(endpoint: str) -> bool:
    return endpoint.startswith("ipc://")


def split(endpoint: str) -> tuple[str, int]:
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    return host.strip("[]"), int(port)


def join(address: str, port: int) -> str:
    return f"tcp://[{address}]:{port}" if ":" in address else f"tcp://{address}:{port}"


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
