"""The peer worker's care of open bodies: reading them back, mending them, and measuring room."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import suppress

from bb_mq.deployment import LocalPeer
from bb_mq.limits import MAX_BATCH_BYTES, MAX_TURN_BYTES
from bb_mq.protocol.outbox import Transfer
from bb_mq.protocol.peer import Peer
from bb_mq.protocol.wire.batch import Listing
from bb_mq.protocol.wire.messages import RawBatch
from bb_mq.store.bodies import BodyFolder
from bb_mq.store.store import Store
from bb_mq.transport.descriptors import is_out_of_descriptors

_COPIES_OF_LISTINGS = 3  # in the board's bundles and tiles, and while the store rewrites its log
_ITEM_BYTES = 512  # checking an item takes about as long as hashing this much
_log = logging.getLogger(__name__)


class Bodies:
    def __init__(self, store: Store, peer: Peer) -> None:
        self._store, self._peer = store, peer
        self._mending: Iterator[bool] | None = None

    def for_transfer(self, transfer: Transfer) -> tuple[RawBatch, ...]:
        """The batches whose bodies are sound. The asker gets the others from another peer."""
        found = ((each, self._read(transfer.period, n, each)) for n, each in transfer.batches)
        return tuple(each.with_bodies(bodies) for each, bodies in found if bodies is not None)

    def look_after(self, local: LocalPeer, sharers: int, used_bytes: int, most_bytes: int) -> None:
        """Set the peer's budgets, and look for damaged bodies.

        `used_bytes` and `most_bytes` are the store's memory and its budget.
        """
        try:
            folder, ratio = self._store.folder, self._peer.context.fetch_ratio
            budget_bytes = disk_budget_bytes(folder, local, sharers, used_bytes, ratio)
            self._peer.set_budget(budget_bytes, most_bytes - used_bytes)
            if self._mending is None and (periods := folder.damaged()):
                self._mending = self._mend(periods)
        except OSError as error:
            if not is_out_of_descriptors(error):
                _log.error("taking no posts, since the disk cannot be measured: %s", error)
                self._peer.set_budget(0, most_bytes - used_bytes)

    def step(self) -> bool:
        """Do a little in the background, so that no post is held up. True if more is to do."""
        is_checking = next(self._mending, None) if self._mending else None
        if is_checking is None:
            self._mending = None
        return self._store.move_out() or bool(is_checking)

    def _mend(self, periods: list[int]) -> Iterator[bool]:
        """Check all the bodies of these periods. Yields whether it has work, or only waits."""
        for period in periods:
            size_bytes = 0
            for name, listing in self._peer.held_batches(period):
                self._read(period, name, listing)
                size_bytes += listing.body_bytes() + (listing.size + 64) * _ITEM_BYTES
                if size_bytes >= MAX_TURN_BYTES:
                    size_bytes = 0
                    yield True
        for period in periods:
            while self._peer.lacks_bodies(period):
                yield False
            with suppress(OSError):
                self._store.folder.clear_damaged(period)

    def _read(self, period: int, name: bytes, listing: Listing) -> bytes | None:
        try:
            bodies = self._store.bodies(period, name)
        except OSError as error:  # which says nothing about the bodies
            _log.error("cannot read bodies of period %d: %s", period, error)
            return None
        if listing.describes(bodies):
            return bodies
        if self._peer.on_bodies_lost(period, name):
            _log.error(
                "the bodies of batch %s of period %d are lost or damaged; fetching them again",
                name.hex()[:16],
                period,
            )
        return None


def disk_budget_bytes(
    folder: BodyFolder, local: LocalPeer, sharers: int, memory_bytes: int, fetch_ratio: float
) -> int:
    """How many bytes of bodies may be posted in the live periods, if they are to be published.

    We may have to fetch `fetch_ratio` times as many. Publishing takes a second copy, and only then
    frees the first. `sharers` peers run from this deployment, so each needs as much. `memory_bytes`
    is what the store holds.
    """
    board = local.board if local.board.exists() else local.folder
    kept_bytes = _COPIES_OF_LISTINGS * memory_bytes + 2 * MAX_BATCH_BYTES
    room_bytes = folder.free_bytes() // sharers + folder.used_bytes() - kept_bytes
    if board.stat().st_dev == (folder.path if folder.path.exists() else local.folder).stat().st_dev:
        # Each posted batch that gets certified uses other honest peers' budgets too, and so leaves
        # less to fetch. In the worst case none does, and we fetch and copy the most.
        times = max(2, 1 + 2 * fetch_ratio)
    else:
        room_bytes = min(room_bytes, shutil.disk_usage(board).free // sharers - kept_bytes)
        times = 1 + fetch_ratio
    budget_bytes = max(0, int(room_bytes / times))
    return min(budget_bytes, local.store.disk_budget_bytes or budget_bytes)
