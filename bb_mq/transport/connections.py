"""Keeping the connections to one listening socket within the process's file descriptors.

ZeroMQ accepts connections until no descriptor is left, and has no call to close one of them. But
its monitor names the descriptor of each, and so does each message, and we can shut that down.

A connection is *pending* until its first message shows whose it is. It then gets a place, or is
closed. If too many are pending, the oldest are closed. Peers and operators have places of their
own. When the posters' places are full, newcomers are turned away, unless one key has more than its
share: a key that has fewer then takes a place from it.

Connections are also closed if ZeroMQ holds too much for their key: see `backlog.py`.
"""

import logging
import math
import selectors
import socket
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import zmq
from zmq.utils.monitor import parse_monitor_message

from bb_mq import limits
from bb_mq.transport.backlog import borrowed, bytes_read, heap_bytes
from bb_mq.transport.descriptors import descriptor_limit
from bb_mq.transport.link import Socket, new_monitor

_WATCHED = zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_MONITOR_STOPPED
_OWN_DESCRIPTORS = 64  # the store, files, the listeners and ZeroMQ itself
_DESCRIPTORS_PER_PEER = 24  # our links to it, and its connections to us
_MIN_POSTERS = 16
_MIN_PENDING = 2 * limits.MAX_PEERS
_RECOUNT_SECONDS = 0.1
_WATCH_SECONDS = 0.25
_GROWTH_BYTES = 64 * limits.MIB  # of the heap, after which all connections' backlogs are measured
_NEWS_SECONDS = 60.0  # for how long a closed connection is reported
_log = logging.getLogger(__name__)


class Capacity(NamedTuple):
    """Pending connections may also use the posters' places that are free."""

    posters: int
    pending: int

    @classmethod
    def for_requests(cls, peers: int) -> Capacity:
        spare = _spare_descriptors(peers)
        return cls(max(spare * 3 // 4, _MIN_POSTERS), max(spare // 8, _MIN_PENDING))

    @classmethod
    def for_broadcasts(cls, peers: int) -> Capacity:
        return cls(0, max(_spare_descriptors(peers) // 64, _MIN_PENDING))


class Occupancy(NamedTuple):
    posters: int
    capacity: int
    is_turning_away: bool


class Connections:
    """Make it before the listener binds. A thread keeps watch, also while the worker is busy."""

    def __init__(
        self, listener: Socket, port: int, capacity: Callable[[], Capacity], backlog_bytes: int
    ) -> None:
        self._listener, self._port, self._capacity = listener, port, capacity
        self._monitor = new_monitor(listener, _WATCHED)
        self._lock = threading.Lock()
        self._pending: OrderedDict[int, None] = OrderedDict()  # descriptors, the oldest first
        self._reserved: dict[int, bytes] = {}  # link keys, by descriptor
        self._posters: dict[int, bytes] = {}
        self._places: dict[bytes, dict[int, None]] = {}  # the posters' descriptors, by link key
        self._delivered_bytes: Counter[int] = Counter()
        self._backlog_bytes, self._least_heap_bytes = backlog_bytes, heap_bytes()
        self._greediest, self._counted_at = b"", -math.inf
        self._turned_away_at = self._logged_at = -math.inf
        self._is_closing = False
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._monitor.fileno(), selectors.EVENT_READ)
        self._thread = threading.Thread(target=self._watch, name="bb-mq-connections", daemon=True)
        self._thread.start()

    def occupancy(self) -> Occupancy:
        is_turning_away = time.monotonic() < self._turned_away_at + _NEWS_SECONDS
        return Occupancy(len(self._posters), self._capacity().posters, is_turning_away)

    def on_message(self, descriptor: int, key: bytes, has_reserve: bool, size_bytes: int) -> bool:
        """False if the sender has been turned away. Peers and operators have a reserve.

        `size_bytes` is how much less ZeroMQ now holds.
        """
        is_known = descriptor in self._posters or descriptor in self._reserved
        is_admitted = is_known or self._admit(descriptor, key, has_reserve)
        self._delivered_bytes[descriptor] += size_bytes
        return is_admitted

    def close(self) -> None:
        self._is_closing = True
        self._listener.monitor(None, 0)  # its last event wakes the thread
        self._thread.join()
        self._selector.close()
        self._monitor.close(linger=0)

    def _admit(self, descriptor: int, key: bytes, has_reserve: bool) -> bool:
        with self._lock:
            self._catch_up()
            if descriptor not in self._pending:  # it has gone already
                return True
            del self._pending[descriptor]
            if has_reserve and self._reserved_by(key) < limits.MAX_KEPT_CONNECTIONS:
                self._reserved[descriptor] = key
            elif len(self._posters) < self._capacity().posters or self._make_room_for(key):
                self._posters[descriptor] = key
                self._places.setdefault(key, {})[descriptor] = None
            else:
                self._turn_away(descriptor)
                return False
        return True

    def _watch(self) -> None:
        while not self._is_closing:
            with self._lock:
                self._catch_up()
                if (now_bytes := heap_bytes()) >= self._least_heap_bytes + _GROWTH_BYTES:
                    self._close_backlogs()
                    self._least_heap_bytes = now_bytes
                self._least_heap_bytes = min(self._least_heap_bytes, now_bytes)
            if not self._is_closing:
                self._selector.select(_WATCH_SECONDS)

    def _close_backlogs(self) -> None:
        """Each key keeps its connections with the least backlog. Pending ones count as one key."""
        keys = dict.fromkeys(self._pending, b"") | self._reserved | self._posters
        backlogs = {each: bytes_read(each) - self._delivered_bytes[each] for each in keys}
        totals: Counter[bytes] = Counter()
        for descriptor in sorted(backlogs, key=backlogs.__getitem__):
            totals[key := keys[descriptor]] += max(0, backlogs[descriptor])
            if totals[key] > self._backlog_bytes:
                self._forget(descriptor)
                _shut_down(descriptor, self._port)
        for key in (key for key, total in totals.items() if total > self._backlog_bytes):
            who = f"the link key {key.hex()[:16]}" if key else "callers that have not shown a key"
            _log.warning("closed connections on port %d: too much unread from %s", self._port, who)

    def _catch_up(self) -> None:
        """Take in the monitor's news, and close what is pending beyond the capacity."""
        while True:
            for _ in range(limits.MAX_READ_MESSAGES):
                if is_level := not self._take_event():
                    break
            most = sum(self._capacity())
            while len(self._pending) > max(most - len(self._posters), _MIN_PENDING):
                self._turn_away(next(iter(self._pending)))
            if is_level:
                return

    def _take_event(self) -> bool:
        try:
            event = parse_monitor_message(self._monitor.recv_multipart(zmq.NOBLOCK))
        except zmq.Again:
            return False
        self._forget(event["value"])
        if event["event"] == zmq.EVENT_ACCEPTED:
            self._pending[event["value"]] = None
        return True

    def _reserved_by(self, key: bytes) -> int:
        return Counter(self._reserved.values())[key]

    def _make_room_for(self, key: bytes) -> bool:
        if self._places and time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self._greediest = max(self._places, key=lambda each: len(self._places[each]))
            self._counted_at = time.monotonic()
        theirs = self._places.get(self._greediest, {})
        if len(theirs) <= max(limits.MAX_KEPT_CONNECTIONS, len(self._places.get(key, {})) + 1):
            return False
        self._turn_away(next(reversed(theirs)))
        return True

    def _forget(self, descriptor: int) -> None:
        self._pending.pop(descriptor, None)
        self._delivered_bytes.pop(descriptor, None)
        self._reserved.pop(descriptor, None)
        if (key := self._posters.pop(descriptor, None)) is not None:
            del self._places[key][descriptor]
            if not self._places[key]:
                del self._places[key]

    def _turn_away(self, descriptor: int) -> None:
        self._forget(descriptor)
        _shut_down(descriptor, self._port)
        self._turned_away_at = now = time.monotonic()
        if now >= self._logged_at + _NEWS_SECONDS:
            self._logged_at = now
            _log.warning(
                "turning connections away on port %d: %d posters are connected and %d connections "
                "are pending. The limit of %d open files leaves room for no more",
                *(self._port, len(self._posters), len(self._pending), descriptor_limit()),
            )


def _spare_descriptors(peers: int) -> int:
    """A tenth of these is given to nobody: ZeroMQ accepts a crowd faster than we close it."""
    return max(0, descriptor_limit() - _OWN_DESCRIPTORS - _DESCRIPTORS_PER_PEER * peers)


def _shut_down(descriptor: int, port: int) -> None:
    """ZeroMQ then sees the connection end, and closes the descriptor, which it owns.

    It may just have done so by itself, and the number may be something else's by now. So only a
    connection to this port is touched, and at worst another caller has to connect again.
    """
    with suppress(OSError), borrowed(descriptor) as connection:
        if connection.family != socket.AF_UNIX and connection.getsockname()[1] == port:
            connection.getpeername()  # fails for the listener
            connection.shutdown(socket.SHUT_RDWR)
