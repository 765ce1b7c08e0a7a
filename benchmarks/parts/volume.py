"""A peer's peak memory with 50,000 open ballots of 60 kB, and through their close."""

import time
from collections.abc import Callable

import psutil

from bb_mq.board.reading.bucket import in_background
from bb_mq.errors import Invalid
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.fleet import running_fleet
from benchmarks.processes import SAMPLE_SECONDS, resident_bytes
from benchmarks.trial import Figures, Trial

_BALLOTS = 50_000
_BALLOT_BYTES = 60_000


def measure(trial: Trial) -> None:
    ballots = 200 if trial.quick else _BALLOTS
    run = Run(Workload(trial.seed(), body_bytes=_BALLOT_BYTES), items=ballots)
    with running_fleet(trial.scratch) as fleet:
        peers = [[psutil.Process(p) for p in fleet.pids(peer)] for peer in fleet.deployment.peers]

        def watch(work: Callable[[], float]) -> Figures:
            """`work` returns its seconds."""
            working, peak_bytes = in_background(work), 0
            while not working.done():
                peak_bytes = max(peak_bytes, *map(resident_bytes, peers))
                if run.first_failure:
                    run.stop()
                time.sleep(SAMPLE_SECONDS)
            return {"seconds": working.result(), "peak_bytes": peak_bytes, "items": ballots}

        def post() -> float:
            fleet.stream(run)
            return run.seconds

        trial.record("posting", watch(post))
        if run.first_failure:
            taken = run.figures()["receipted"]
            raise Invalid(f"the fleet stopped after {taken:,} ballots: {run.first_failure}")
        trial.record("closing", watch(lambda: fleet.close_and_check([run])))
