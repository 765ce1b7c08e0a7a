"""`addresses.json`: where each peer is. It is public, and may change during an election."""

import ipaddress
import re
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import orjson

from bb_mq.deployment.tables import Table
from bb_mq.errors import InputError
from bb_mq.formats.directory import Address
from bb_mq.formats.files import read_text, write_durably
from bb_mq.formats.manifest import Manifest

VERSION = 1
LOOPBACK = "127.0.0.1"
_LABEL = r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}"
_ENDPOINT = re.compile(
    rf"(?:tcp://)?(?:\[([0-9A-Fa-f:.]{{2,45}})\]|({_LABEL}(?:\.{_LABEL})*\.?)):([0-9]{{1,5}})"
)


class Endpoint(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Endpoint:
        match = _ENDPOINT.fullmatch(text.strip())
        if not match or not 0 < int(match[3]) < 65536:
            raise InputError(f"must be a host and a port, as in 192.0.2.1:7101, not {text[:80]!r}")
        return cls(match[1] or match[2], int(match[3]))

    @classmethod
    def read(cls, table: Table, name: str) -> Endpoint:
        text = table.need(name, str)
        try:
            return cls.parse(text)
        except InputError as error:
            raise table.mistake(name, error) from None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def with_next_port(self) -> Address:
        return Address(f"tcp://{self}", f"tcp://{self._replace(port=self.port + 1)}")

    def to_listen_on(self) -> Endpoint:
        """Where to bind so as to be reached at this address.

        Behind NAT a public address is none of this machine's own, so that means all interfaces.
        """
        try:
            if ipaddress.ip_address(self.host).is_loopback:
                return self
        except ValueError:
            if self.host == "localhost":
                return self._replace(host=LOOPBACK)
            if _has_ipv6():  # a name may resolve to IPv4 or IPv6, and "::" accepts both
                return self._replace(host="::")
        return self._replace(host="::" if ":" in self.host else "0.0.0.0")

    def from_inside(self) -> Endpoint:
        """Where this machine reaches a program that listens here."""
        return self._replace(host={"0.0.0.0": LOOPBACK, "::": "::1"}.get(self.host, self.host))


def read_addresses(path: Path, manifest: Manifest) -> list[Address]:
    return addresses_in(Table.from_json(read_text(path), path, VERSION, ["peers"]), manifest)


def addresses_in(file: Table, manifest: Manifest) -> list[Address]:
    names = [peer.name for peer in manifest.peers]
    peers = file.table("peers", names)
    addresses = []
    for name in names:
        peers.need(name, dict)
        peer = peers.table(name, Address._fields)
        addresses.append(Address(*(f"tcp://{Endpoint.read(peer, f)}" for f in Address._fields)))
    return addresses


def write_addresses(
    path: Path, manifest: Manifest, addresses: Sequence[Address], /, **more: object
) -> None:
    peers = {p.name: a._asdict() for p, a in zip(manifest.peers, addresses, strict=True)}
    option = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
    write_durably(path, orjson.dumps({"version": VERSION, "peers": peers} | more, option=option))


def _has_ipv6() -> bool:
    try:
        with socket.socket(socket.AF_INET6) as probe:
            probe.bind(("::1", 0))
    except OSError:
        return False
    return True
