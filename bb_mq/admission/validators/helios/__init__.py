"""The validator `helios`: a well-formed encrypted ballot of the election in its parameters."""

from bb_mq.admission.validators.extra import require

require("gmpy2")

from bb_mq.admission.validators.helios.ballot import read_ballot  # noqa: E402
from bb_mq.admission.validators.helios.election import read_election  # noqa: E402
from bb_mq.admission.validators.helios.proofs import verify  # noqa: E402
from bb_mq.formats.item import Item  # noqa: E402


class Helios:
    version = "1"

    def __init__(self, parameters: bytes, /) -> None:
        self._election = read_election(parameters)

    def check(self, item: Item, /) -> None:
        verify(self._election.key, read_ballot(self._election, item.body))
