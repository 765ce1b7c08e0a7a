"""Every error that bb-mq raises on purpose, each with the exit status that a command gives it."""


class Error(Exception):
    """The base of all of bb-mq's errors. Its text is fit to show to a user."""

    exit_status = 1


class InputError(Error):
    """The caller's own arguments, settings or files cannot be used."""

    exit_status = 2


class Invalid(Error):
    """Bytes from somebody else are malformed, or fail verification."""


class Fork(Invalid):
    """The peers signed two checkpoints of which neither extends the other."""


class ChainNeeded(Invalid):
    """It claims to be signed by a later manifest than any at hand, and so cannot be checked."""

    exit_status = 3


class Unavailable(Error):
    """Something is not there yet, or cannot be reached. Trying again is safe."""

    exit_status = 3


class NoReceipt(Error):
    """A post ended without a receipt, for `reason`."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class Refused(NoReceipt):
    """This post can never put its item on the board.

    `clash` says that another item is why. `rule` names the admission rule that it breaks, if any.
    """

    def __init__(self, reason: str, *, clash: bool = False, rule: str | None = None) -> None:
        super().__init__(reason)
        self.clash = clash
        self.rule = rule


class Unknown(NoReceipt):
    """The item may or may not reach the board. Post it again, or cancel the ballot."""

    exit_status = 3
