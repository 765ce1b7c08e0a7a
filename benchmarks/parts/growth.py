"""What grows with the board: a restart, a close and a worker's heap, on a small and a large one."""

import time
from contextlib import ExitStack

import psutil

from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.boards import prefill
from benchmarks.fleet import new_fleet
from benchmarks.processes import heap_bytes
from benchmarks.trial import Trial

_ITEMS = {"small": 300_000, "large": 10_000_000}
_PERIODS = 10
_CLOSES_PER_ROUND = 2
_SETTLE_SECONDS = 120


def measure(trial: Trial) -> None:
    with ExitStack() as stack:
        fleets, samples = {}, {}
        for size, items in _ITEMS.items():
            items = items // 1000 if trial.quick else items
            fleet = fleets[size] = stack.enter_context(new_fleet(trial.scratch))
            samples[size] = prefill(fleet.deployment, items, 2 if trial.quick else _PERIODS)
            started = time.perf_counter()
            fleet.start(is_prefilled=True)
            seconds = time.perf_counter() - started
            trial.record(f"{size}: first start", {"seconds": seconds, "items": items})
            fleet.settle(_SETTLE_SECONDS)

        for _ in trial.many_rounds:
            for size, fleet in fleets.items():
                seconds = fleet.restart_worker(fleet.deployment.peers[-1])
                trial.record(f"{size}: restart", {"seconds": seconds})
                fleet.settle(_SETTLE_SECONDS)
                for _ in range(_CLOSES_PER_ROUND):
                    run = Run(Workload(trial.seed()), items=0)  # only its warm-up item
                    fleet.stream(run)
                    trial.record(f"{size}: close", {"seconds": fleet.close_and_check([run])})

        for size, fleet in fleets.items():
            fleet.require_clashes(samples[size])
            workers = [psutil.Process(fleet.worker_pid(peer)) for peer in fleet.deployment.peers]
            trial.record(f"{size}: heap", {"bytes": max(map(heap_bytes, workers))})
