"""When and to whom a board was handed, as readers are told it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.times import times_of
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.times import in_utc, rfc_3339


@dataclass(frozen=True)
class Handover:
    """`period` is the old peers' last, and `published_by` its date. The rest is the successor's."""

    period: int
    published_by: datetime | None
    peers: tuple[str, ...]
    threshold: int
    board_id: str

    def report(self) -> dict[str, Any]:
        unix_time = int(self.published_by.timestamp()) if self.published_by else None
        return vars(self) | {"published_by": rfc_3339(unix_time)}


def handovers_of(manifest: Manifest, board: Board | None = None) -> tuple[Handover, ...]:
    """All that the manifest knows of, oldest first. The dates come from the board's hosts."""
    found = []
    for successor in manifest.chain:
        if takeover := successor.takeover:
            period, names = takeover.end.period, tuple(peer.name for peer in successor.peers)
            times = times_of(board, period, takeover.head) if board else None
            date = in_utc(times.published_by) if times else None
            found.append(
                Handover(period, date, names, successor.threshold, successor.board_id.hex())
            )
    return tuple(found)
