"""A million items in one period: posting, closing, memory, the audit and a restart."""

import asyncio
import time
from itertools import pairwise

import psutil
import uvloop

from bb_mq.board.reading.bucket import in_background
from bb_mq.client import AsyncClient
from bb_mq.errors import Invalid
from bb_mq.load.drivers import open_loop
from bb_mq.load.run import SAMPLE_EVERY_ITEMS, Run
from bb_mq.load.workload import Workload
from benchmarks.fleet import Fleet, running_fleet
from benchmarks.processes import SAMPLE_SECONDS, resident_bytes, time_command
from benchmarks.trial import Figures, Trial

_LIGHT_ITEMS_PER_SECOND = 10
_TENTHS = 10


def measure(trial: Trial) -> None:
    for _ in trial.rounds:
        _measure_once(trial)


def _measure_once(trial: Trial) -> None:
    with running_fleet(trial.scratch) as fleet:
        peers = [
            [psutil.Process(pid) for pid in fleet.pids(peer)] for peer in fleet.deployment.peers
        ]
        idle = [resident_bytes(peer) for peer in peers]

        run = Run(Workload(trial.seed()), items=trial.million)
        fleet.stream(run)
        _require_all_receipted(run)
        trial.record("posting", run.figures())
        for tenth, rate in enumerate(_rates_by_tenth(run, trial.million), 1):
            trial.record(f"tenth {tenth}", {"items_per_second": rate})
        loaded = [resident_bytes(peer) for peer in peers]

        light = Run(Workload(trial.seed()))
        closing = uvloop.run(_close_under_light_load(fleet, light, peers))
        trial.record("closing", closing)
        _require_all_receipted(light)
        fleet.close_and_check([run, light])
        slowest_ms = 1000 * max(light.latencies_seconds)
        # With fewer than 100 posts, the slowest stands in for the 99th percentile.
        trial.record("light stream", {"p99_ms": slowest_ms} | light.figures())

        audit = ["audit", "--manifest", fleet.manifest_path, "--board", fleet.board_folder]
        figures = time_command(audit, trial.scratch / "audit.out", one_core=True)
        trial.record("audit", figures | {"items_per_second": trial.million / figures["seconds"]})

        # Measured after the audit, by when the allocators have returned the period's pages.
        after = [resident_bytes(peer) for peer in peers]
        worst = max(range(len(peers)), key=lambda i: after[i] - idle[i])
        memory = {"idle_bytes": idle, "open_bytes": loaded, "published_bytes": after}
        figures = {name: sizes[worst] for name, sizes in memory.items()}
        trial.record("memory", figures | {"items": trial.million})

        trial.record("restart", {"seconds": fleet.restart_worker(fleet.deployment.peers[-1])})


def _require_all_receipted(run: Run) -> None:
    if run.first_failure:
        raise Invalid(f"a post got no receipt: {run.first_failure}")


def _rates_by_tenth(run: Run, items: int) -> list[float]:
    """Without the first and last 1%: a filling pipeline looks slow, and a draining one fast."""
    step, margin = items // _TENTHS, items // 100
    margin -= margin % SAMPLE_EVERY_ITEMS
    marks = [margin, *range(step, items, step), items - margin]
    times = {mark: run.samples[mark][0] if mark else run.started for mark in marks}
    return [(end - start) / (times[end] - times[start]) for start, end in pairwise(marks)]


async def _close_under_light_load(
    fleet: Fleet, light: Run, peers: list[list[psutil.Process]]
) -> Figures:
    """Time a close, while a light load runs and memory is sampled.

    Both go on until the next period is published too. A peer asks to end that period only after it
    has moved this period's keys into its index, so the figures include that work.
    """

    def close() -> Figures:
        started = time.perf_counter()
        fleet.wait_until_published(fleet.close())
        seconds = time.perf_counter() - started
        fleet.wait_until_published(fleet.close())
        next_seconds = time.perf_counter() - started
        return {
            "seconds": seconds,
            "next_seconds": next_seconds,
        }

    peak_bytes = 0
    async with AsyncClient.open(fleet.folder) as client:
        posting = asyncio.create_task(open_loop(light, client.post, _LIGHT_ITEMS_PER_SECOND))
        while not (light.started or posting.done()):
            await asyncio.sleep(SAMPLE_SECONDS)
        closing = in_background(close)
        while not closing.done():
            peak_bytes = max(peak_bytes, *map(resident_bytes, peers))
            await asyncio.sleep(SAMPLE_SECONDS)
        light.stop()
        await posting
    return closing.result() | {"peak_bytes": peak_bytes}
