"""Keeping one poster's under-endorsed batches from spoiling our endorsements of the others'.

A poster may send batches to us alone. Our endorsements of those use up our quota at the other
peers (`period/quota.py`), who then turn away each endorsement that names one. So we endorse such a
poster's batches apart from the rest.
"""

from bb_mq.limits import MAX_UNDER_ENDORSED_BATCHES
from bb_mq.protocol.period.tallies import Tallies


class Quarantine:
    """Each period has its own."""

    def __init__(self, threshold: int) -> None:
        self._threshold = threshold
        self._recent: dict[bytes, list[bytes]] = {}  # by poster: batches that may lack t endorsers

    def add(self, poster: bytes, name: bytes, tallies: Tallies) -> bool:
        """Note a batch that we will endorse. False if too many of its poster's lack t endorsers."""
        recent = self._recent.setdefault(poster, [])
        if len(recent) >= MAX_UNDER_ENDORSED_BATCHES:
            recent[:] = [each for each in recent if len(tallies.endorsers(each)) < self._threshold]
        if has_room := len(recent) < MAX_UNDER_ENDORSED_BATCHES:
            recent.append(name)
        return has_room
