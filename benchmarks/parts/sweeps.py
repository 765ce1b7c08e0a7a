"""Throughput against batch size, body size, the number of posters and the number of peers."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

import uvloop

from bb_mq.client import AsyncClient
from bb_mq.formats.item import Item
from bb_mq.load.drivers import warm_up
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.chunks import post_in_chunks
from benchmarks.fleet import Fleet, running_fleet
from benchmarks.trial import Figures, Trial

STANDARD = "standard"
_SECONDS = 2
_BATCH_ITEMS = (1, 16, 256, 4096)
_POSTERS = 200
_CHUNK_ITEMS = 64


def measure(trial: Trial) -> None:
    def run(body_bytes: int = 1024) -> Run:
        return trial.run(Workload(trial.seed(), body_bytes=body_bytes), _SECONDS)

    with running_fleet(trial.scratch, posters=8 if trial.quick else _POSTERS) as fleet:
        for _ in trial.rounds:
            trial.record(STANDARD, fleet.measure_stream(run()))
            for size in _BATCH_ITEMS[::3] if trial.quick else _BATCH_ITEMS:
                figures = fleet.measure_stream(run(), batch_items=size)
                trial.record(f"batches of {size:,}", figures | {"batch_items": size})
            trial.record("bodies of 256 B", fleet.measure_stream(run(256)))
            case = f"{len(fleet.poster_keys)} posters, {_CHUNK_ITEMS} items at a time each"
            trial.record(case, _many_posters(fleet, run()))
    with running_fleet(trial.scratch, peers=7) as fleet:
        for _ in trial.rounds:
            trial.record("7 peers", fleet.measure_stream(run()))


def _many_posters(fleet: Fleet, run: Run) -> Figures:
    """Each poster has its own key and its own connections, so no two share a batch."""

    async def post_all(client: AsyncClient, items: list[Item]) -> Sequence[object]:
        return [outcome async for outcome in client.post_many(items)]

    async def drive(keys: list[Path]) -> None:
        async with AsyncExitStack() as stack:
            clients = [
                await stack.enter_async_context(AsyncClient.open(fleet.folder, key=key))
                for key in keys
            ]
            await warm_up(run, [client.post for client in clients])
            await post_in_chunks(run, [partial(post_all, c) for c in clients], _CHUNK_ITEMS)

    uvloop.run(drive(fleet.poster_keys))
    return fleet.conclude(run)
