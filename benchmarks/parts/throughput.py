"""`post_many` against etcd's batched transactions, at the shape that suits etcd best."""

from collections.abc import Sequence
from typing import NamedTuple

from bb_mq.errors import NoReceipt
from bb_mq.formats.item import Item
from bb_mq.load.drivers import warm_up
from bb_mq.load.run import Run
from benchmarks.chunks import post_in_chunks
from benchmarks.etcd.client import EtcdClient
from benchmarks.etcd.cluster import Cluster, running_cluster
from benchmarks.fleet import running_fleet
from benchmarks.trial import Figures, Trial

_SECONDS = 6
_HEAT_SECONDS = 1
_FINAL_SECONDS = 2.5
_FINALISTS = 3


class Shape(NamedTuple):
    batch_items: int
    in_flight: int

    def __str__(self) -> str:
        return f"{self.batch_items:,} items, {self.in_flight} in flight"


_SHAPES = [
    Shape(batch_items, in_flight)
    for batch_items in (64, 128, 256, 512, 1024, 4096)
    for in_flight in (2, 8, 32)
    if 256 <= batch_items * in_flight <= 8192
]


def measure(trial: Trial) -> None:
    with running_cluster(trial.scratch) as etcd:
        best = _best_shape(trial, etcd) if etcd else None
    # The sweep's cluster is dropped, so that both systems start empty.
    with running_fleet(trial.scratch) as fleet, running_cluster(trial.scratch) as etcd:
        for _ in trial.rounds:
            seed = trial.seed()
            trial.record("bb-mq", fleet.measure_stream(trial.run(seed, _SECONDS)))
            if etcd and best:
                trial.record("etcd", _batched(etcd, trial.run(seed, _SECONDS), best))


def _best_shape(trial: Trial, etcd: Cluster) -> Shape:
    """Try each shape briefly and the best ones for longer, so that no lucky second decides."""

    def rate(stage: str, shape: Shape, seconds: float) -> float:
        figures = _batched(etcd, trial.run(trial.seed(), seconds), shape)
        trial.record(f"etcd {stage}: {shape}", figures)
        return figures["items_per_second"]

    shapes = _SHAPES[:1] if trial.quick else _SHAPES
    ranked = sorted(shapes, key=lambda shape: -rate("heat", shape, _HEAT_SECONDS))
    return max(ranked[:_FINALISTS], key=lambda shape: rate("final", shape, _FINAL_SECONDS))


def _batched(etcd: Cluster, run: Run, shape: Shape) -> Figures:
    async def drive(run: Run, client: EtcdClient) -> None:
        async def create(items: list[Item]) -> Sequence[object]:
            try:
                return [await client.create(items)] * len(items)
            except NoReceipt as failure:
                return [failure] * len(items)

        await warm_up(run, [client.post])
        await post_in_chunks(run, [create] * shape.in_flight, shape.batch_items)

    return etcd.measure(run, drive) | shape._asdict()
