"""Learning from the peers that have handed over where the board has gone.

One of them can prove who the successor is. Its addresses are believed once f + 1 name the same.
"""

from contextlib import suppress

from bb_mq.errors import InputError, Invalid
from bb_mq.formats.chain import later_of
from bb_mq.formats.directory import Address, PeerSet
from bb_mq.formats.manifest import Manifest
from bb_mq.protocol.wire.messages import HandedOver


def signpost_to(successor: PeerSet) -> HandedOver:
    manifest, addresses = successor
    return HandedOver(manifest.board_id, tuple(addresses), manifest.encode())


class Signposts:
    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._latest: dict[int, HandedOver] = {}
        self._tried: set[int] = set()  # a proof is costly to check, so each peer gets one try
        self._successor: Manifest | None = None

    def on_signpost(self, peer: int, new: HandedOver) -> PeerSet | None:
        """The successor, once its addresses are known too."""
        self._latest[peer] = new
        where = new.successor, new.addresses
        alike = sum((each.successor, each.addresses) == where for each in self._latest.values())
        if alike > self._manifest.tolerated and (successor := self.successor()):
            return PeerSet(successor, [Address(*pair) for pair in new.addresses])
        return None

    def successor(self) -> Manifest | None:
        """If any one peer has proved who it is."""
        for peer in sorted(self._latest.keys() - self._tried):
            self._tried.add(peer)
            self._successor = self._successor or self._proven(self._latest[peer])
        return self._successor

    def _proven(self, signpost: HandedOver) -> Manifest | None:
        with suppress(InputError, Invalid, UnicodeDecodeError):
            shown = later_of(self._manifest, Manifest.parse(signpost.manifest.decode()))
            if shown.board_id == signpost.successor and shown.previous == self._manifest:
                return shown
        return None
