"""The words with which the protocol gives a peer's state in a `Status`."""

from enum import StrEnum


class State(StrEnum):
    """Whether its store can be trusted. `recovery.py` has the transitions, and stores the word."""

    STARTING = "starting"
    SIGNING = "signing"
    EMPTY = "empty store"
    ROLLED_BACK = "rolled back"
    RECOVERING = "recovering"


CATCHING_UP = "catching up"  # said in place of "signing" while the peer's board is behind
