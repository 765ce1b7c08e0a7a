"""Ending a split: two clashing items that some peers each have locked, and neither can certify.

The locks go when their period is published. But devices that keep retrying would renew them before
that, or race and split the peers again after it. So a peer remembers the *contested* keys, and
*defers* items under them: it neither endorses nor refuses, and the poster posts them again.

    period p      the split
    p + 1         nothing is renewed while p's locks last; then the lowest rival goes first,
                  if it has been posted again
    p + 2         it has been, so it is certified, and the others are refused

Deferring is always safe, so none of this is stored.
"""

from dataclasses import dataclass, field

from bb_mq.limits import MAX_CONTEST_RIVALS, MAX_CONTESTS


@dataclass
class _Contest:
    began_in: int
    # The lowest entries that were posted after that period, each with the last period it came in.
    rivals: dict[bytes, int] = field(default_factory=dict)

    def current(self, period: int) -> list[bytes]:
        """An item whose poster has given up holds the others back for one more period at most."""
        return sorted(entry for entry, came_in in self.rivals.items() if came_in >= period - 1)


class Contests:
    def __init__(self) -> None:
        self._by_key: dict[int, _Contest] = {}  # by key hash, the oldest first

    def among(self, hashes: list[int], period: int) -> dict[int, list[bytes]]:
        """Those of these keys that are contested, each with the rivals that may go first."""
        if not self._by_key:
            return {}
        return {key: self._by_key[key].current(period) for key in self._by_key.keys() & hashes}

    def note(self, key_hash: int, entry: bytes, period: int) -> None:
        """This entry has been posted under a contested key, or has just made its key contested."""
        contest = self._by_key.setdefault(key_hash, _Contest(period))
        if period > contest.began_in:
            contest.rivals[entry] = period
            lowest = contest.current(period)[:MAX_CONTEST_RIVALS]
            contest.rivals = {each: contest.rivals[each] for each in lowest}
        if len(self._by_key) > MAX_CONTESTS:
            del self._by_key[next(iter(self._by_key))]
