"""Choosing which peer to ask for something that several may hold."""

from collections.abc import Sequence

from bb_mq.protocol.context import Context

_TURN_TIMEOUTS = 8  # how long one source is kept, counted in timeouts of a request


class SourcePicker:
    """Allows one request at a time.

    It moves on from a peer that does not answer in time. Now and then it also moves on from one
    that does, so that a liar gains little by answering just in time.
    """

    def __init__(self, context: Context, first: int = 0) -> None:
        self._context = context
        self._source = first
        self._chosen_at = context.now
        self._asked_at: float | None = None

    def is_free(self) -> bool:
        """Whether the last request has been answered, or has timed out."""
        timeout_seconds = self._context.timing.fetch_seconds
        return self._asked_at is None or self._context.now >= self._asked_at + timeout_seconds

    def choose(self, holders: Sequence[int] = ()) -> int:
        """The peer to ask now, from among `holders` if we hear any of them."""
        context = self._context
        heard = context.heard()
        sources = [peer for peer in heard if peer in holders] or heard or context.others
        turn_ends_at = self._chosen_at + _TURN_TIMEOUTS * context.timing.fetch_seconds
        timed_out = self._asked_at is not None
        if timed_out or context.now > turn_ends_at or self._source not in sources:
            self._source = next((peer for peer in sources if peer > self._source), sources[0])
            self._chosen_at = context.now
        self._asked_at = context.now
        return self._source

    def answered(self) -> None:
        self._asked_at = None
