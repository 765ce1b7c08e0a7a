"""The parts of the benchmark, the most important first. Each starts what it measures."""

from collections.abc import Callable

from benchmarks.parts import (
    admission,
    faults,
    files,
    growth,
    handover,
    latency,
    million,
    proofs,
    singles,
    sweeps,
    throughput,
    validators,
    volume,
)
from benchmarks.trial import Trial

PARTS: dict[str, Callable[[Trial], None]] = {
    "throughput": throughput.measure,
    "large": throughput.measure_large,
    "singles": singles.measure,
    "admission": admission.measure,
    "validators": validators.measure,
    "volume": volume.measure,
    "growth": growth.measure,
    "million": million.measure,
    "handover": handover.measure,
    "proofs": proofs.measure,
    "faults": faults.measure,
    "files": files.measure,
    "latency": latency.measure,
    "sweeps": sweeps.measure,
}
