"""What a peer's shell does about a handover: `node/standby.py`, `node/succession.py` and
`publisher/follower.py`, with attributes in place of their files.

A new peer runs no `Peer` until its board shows the handover. It reaches the old peers as one of
their callers, so their network's faults fall on it too.
"""

from contextlib import suppress
from math import inf

from bb_mq.board.layout import successor_path
from bb_mq.board.reading.successors import read_successor
from bb_mq.errors import Invalid
from bb_mq.formats.directory import Address, PeerSet
from bb_mq.protocol.poster.signposts import Signposts, signpost_to
from bb_mq.protocol.wire import messages as m

_CHORES_SECONDS = 0.5
_SIGNPOST_SECONDS, _LONE_OFFER_SECONDS = 1.0, 2.0


def peer_set(manifest):
    """With the addresses that its ceremony gave."""
    names = [peer.link_key.hex()[:8] for peer in manifest.peers]
    return PeerSet(manifest, [Address(f"tcp://{name}:1", f"tcp://{name}:2") for name in names])


class Succession:
    def __init__(self, world, host):
        self._world, self._host = world, host
        self.guest = None  # this peer, as a caller of its predecessors
        # These four are files, and outlive a crash and the loss of the store.
        self.manifest, self.approval, self.is_retired = world.manifest, None, False
        self._successor = None
        self._broadcast_at = 0.0
        self.on_start()

    @property
    def runs_protocol(self):
        return self.manifest.has_taken_over and not self.is_retired

    @property
    def lacks_addresses(self):
        """`status` then asks the organisation to approve the successor."""
        return self._heir is not None and self._successor is None

    def on_start(self):
        self._signposts, self._heir, self._told = Signposts(self.manifest), None, None
        self._indexed, self._offered_since = 0, inf

    def approve(self, approval):
        self.approval = approval
        self._world.consent.on_approved(self._host, approval)
        if self._host.peer:
            self._host.peer.approve(approval)

    def begin_chores(self):
        """Only a board with a successor pays for them."""
        self._world.after(self._world.rng.uniform(0, _CHORES_SECONDS), self._do_chores)

    def answer(self, inbox):
        for source, message in inbox:
            kind, is_peer = type(message), source < self._world.n
            if kind is m.HandedOver and is_peer and not (self._successor or self._told):
                self._told = self._signposts.on_signpost(source, message)
            elif kind is m.Hello and self._successor:
                self._host.send([source], self._signpost)

    def _do_chores(self):
        world, host = self._world, self._host
        world.after(_CHORES_SECONDS, self._do_chores)
        if not host.is_up:
            return
        if not self.manifest.has_taken_over:
            self._stand_by()
        if self.manifest.has_taken_over and not self.is_retired:
            self._look_for_successor()
            self._follow()
        if self._successor and world.now >= self._broadcast_at:
            self._broadcast_at = world.now + _SIGNPOST_SECONDS
            host.send(host.others, self._signpost)

    def _stand_by(self):
        world, host, old = self._world, self._host, self._world.predecessor
        if manifest := self._read_successor():
            self.manifest = manifest
            world.log(f"{host.index} takes over")
            host.start()
            world.on_step("taking over", host)
            return
        if old.heir in (None, world):  # a rival cannot copy the period that it has lost
            self._follow()
        ready = m.Ready(self.manifest.board_id, 2**40 if host.lies else self._indexed)
        old.consent.on_ready(world, host, self._indexed)
        self.guest.send(old.everyone, ready)
        world.on_step("standing by", host)
        self._indexed = host.published  # by the next time

    def _look_for_successor(self):
        world, host = self._world, self._host
        if not self._successor:
            self._heir = self._heir or self._signposts.successor() or self._read_successor()
            is_approved = self.approval and self.approval.successor == self._heir
            self._successor = peer_set(self._heir) if is_approved else self._told
            if self._successor:
                self._signpost = signpost_to(self._successor)
                world.log(f"{host.index} points to the successor")
                world.reached["handover: learnt from signposts"] += not self._read_successor()
                world.on_step("signposting", host)
        elif host.published >= self._successor.manifest.first_period:
            self.is_retired = True
            world.log(f"{host.index} retires")
            host.restart()
            world.on_step("retiring", host)

    def _read_successor(self):
        board = self._host.publisher
        if successor_path(self.manifest.chain[-1].board_id) in board.successors:
            with suppress(Invalid):
                return read_successor(self.manifest, board)
        return None

    def _follow(self):
        world, publisher = self._world, self._host.publisher
        if publisher.is_copying:
            return
        ahead = self._ahead()
        self._offered_since = min(self._offered_since, world.now) if ahead else inf
        is_common = ahead and len(ahead) > ahead[0].world.f
        if is_common or world.now >= self._offered_since + _LONE_OFFER_SECONDS:
            self._offered_since = inf
            publisher.follow(self._ahead)

    def _ahead(self):
        """The peers that we follow at present, can reach, and that have more of the board."""
        world, host, old = self._world, self._host, self._world.predecessor
        if self._successor:
            cuts = world.network.cuts
            sources = [
                each
                for each in world.heir.hosts
                if each.is_up and (each.succession.guest.index, host.index) not in cuts
            ]
        elif old and not (
            self.manifest.has_taken_over and host.published >= self.manifest.first_period - 1
        ):
            sources = [*old.reachable(self.guest.index), *world.reachable(host.index)]
        else:
            return []
        return [each for each in sources if each.published > host.published]
