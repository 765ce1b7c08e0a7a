"""What a part of the benchmark is handed: its sizes, a folder, and somewhere to put figures."""

import itertools
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.versions import PRESENT, Version

Figures = dict[str, float]
Cases = dict[str, list[Figures]]  # each case's figures, one set for each round


@dataclass
class Trial:
    """A `quick` trial shows that the harness works. Its figures mean nothing."""

    scratch: Path
    quick: bool = False
    versions: tuple[Version, ...] = (PRESENT,)  # and then the release, if it is compared
    cases: Cases = field(default_factory=dict)
    _seeds: Iterator[int] = field(default_factory=itertools.count)

    @property
    def rounds(self) -> range:
        return range(1 if self.quick else 3)

    @property
    def many_rounds(self) -> range:
        """Extra rounds, for short runs whose differences are smaller than the machine's drift."""
        return range(1 if self.quick else 5)

    @property
    def million(self) -> int:
        return 10_000 if self.quick else 1_000_000

    def versions_in_turn(self, round_number: int) -> tuple[Version, ...]:
        """Neither version always goes first."""
        return self.versions[:: -1 if round_number % 2 else 1]

    def seconds(self, seconds: float) -> float:
        return 0.3 if self.quick else seconds

    def seed(self) -> int:
        """A seed that no earlier run of this trial had, so that its keys are new."""
        return next(self._seeds)

    def run(self, workload: Workload | int, seconds: float) -> Run:
        """A timed run of this workload, or of the standard one with this seed."""
        if isinstance(workload, int):
            workload = Workload(workload)
        return Run(workload, seconds=self.seconds(seconds))

    def record(self, case: str, figures: Figures) -> None:
        self.cases.setdefault(case, []).append(figures)
        shown = (
            f"{figures[name]:,.{digits}f} {unit}"
            for name, digits, unit in _PROGRESS
            if name in figures
        )
        print(f"  {case}: {', '.join(shown) or 'measured'}", file=sys.stderr, flush=True)


_PROGRESS = [
    ("items_per_second", 0, "items/s"),
    ("p50_ms", 2, "ms p50"),
    ("peer_cpu_us", 0, "µs of a peer"),
    ("seconds", 2, "s"),
]
