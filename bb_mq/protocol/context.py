"""What all the parts of one peer share: who it is, the time, and whom it hears."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass

from bb_mq.admission.checks import Authors
from bb_mq.formats.directory import Access, Listed
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_PERIOD_BATCHES
from bb_mq.protocol.meter import Meter
from bb_mq.protocol.notary import Notary
from bb_mq.protocol.outbox import Outbox
from bb_mq.protocol.room import Room, fetch_ratio


@dataclass(frozen=True)
class Timing:
    """Progress depends on these. Safety never does."""

    heartbeat_seconds: float = 0.25
    tick_seconds: float = 0.05  # how often to look again while waiting for something
    silence_seconds: float = 2.0  # after which a peer is not waited for
    fetch_seconds: float = 0.5  # before asking for a batch, and before asking somebody else
    freeze_seconds: float = 1.0
    view_seconds: float = 2.0
    view_growth: float = 1.5
    copy_after_seconds: float = 2.0  # before copying a period from others rather than building it
    validation_seconds: float = 2.0  # that a batch's ready items wait for the next verdict
    timestamp_seconds: float = 60.0  # before signing the time of the same checkpoint again


class Context:
    def __init__(
        self, manifest: Manifest, me: int, keys: Keys, timing: Timing, stored: Mapping[bytes, bytes]
    ) -> None:
        self.manifest, self.me, self.keys, self.timing = manifest, me, keys, timing
        self.n, self.t, self.f = len(manifest.peers), manifest.threshold, manifest.tolerated
        self.others = [peer for peer in range(self.n) if peer != me]
        self.outbox = Outbox()
        self.meter = Meter()
        self.notary = Notary(manifest, me, keys, self.outbox, self.meter, stored)
        self.now = 0.0  # a clock that never runs backwards
        self.posters: dict[bytes, Listed] = {}  # by link key
        self.operators: dict[bytes, str] = {}  # names, by signing key
        self.rolls: Mapping[str, Authors] = {}  # by kind
        self.heard_at: dict[int, float] = {}
        self.store_full = False
        self.budget = Room(sys.maxsize, sys.maxsize, MAX_PERIOD_BATCHES)  # for all live periods
        self.fetch_ratio = fetch_ratio(manifest)

    def admit(self, access: Access) -> None:
        self.posters = {poster.link_key: poster for poster in access.posters}
        self.operators = {operator.sign_key: operator.name for operator in access.operators}

    def heard(self) -> list[int]:
        since = self.now - self.timing.silence_seconds
        return [peer for peer in self.others if self.heard_at.get(peer, since) > since]
