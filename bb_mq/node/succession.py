"""A peer's dealings with the sets of peers before and after its own, outside the protocol.

    standing by ──its board shows the handover──▶ signing ──it shows the next──▶ handed over
    handed over ──its board has a period of the successor's──▶ retired: its secrets are erased

All of that is read from files, so it needs no store, and a crash at any point only repeats work.
"""

import logging
from contextlib import suppress
from dataclasses import replace

from bb_mq.board import layout
from bb_mq.board.reading.sources import FolderSource
from bb_mq.board.reading.successors import read_successor
from bb_mq.board.writing.mending import UNREADABLE
from bb_mq.deployment import Deployment, LocalPeer
from bb_mq.deployment.layout import MANIFEST
from bb_mq.deployment.peer_sets import read_approval, read_peer_set, write_peer_set
from bb_mq.formats.chain import later_of
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.files import erasing, write_durably
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_NOTE_BYTES
from bb_mq.node.fitness import Fault
from bb_mq.protocol.orders.handover import Approval
from bb_mq.protocol.poster.signposts import Signposts, signpost_to
from bb_mq.protocol.wire.messages import HandedOver
from bb_mq.supervision import states

_log = logging.getLogger(__name__)


class Succession:
    """`manifest` is ours. It gains its proof of the takeover when the board shows that."""

    def __init__(self, deployment: Deployment, local: LocalPeer, keys: Keys) -> None:
        self._deployment, self._local, self._keys = deployment, local, keys
        self._own_board = FolderSource(local.board)
        self.manifest = deployment.manifest
        self.is_retired = not keys.share_secret
        self.approval: Approval | None = None
        self.predecessor: PeerSet | None = None
        self.signpost: HandedOver | None = None
        self._approved: PeerSet | None = None  # by our organisation, to be the successor
        self._handed_to: Manifest | None = None  # the successor, once it has taken over
        self._successor: PeerSet | None = None  # the same, once its addresses are known too
        self._signposts = Signposts(self.manifest)
        self._told: PeerSet | None = None  # the successor, as the other peers' signposts name it

    def look(self) -> None:
        """Raises `InputError` if a file is spoilt, and `OSError` if one cannot be written."""
        if not self.manifest.has_taken_over:
            self._look_for_takeover()
        if self.manifest.has_taken_over:
            self._look_for_successor()
        self.predecessor = read_peer_set(self._deployment.predecessor_file)

    def on_signpost(self, peer: int, signpost: HandedOver) -> None:
        """This is how a peer that approved nothing, or missed the last period, learns of it."""
        if not (self._successor or self._told):
            self._told = self._signposts.on_signpost(peer, signpost)

    def guests(self) -> dict[bytes, bytes]:
        """The other sets' link keys, each with the account that its work is charged to.

        Predecessors share one, since their keys may have been stolen.
        """
        before = self.predecessor.manifest.peers if self.predecessor else ()
        after = successor.manifest.peers if (successor := self._successor or self._approved) else ()
        return {p.link_key: b"" for p in before} | {p.link_key: p.link_key for p in after}

    def fault(self) -> Fault | None:
        if self._handed_to is None:
            return None
        text = f"has handed the board over, with period {self._handed_to.first_period - 1}."
        if self._successor is None:
            text += " It cannot tell clients where to go: run `bb-mq handover approve` for that."
        elif self.is_retired:
            text += " Its signing secrets are erased. Stop it once its clients have followed."
        else:
            text += " It erases its signing secrets once the new peers have published a period."
        return Fault(states.HANDED_OVER, text)

    def _look_for_takeover(self) -> None:
        with suppress(*UNREADABLE):
            manifest = read_successor(self.manifest, self._own_board)
            write_durably(self._deployment.folder / MANIFEST, manifest.encode())
            self.manifest, self._signposts = manifest, Signposts(manifest)
            _log.info("taking over the board, from period %d", manifest.first_period)

    def _look_for_successor(self) -> None:
        self.approval = self._approved = None  # a spoilt file approves nothing
        if found := read_approval(self._deployment.approval_file, self.manifest):
            self._approved, self.approval = found[0], Approval(found[0].manifest, found[1])
        stored = read_peer_set(self._local.successor_file)
        if known := stored or self._told:
            self._handed_to = known.manifest
        # The only peer that has our last period may have retired, and then sends no heartbeats.
        self._handed_to = self._handed_to or self._signposts.successor()
        if self._handed_to is None:
            with suppress(*UNREADABLE):
                self._handed_to = read_successor(self.manifest, self._own_board)
        if self._handed_to and self._approved and self._approved.manifest == self._handed_to:
            known = PeerSet(self._handed_to, self._approved.addresses)
        if known is None:
            return
        if known != self._successor:
            self._successor, self.signpost = known, signpost_to(known)
        if known != stored:
            write_peer_set(self._local.successor_file, known)
            _log.info("handed the board over, with period %d", known.manifest.first_period - 1)
        if not self.is_retired and self._has_published(known.manifest):
            self._erase_secrets()

    def _has_published(self, successor: Manifest) -> bool:
        with suppress(*UNREADABLE):
            note = self._own_board.read(layout.CHECKPOINT, MAX_NOTE_BYTES)
            return Checkpoint.verify(later_of(self.manifest, successor), note).signer == successor
        return False

    def _erase_secrets(self) -> None:
        """The link's secret stays, so that clients can still be told where to go."""
        path = self._local.key_file
        with erasing(path):
            replace(Keys.generate(), link_secret=self._keys.link_secret).save(path)
            self.is_retired = True
        _log.info("erased the signing secrets")
