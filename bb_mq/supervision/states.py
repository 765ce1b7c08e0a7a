"""The words for a peer's state. Only a peer that is `SIGNING` counts towards the threshold."""

from bb_mq.protocol.wire.messages import Status

SIGNING = "signing"
STARTING = "starting"
CATCHING_UP = "catching up"
RECOVERING = "recovering"
EMPTY_STORE = "empty store"
ROLLED_BACK = "rolled back"
# The protocol knows only those above.
NO_ANSWER = "no answer"
NO_STORE = "no store"
DAMAGED_STORE = "damaged store"
MENDING = "mending"
BUSY = "busy"
CUT_OFF = "cut off"
FAILING = "failing"
STANDING_BY = "standing by"  # it copies the board, until that is handed to it
HANDED_OVER = "handed over"

LOST_STORE = EMPTY_STORE, ROLLED_BACK, DAMAGED_STORE  # which `bb-mq recover` is for


def recover_advice(name: str) -> str:
    return f"Do not repair or restore it. Run `bb-mq recover {name}` where it runs."


def period_of(status: Status) -> int:
    """The period to show. Peers open one more after the final period, but it takes nothing."""
    return status.published if status.final else status.period
