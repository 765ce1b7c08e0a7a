"""How much ZeroMQ has read from a connection, which tells how much of it ZeroMQ still holds.

ZeroMQ bounds a frame and a queue of messages, but not the frames of one message, and shows none
of them until the last has come. So we compare the kernel's count of a connection's bytes with the
messages that it has delivered. Only Linux has these counts. Elsewhere they are 0.
"""

import fcntl
import mmap
import socket
import struct
import sys
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_RECEIVED = struct.Struct("128xQ")  # tcpi_bytes_received, in the kernel's struct tcp_info
_UNREAD = struct.Struct("i")
_CURVE_BYTES = 33


@contextmanager
def borrowed(descriptor: int) -> Iterator[socket.socket]:
    """ZeroMQ owns the descriptor, and may have closed it or reused its number."""
    connection = socket.socket(fileno=descriptor)
    try:
        yield connection
    finally:
        connection.detach()


def bytes_read(descriptor: int) -> int:
    if sys.platform == "linux":
        with suppress(OSError, struct.error), borrowed(descriptor) as connection:
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _RECEIVED.size)
            unread = fcntl.ioctl(descriptor, termios.FIONREAD, bytes(_UNREAD.size))
            return int(_RECEIVED.unpack(info)[0] - _UNREAD.unpack(unread)[0])
    return 0


def bytes_on_the_wire(frame_bytes: int) -> int:
    """It must be exact, or the two counts would drift apart on a long connection."""
    boxed = frame_bytes + _CURVE_BYTES
    return boxed + (2 if boxed < 256 else 9)


def heap_bytes() -> int:
    """This process's resident memory, less its mapped files."""
    with suppress(OSError):
        _, resident, mapped, *_ = map(int, Path("/proc/self/statm").read_bytes().split())
        return (resident - mapped) * mmap.PAGESIZE
    return 0
