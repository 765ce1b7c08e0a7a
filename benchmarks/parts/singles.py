"""Single posts in a closed loop: one at a time, and 256 at once, directly and over HTTP."""

from functools import partial

import uvloop

from bb_mq.load.drivers import Post, closed_loop
from bb_mq.load.run import Run
from benchmarks import http_client
from benchmarks.etcd.cluster import running_cluster
from benchmarks.fleet import Fleet, running_fleet
from benchmarks.trial import Figures, Trial

CALLERS = 256
_SECONDS = {1: 2, CALLERS: 3}


def measure(trial: Trial) -> None:
    with running_fleet(trial.scratch) as fleet, running_cluster(trial.scratch) as etcd:
        token = fleet.add_token()
        for _ in trial.rounds:
            # Single posts get extra, alternating runs, since the machine's speed drifts by more
            # than the two systems differ.
            for callers in [1] * len(trial.rounds) + [CALLERS]:
                seed, seconds, drive = trial.seed(), _SECONDS[callers], partial(_loop, callers)
                figures = fleet.measure_posts(trial.run(seed, seconds), drive)
                trial.record(f"bb-mq, {callers} at a time", figures)
                if etcd:
                    figures = etcd.measure_posts(trial.run(seed, seconds), drive)
                    trial.record(f"etcd, {callers} at a time", figures)
            run = trial.run(trial.seed(), _SECONDS[CALLERS])
            trial.record(f"bb-mq over HTTP, {CALLERS} at a time", _over_http(fleet, token, run))


async def _loop(callers: int, run: Run, post: Post) -> None:
    await closed_loop(run, [post] * callers)


def _over_http(fleet: Fleet, token: str, run: Run) -> Figures:
    async def drive() -> None:
        async with http_client.connections(fleet.deployment.web.url, token, CALLERS) as opened:
            await closed_loop(run, [connection.post for connection in opened])

    uvloop.run(drive())
    return fleet.conclude(run)
