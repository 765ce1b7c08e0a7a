"""Finding free loopback ports for a new fleet, and telling whether a port is taken."""

import random
import socket
from pathlib import Path

from bb_mq.deployment.addresses import LOOPBACK, Endpoint
from bb_mq.errors import Unavailable
from bb_mq.transport.locator import addresses_of, family_of

_USUAL = range(10240, 32768)  # below where Linux and macOS put outgoing connections by default
_ATTEMPTS = 200


def free_ports(count: int, *, reserve: bool = True) -> range:
    """Consecutive ports that no outgoing connection will take while the fleet is down.

    Reserving them keeps them from another `init`, and takes a loopback connection to each.
    """
    ephemeral = _ephemeral_ports()
    choices = [
        range(_USUAL.start, min(_USUAL.stop, ephemeral.start) - count),
        range(ephemeral.stop, 65536 - count),
        range(1024, ephemeral.start - count),
    ]
    starts = next((choice for choice in choices if len(choice) > 1000), _USUAL)
    for _ in range(_ATTEMPTS):
        first = random.SystemRandom().choice(starts)
        ports = range(first, first + count)
        if all(_is_free(port, reserve) for port in ports):
            return ports
    raise Unavailable(f"found no {count} free ports in a row on {LOOPBACK}")


def listen_fault(endpoint: Endpoint) -> str | None:
    """Why a server could not listen here now."""
    try:
        address = addresses_of(endpoint.host)[0]
        with socket.socket(family_of(address)) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((address, endpoint.port))
    except OSError as error:
        return f"cannot listen on {endpoint}: {error.strerror}"
    return None


def _ephemeral_ports() -> range:
    try:
        low, high = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
    except OSError, ValueError:
        low, high = 49152, 65535
    return range(low, high + 1)


def _is_free(port: int, reserve: bool) -> bool:
    """Whether the port is free. To reserve it, this leaves a connection on it in TIME_WAIT.

    For about a minute that fails the plain `bind` of another `init`, but not a server's, which sets
    SO_REUSEADDR.
    """
    try:
        with socket.socket() as server:
            server.bind((LOOPBACK, port))
            if reserve:
                server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                server.listen()
                server.settimeout(1)
                with socket.create_connection((LOOPBACK, port), timeout=1):
                    server.accept()[0].close()
    except OSError:
        return False
    return True
