"""Single posts in a closed loop: from one client, from many, and from callers that share one."""

from contextlib import ExitStack
from functools import partial

import uvloop

from bb_mq.load.drivers import Post, closed_loop
from bb_mq.load.run import Run
from benchmarks import http_client
from benchmarks.etcd.cluster import running_cluster
from benchmarks.fleet import Fleet, running_fleet
from benchmarks.trial import Figures, Trial

LONE, SEPARATE, SHARED = "one post at a time", "64 separate clients", "256 callers, one client"
OVER_HTTP = "256 callers, one web worker"
ETCD = {LONE: f"etcd: {LONE}", SEPARATE: "etcd: 64 callers", SHARED: "etcd: 256 callers"}
_CALLERS = {LONE: 1, SEPARATE: 64, SHARED: 256}
_SECONDS = {LONE: 2, SEPARATE: 3, SHARED: 2}


def measure(trial: Trial) -> None:
    with ExitStack() as stack:
        fleets = {
            version: stack.enter_context(
                running_fleet(trial.scratch, version, posters=_CALLERS[SEPARATE])
            )
            for version in trial.versions
        }
        etcd = stack.enter_context(running_cluster(trial.scratch))

        def measure_etcd(shape: str, seed: int) -> None:
            if etcd:
                run, drive = trial.run(seed, _SECONDS[shape]), partial(_loop, _CALLERS[shape])
                trial.record(ETCD[shape], etcd.measure_posts(run, drive))

        for shape in (LONE, SEPARATE):
            for number in trial.many_rounds:
                seed, seconds = trial.seed(), trial.seconds(_SECONDS[shape])
                for version in trial.versions_in_turn(number):
                    figures = fleets[version].generate(seed, seconds, clients=_CALLERS[shape])
                    trial.record(f"{version.name}: {shape}", figures)
                measure_etcd(shape, seed)

        fleet = fleets[trial.versions[0]]
        token = fleet.add_token()
        for _ in trial.rounds:
            seed, drive = trial.seed(), partial(_loop, _CALLERS[SHARED])
            figures = fleet.measure_posts(trial.run(seed, _SECONDS[SHARED]), drive)
            trial.record(f"bb-mq: {SHARED}", figures)
            run = trial.run(trial.seed(), _SECONDS[SHARED])
            trial.record(f"bb-mq: {OVER_HTTP}", _over_http(fleet, token, run))
            measure_etcd(SHARED, seed)


async def _loop(callers: int, run: Run, post: Post) -> None:
    await closed_loop(run, [post] * callers)


def _over_http(fleet: Fleet, token: str, run: Run) -> Figures:
    async def drive() -> None:
        url = fleet.deployment.web.url
        async with http_client.connections(url, token, _CALLERS[SHARED]) as opened:
            await closed_loop(run, [connection.post for connection in opened])

    uvloop.run(drive())
    return fleet.conclude(run)
