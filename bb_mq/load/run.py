"""One run of a load: which items were sent, how each ended, and the figures that follow."""

import math
import time
from array import array
from collections.abc import Iterator

from bb_mq.errors import NoReceipt, Refused
from bb_mq.load.workload import Workload

UNKNOWN, RECEIPTED, REFUSED = range(3)
WARM_UP = 0  # the number of the item that opens the connections, before the clock starts
_PERCENTILES = {"p50_ms": 500, "p99_ms": 990, "p999_ms": 999}  # in thousandths
SAMPLE_EVERY_ITEMS = 1000


class Run:
    """Hands out item numbers for `seconds`, or up to `items` of them, and keeps the outcomes.

    The clock runs from `start` until `finish`, which a driver calls after the last answer.
    """

    def __init__(
        self, workload: Workload, *, seconds: float = math.inf, items: float = math.inf
    ) -> None:
        self.workload = workload
        self.outcomes = bytearray([UNKNOWN])  # by item number
        self.latencies_seconds = array("d")
        self.samples: dict[int, tuple[float, str]] = {}  # number: (when, receipt)
        self.first_failure: NoReceipt | None = None
        self.unsent = 0  # posts of an open loop that fell due and could not even be sent
        self.started = self.deadline = self.seconds = self._cpu_seconds = 0.0
        self._limit_seconds = seconds
        self._limit_items = items

    def start(self) -> None:
        """Start the clock, once the warm-up item has its receipt. That item counts in no figure."""
        self.outcomes[WARM_UP] = RECEIPTED
        self._cpu_seconds = time.process_time()
        self.started = time.perf_counter()
        self.deadline = self.started + self._limit_seconds

    def stop(self) -> None:
        """End the run early. Posts in flight are still waited for."""
        self.deadline = time.perf_counter()

    def finish(self) -> None:
        self.seconds = time.perf_counter() - self.started
        self._cpu_seconds = time.process_time() - self._cpu_seconds

    def take(self) -> int:
        self.outcomes.append(UNKNOWN)
        return len(self.outcomes) - 1

    def numbers(self) -> Iterator[int]:
        """Take numbers until the run is over. Any number of callers may do so at once."""
        while len(self.outcomes) <= self._limit_items and time.perf_counter() < self.deadline:
            yield self.take()

    def record(self, number: int, outcome: object) -> None:
        """`outcome` is a `NoReceipt`, or else whatever the system gives as its receipt."""
        if isinstance(outcome, NoReceipt):
            refused = isinstance(outcome, Refused)
            self.outcomes[number] = REFUSED if refused else UNKNOWN
            if self.first_failure is None and not (refused and self.workload.clashes(number)):
                self.first_failure = outcome
            return
        self.outcomes[number] = RECEIPTED
        if number % SAMPLE_EVERY_ITEMS == 0 or number == WARM_UP + 1:
            # As text, since a receipt keeps its whole batch's tree alive.
            self.samples[number] = (time.perf_counter(), str(outcome))

    def figures(self) -> dict[str, float]:
        receipted = self.outcomes.count(RECEIPTED, WARM_UP + 1)
        figures = {
            "seconds": self.seconds,
            "receipted": receipted,
            "refused": self.outcomes.count(REFUSED),
            "unknown": self.outcomes.count(UNKNOWN),
            "unsent": self.unsent,
            "items_per_second": receipted / self.seconds,
            "generator_cores": self._cpu_seconds / self.seconds,
        }
        ordered = sorted(self.latencies_seconds)
        for name, thousandths in _PERCENTILES.items():
            # A percentile is left out unless at least one sample lies beyond it.
            if beyond := len(ordered) * (1000 - thousandths) // 1000:
                figures[name] = 1000 * ordered[-beyond - 1]
        return figures
