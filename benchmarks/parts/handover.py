"""What posts feel of `bb-mq replace-peer` on a large board, and how long the command takes."""

import asyncio
import time

import uvloop

from bb_mq.client import AsyncClient
from bb_mq.load import drivers
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.boards import prefill
from benchmarks.fleet import Fleet, new_fleet
from benchmarks.trial import Figures, Trial

CASES = {"the replaced peer runs": False, "it is dead": True}
_PERIODS = 10
_POSTS_PER_SECOND = 100
_MARGIN_SECONDS = 3  # of posting, before the command and after it
_SETTLE_SECONDS = 120


def measure(trial: Trial) -> None:
    with new_fleet(trial.scratch) as fleet:
        samples = prefill(fleet.deployment, trial.million, 2 if trial.quick else _PERIODS)
        fleet.start(is_prefilled=True)
        for number in trial.rounds:
            for case, is_dead in CASES.items():
                fleet.settle(trial.seconds(_SETTLE_SECONDS))
                peer = fleet.deployment.peers[number]
                if is_dead:
                    fleet.stop(peer)
                run = Run(Workload(trial.seed()))
                seconds = uvloop.run(
                    _replace_under_load(fleet, peer.name, run, trial.seconds(_MARGIN_SECONDS))
                )
                figures = _figures(fleet.conclude(run), run)
                trial.record(case, figures | {"seconds": seconds, "items": trial.million})
                fleet.require_clashes(samples)


async def _replace_under_load(fleet: Fleet, name: str, run: Run, margin_seconds: float) -> float:
    async with AsyncClient.open(fleet.folder) as client:
        posting = asyncio.create_task(drivers.open_loop(run, client.post, _POSTS_PER_SECOND))
        try:
            while not (run.started or posting.done()):
                await asyncio.sleep(0.01)
            await asyncio.sleep(margin_seconds)
            started = time.perf_counter()
            await fleet.replace_peer(name)
            seconds = time.perf_counter() - started
            await asyncio.sleep(margin_seconds)
        finally:
            run.stop()
            await posting
    return seconds


def _figures(of_run: Figures, run: Run) -> Figures:
    failed = sum(of_run[name] for name in ("refused", "unknown", "unsent"))
    return of_run | {"failed": failed, "longest_seconds": max(run.latencies_seconds)}
