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
        self._spoilt: set[int] = set()  # peers whose proof has failed

    def on_signpost(self, peer: int, new: HandedOver) -> PeerSet | None:
        """The successor, once it is known."""
        self._latest[peer] = new
        where = new.successor, new.addresses
        alike = [p for p, each in self._latest.items() if (each.successor, each.addresses) == where]
        for each in alike if len(alike) > self._manifest.tolerated else ():
            if each not in self._spoilt and (successor := self._proven(self._latest[each])):
                return PeerSet(successor, [Address(*pair) for pair in new.addresses])
            self._spoilt.add(each)
        return None

    def _proven(self, signpost: HandedOver) -> Manifest | None:
        with suppress(InputError, Invalid, UnicodeDecodeError):
            shown = later_of(self._manifest, Manifest.parse(signpost.manifest.decode()))
            if shown.board_id == signpost.successor and shown.previous == self._manifest:
                return shown
        return None
