"""Charging each sender for the work that its messages cause, so that none crowds out the rest.

A sender has a few accounts, and each may use a fixed share of our time. While an account is
overdrawn its messages are not looked into. That costs an honest sender little, since whatever
matters is sent again, and since work that proves useful is refunded.

The protocol has no clock to time itself with, so work is reckoned by the estimates below.
"""

from collections.abc import Hashable
from enum import IntEnum, auto

from bb_mq.limits import MAX_WORK_BURST_SECONDS, MAX_WORK_SHARE

MESSAGE_SECONDS = 20e-6
BYTE_SECONDS = 1.5e-9  # to read, copy or hash it
ROW_SECONDS = 1e-6  # a row of an endorsement or a page; an item that is listed or hashed
JUDGEMENT_SECONDS = 25e-6  # finding why one item is refused
FILE_SECONDS = 50e-6  # opening one
SIGNATURE_SECONDS = 100e-6  # making or checking an Ed25519 signature
LOCK_SECONDS = 250e-6  # locking some more items of a stored batch
SHARE_SECONDS = 500e-6  # making a threshold share
PAIRING_SECONDS = 2e-3  # checking a share, or the group's signature


class Purpose(IntEnum):
    """Accounts are kept apart, so that a peer that fetches a lot can still vote."""

    STATEMENTS = auto()  # and heartbeats
    ENDORSEMENTS = auto()
    REQUESTS = auto()
    ANSWERS = auto()
    FILES = auto()  # of the board, for a peer that catches up
    POSTS = auto()
    CLAIMS = auto()


class Meter:
    def __init__(self) -> None:
        # For each account, the time at which its share will have paid for all its work so far.
        self._paid_at: dict[tuple[Hashable, Purpose], float] = {}
        self._account: tuple[Hashable, Purpose] | None = None
        self._now = 0.0

    def begin(self, sender: Hashable, purpose: Purpose, now: float) -> bool:
        """Charge this account for all that follows. False if it is overdrawn."""
        self._account = account = sender, purpose
        self._now = now
        if self._paid_at.get(account, now) > now:
            return self.has_room()
        self._paid_at[account] = now
        return True

    def end(self) -> None:
        """What follows is our own work, and is charged to nobody."""
        self._account = None

    def has_room(self) -> bool:
        limit = self._now + MAX_WORK_BURST_SECONDS / MAX_WORK_SHARE
        return self._account is None or self._paid_at[self._account] <= limit

    def spend(self, seconds: float) -> None:
        if self._account:
            self._paid_at[self._account] += seconds / MAX_WORK_SHARE

    def refund(self, seconds: float) -> None:
        self.spend(-seconds)
