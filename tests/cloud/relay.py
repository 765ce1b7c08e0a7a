"""Passes connections on to the server, so that it can be killed at an exact point of an upload."""

import select
import socket
import threading
from contextlib import suppress
from math import inf
from socketserver import ThreadingTCPServer


class Relay(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, server):
        super().__init__(("127.0.0.1", 0), None)
        self.has_killed = threading.Event()
        self._server, self._bytes_left, self._lock = server, inf, threading.Lock()

    def kill_after(self, count):
        """Once so many more bytes have gone to the server."""
        self._bytes_left = count

    def finish_request(self, client, _):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._server.port)) as far:
            while True:
                for end in select.select([client, far], [], [])[0]:
                    if not (data := end.recv(1 << 18)):
                        return
                    if end is client:
                        self._count(len(data))
                    (far if end is client else client).sendall(data)

    def _count(self, count):
        with self._lock:
            self._bytes_left -= count
            if self._bytes_left < 0:
                self._bytes_left = inf
                self._server.kill()
                self.has_killed.set()
