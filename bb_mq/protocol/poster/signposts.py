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
        self._latest: dict[int, object] = {}  # whom each peer names, and where
        self._tried: set[int] = set()  # a proof is costly to check, so each peer gets one try
        self.successor: Manifest | None = None  # once any one peer has proved it

    def on_signpost(self, peer: int, new: HandedOver) -> PeerSet | None:
        """The successor, once its addresses are known too."""
        self._latest[peer] = where = new.successor, new.addresses
        if self.successor is None and peer not in self._tried:
            self._tried.add(peer)
            self.successor = self._proven(new)
        alike = sum(each == where for each in self._latest.values())
        if self.successor is None or alike <= self._manifest.tolerated:
            return None
        return PeerSet(self.successor, [Address(*pair) for pair in new.addresses])

    def _proven(self, signpost: HandedOver) -> Manifest | None:
        with suppress(InputError, Invalid, UnicodeDecodeError):
            shown = later_of(self._manifest, Manifest.parse(signpost.manifest.decode()))
            if shown.board_id == signpost.successor and shown.previous == self._manifest:
                return shown
        return None
