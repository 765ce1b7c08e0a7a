"""The parts of the benchmark. Each starts what it measures, and can be run alone."""

from collections.abc import Callable

from benchmarks.parts import faults, files, latency, million, proofs, singles, sweeps, throughput
from benchmarks.trial import Trial

PARTS: dict[str, Callable[[Trial], None]] = {
    "throughput": throughput.measure,
    "singles": singles.measure,
    "latency": latency.measure,
    "faults": faults.measure,
    "sweeps": sweeps.measure,
    "million": million.measure,
    "files": files.measure,
    "proofs": proofs.measure,
}
