"""What may change during an election, and so is outside the manifest: who is where, who may act."""

from dataclasses import dataclass
from typing import NamedTuple

from bb_mq.formats.manifest import Manifest


class Address(NamedTuple):
    """A peer's two ZeroMQ endpoints, such as `tcp://peer.example:7101`."""

    requests: str
    broadcasts: str


class PeerSet(NamedTuple):
    """A manifest, and where each of its peers is."""

    manifest: Manifest
    addresses: list[Address]


@dataclass(frozen=True)
class Listed:
    """A poster with the kinds that it may post, or an operator."""

    name: str
    sign_key: bytes
    link_key: bytes
    kinds: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Access:
    """Whom one peer listens to, besides the other peers."""

    posters: tuple[Listed, ...] = ()
    operators: tuple[Listed, ...] = ()
