"""The receipts that a poster's later items may need for `after`, which it finds by itself."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from bb_mq.formats.outcome import Outcome
from bb_mq.formats.receipt import Receipt
from bb_mq.formats.rules import Rules
from bb_mq.protocol.poster.holdback import Submission
from bb_mq.protocol.wire.batch import kind_of

# So many periods after its own, an item is on the board of every peer that takes posts.
_PUBLISHED_AFTER_PERIODS = 3


class Shelf(Protocol):
    """Receipts by label, `key NUL kind`. One input may hold millions, so the shell keeps them."""

    def put(self, receipts: Iterable[tuple[bytes, Receipt]], /) -> None: ...

    def get(self, label: bytes, /) -> str:
        """The receipt's text, or "" if there is none."""

    def forget(self, up_to_period: int, /) -> None: ...


class Prerequisites:
    def __init__(self, rules: Rules, shelf: Shelf | None) -> None:
        self._first_of, self._shelf = rules.prerequisites, shelf if rules.prerequisites else None

    def note(
        self, submission: Submission, positions: Sequence[int], outcomes: Sequence[Outcome]
    ) -> None:
        if self._shelf:
            entries, firsts = submission.entries, set(self._first_of.values())
            self._shelf.put(
                (entries[position][:-33], outcome)
                for position, outcome in zip(positions, outcomes, strict=False)
                if isinstance(outcome, Receipt) and kind_of(entries[position]) in firsts
            )

    def on_period(self, period: int) -> None:
        if self._shelf:
            self._shelf.forget(period - _PUBLISHED_AFTER_PERIODS)

    def receipts(self, submission: Submission, positions: Sequence[int]) -> tuple[str, ...]:
        """For each of these items. Empty if none has any."""
        found = [self._receipt(submission, p) for p in positions] if self._first_of else []
        return tuple(found) if any(found) else ()

    def _receipt(self, submission: Submission, position: int) -> str:
        key, first = (
            submission.keys[position],
            self._first_of.get(kind_of(submission.entries[position])),
        )
        given = submission.after.get(position)
        if given and (given.key, given.kind) == (key, first):
            return str(given)
        return self._shelf.get(f"{key}\0{first}".encode()) if self._shelf and first else ""
