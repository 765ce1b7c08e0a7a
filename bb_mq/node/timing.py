"""The protocol's timeouts, stretched to fit the distance to the other peers."""

from collections.abc import Sequence
from dataclasses import replace

from bb_mq.protocol.context import Timing

_NEAR = Timing()
_MAX_HEARTBEAT_SECONDS = _NEAR.silence_seconds / 2  # the others may think that we are near


def timing_for(round_trips_seconds: Sequence[float], threshold: int) -> Timing:
    """`round_trips_seconds` are to those of the other peers that answer.

    Waits that hold up a close go by the nearest peers that make a quorum with us. So a faulty peer
    cannot lengthen them by answering late, as long as enough honest ones answer.
    """
    nearest_first = sorted(round_trips_seconds)
    quorum = max(nearest_first[: threshold - 1], default=0.0)
    farthest = max(nearest_first, default=0.0)
    # A long link that loses packets carries so little that heartbeats alone could fill it.
    heartbeat_seconds = min(max(_NEAR.heartbeat_seconds, farthest), _MAX_HEARTBEAT_SECONDS)
    # The multiples leave time for a lost packet, which holds a link up for about two round trips.
    return replace(
        _NEAR,
        heartbeat_seconds=heartbeat_seconds,
        silence_seconds=_NEAR.silence_seconds + 4 * farthest,
        fetch_seconds=_NEAR.fetch_seconds + 2 * quorum,
        freeze_seconds=_NEAR.freeze_seconds + 2 * quorum,
        view_seconds=_NEAR.view_seconds + 4 * quorum,
        copy_after_seconds=_NEAR.copy_after_seconds + 4 * quorum,
    )
