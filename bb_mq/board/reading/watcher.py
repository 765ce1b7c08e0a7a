"""A reader that lives long: it moves on to newer checkpoints, and never back or onto a fork."""

import time
from collections.abc import Sequence
from math import inf

from bb_mq.board.reading.hosts import Hosts, Warn
from bb_mq.board.reading.reader import Board, Offer, Period, gather_offers
from bb_mq.board.reading.sources import Source
from bb_mq.errors import Error, Fork, Unavailable
from bb_mq.formats.chain import later_of
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_SOURCE_LAG_SECONDS

_REUSE_SECONDS = 60  # of a board's cached files, and of what it has learnt of its hosts
_REST_RATIO = 10  # seconds without a failing host, for each second that asking it took


class Watcher:
    """`board` is the newest that has been seen, and `periods` are all of its periods.

    `manifest` moves on with each handover that is seen, so retired keys never count again.
    """

    def __init__(self, manifest: Manifest, sources: Sequence[Source], warn: Warn) -> None:
        self.manifest, self._sources, self.warn = manifest, sources, warn
        self.board: Board | None = None
        self.periods: list[Period] = []
        self._reuse_until = self._rest_until = -inf
        self._answering: list[Source] = []

    def newest(self) -> Board:
        """Ask the hosts. Raises `Unavailable` if none has reached what was seen before."""
        if time.monotonic() < self._rest_until:
            try:
                return self._follow(self._answering)
            except Fork:
                raise
            except Error:
                self._rest_until = -inf
        return self._follow(self._sources)

    def move_to(self, checkpoint: Checkpoint, hosts: Hosts) -> Board:
        """Raises `Fork` unless the checkpoint extends the newest that has been seen."""
        board = Board(self.manifest, checkpoint, hosts)
        self.manifest = later_of(self.manifest, board.manifest)
        if self.board:
            board.check_extends(self.board.checkpoint, "the checkpoint that was read earlier")
        self.periods += board.periods(after=len(self.periods))
        self.board, self._reuse_until = board, time.monotonic() + _REUSE_SECONDS
        return board

    def _follow(self, sources: Sequence[Source]) -> Board:
        hosts, start = Hosts(sources, self.warn), time.monotonic()
        offers = gather_offers(self.manifest, hosts, self.warn)
        self.manifest = later_of(self.manifest, offers[0].checkpoint.manifest)
        seconds = time.monotonic() - start
        if len(offers) < len(sources) and seconds > MAX_SOURCE_LAG_SECONDS:
            # Leave the failing hosts alone for a while, or one that hangs would hold up every call.
            self._answering = [offer.source for offer in offers]
            self._rest_until = time.monotonic() + _REST_RATIO * seconds
        board, checkpoint = self.board, offers[0].checkpoint
        if board and checkpoint.head.size <= board.size:
            self._check_known(board, offers)
            if hosts.sources == board.hosts.sources and start < self._reuse_until:
                return board
        board = self.move_to(checkpoint, hosts)
        board.reconcile(offers, self.warn)
        return board

    def _check_known(self, board: Board, offers: Sequence[Offer]) -> None:
        """For offers that are no newer. This reads no file, since no host may have them now."""
        heads = {period.head for period in self.periods}
        for source, checkpoint in offers:
            if checkpoint.head not in heads:
                raise board.fork(checkpoint, f"the checkpoint of {source.name}")
        if offers[0].checkpoint.head.size < board.size:
            raise Unavailable(
                f"{offers[0].source.name} is stale or has been shortened, and no host that answers "
                f"has period {board.period}, which was read earlier"
            )
