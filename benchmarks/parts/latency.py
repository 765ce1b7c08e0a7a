"""Open-loop latency of single posts against the offered rate."""

from functools import partial

from bb_mq.load.drivers import open_loop
from benchmarks.etcd.cluster import running_cluster
from benchmarks.fleet import running_fleet
from benchmarks.trial import Trial

_SECONDS = 2.5  # long enough for a p99.9 at the lowest rate
_RATES = (500, 2000, 5000, 10_000)
_MAX_ETCD_RATE = 5000


def measure(trial: Trial) -> None:
    with running_fleet(trial.scratch) as fleet, running_cluster(trial.scratch) as etcd:
        for _ in trial.rounds:
            for rate in _RATES[:2] if trial.quick else _RATES:
                seed, drive = trial.seed(), partial(open_loop, items_per_second=rate)
                figures = fleet.measure_posts(trial.run(seed, _SECONDS), drive)
                trial.record(f"bb-mq at {rate:,}/s", figures | {"offered": rate})
                if etcd and rate <= _MAX_ETCD_RATE:
                    figures = etcd.measure_posts(trial.run(seed, _SECONDS), drive)
                    trial.record(f"etcd at {rate:,}/s", figures | {"offered": rate})
