"""The words for a peer's state. Only a peer that is `SIGNING` counts towards the threshold."""

from bb_mq.protocol.wire import states as protocol
from bb_mq.protocol.wire.messages import Status

SIGNING = protocol.State.SIGNING.value
STARTING = protocol.State.STARTING.value
CATCHING_UP = protocol.CATCHING_UP
RECOVERING = protocol.State.RECOVERING.value
EMPTY_STORE = protocol.State.EMPTY.value
ROLLED_BACK = protocol.State.ROLLED_BACK.value
# The rest are found outside the protocol: by the peer's shell, or by whoever asks the peer.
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
LOST_KEY_ADVICE = (
    "Restore that file from the backup. With none, replace the peer: `bb-mq replace-peer` on a "
    "fleet made by init, or else a handover."
)


def recover_advice(name: str) -> str:
    return f"Do not repair or restore it. Run `bb-mq recover {name}` where it runs."


def unloaded_status(state: str, published: int = 0, checkpoint: bytes = b"") -> Status:
    """The status of a worker in which the protocol is not running. Its open period is 0."""
    return Status(state, 0, published, None, False, False, None, 0, (), (), checkpoint)


def is_loaded(status: Status) -> bool:
    """Whether the protocol itself gave this status, so that its figures mean something."""
    return status.period > 0


def period_of(status: Status) -> int:
    """The period to show. Peers open one more after the final period, but it takes nothing."""
    return status.published if status.final else status.period
