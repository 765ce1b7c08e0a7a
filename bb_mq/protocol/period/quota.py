"""The bound on endorsements of batches that may not exist.

A batch is *backed* once we hold it, or f + 1 peers, and so an honest one, have endorsed it. Until
then a faulty peer may have made its name up, so each peer has a quota of rows that are not backed.
"""

from bb_mq.limits import MAX_UNBACKED_ROWS, MAX_UNBACKED_ROWS_WHEN_FULL
from bb_mq.protocol.context import Context


class Quota:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._used_rows = [0] * context.n
        self._unbacked: dict[bytes, set[int]] = {}  # the peers that are charged for each batch

    def has_room(self, signer: int) -> bool:
        used_rows = self._used_rows[signer]
        if self._context.store_full and used_rows >= MAX_UNBACKED_ROWS_WHEN_FULL:
            return False
        return used_rows < MAX_UNBACKED_ROWS

    def charge(self, signer: int, name: bytes) -> None:
        signers = self._unbacked.setdefault(name, set())
        self._used_rows[signer] += signer not in signers
        signers.add(signer)

    def refund(self, name: bytes) -> None:
        """The batch has become backed."""
        for signer in self._unbacked.pop(name, ()):
            self._used_rows[signer] -= 1
