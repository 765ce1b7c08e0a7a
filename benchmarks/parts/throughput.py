"""`post_many` beside the release's, and beside etcd's batched transactions at their best shape."""

from collections.abc import Sequence
from typing import NamedTuple

from bb_mq.errors import NoReceipt
from bb_mq.formats.item import Item
from bb_mq.limits import KIB
from bb_mq.load.drivers import warm_up
from bb_mq.load.run import Run
from bb_mq.load.workload import Workload
from benchmarks.chunks import post_in_chunks
from benchmarks.etcd.client import EtcdClient
from benchmarks.etcd.cluster import Cluster, running_cluster
from benchmarks.fleet import running_fleet
from benchmarks.trial import Figures, Trial

_SECONDS = 5
_HEAT_SECONDS = 1
_FINAL_SECONDS = 2
_FINALISTS = 3


class Shape(NamedTuple):
    batch_items: int
    in_flight: int

    def __str__(self) -> str:
        return f"{self.batch_items:,} items, {self.in_flight} in flight"


_SMALL_SHAPES = [
    Shape(batch_items, in_flight)
    for batch_items in (64, 128, 256, 512, 1024)
    for in_flight in (2, 8, 32)
    if 256 <= batch_items * in_flight <= 8192
]
_LARGE_SHAPES = [
    Shape(batch_items, in_flight)
    for batch_items in (4, 8, 16, 28, 64)
    for in_flight in (2, 4, 16)
    if 32 <= batch_items * in_flight <= 256
]


def measure(trial: Trial) -> None:
    _compare(trial, KIB, _SMALL_SHAPES)


def measure_large(trial: Trial) -> None:
    _compare(trial, 50 * KIB, _LARGE_SHAPES)


def _compare(trial: Trial, body_bytes: int, shapes: list[Shape]) -> None:
    """Each run has new servers, so that all start empty, and the disk holds only one run."""
    with running_cluster(trial.scratch) as etcd:
        best = _best_shape(trial, etcd, body_bytes, shapes) if etcd else None
    for number in trial.many_rounds:
        seed = trial.seed()
        for version in trial.versions_in_turn(number):
            with running_fleet(trial.scratch, version) as fleet:
                figures = fleet.generate(seed, trial.seconds(_SECONDS), body_bytes=body_bytes)
            closed = figures["receipted"] / (figures["seconds"] + figures["close_seconds"])
            trial.record(version.name, figures | {"closed_per_second": closed})
        with running_cluster(trial.scratch) as etcd:
            if etcd and best:
                run = trial.run(Workload(seed, body_bytes=body_bytes), _SECONDS)
                trial.record("etcd", _batched(etcd, run, best))


def _best_shape(trial: Trial, etcd: Cluster, body_bytes: int, shapes: list[Shape]) -> Shape:
    """Try each shape briefly and the best ones for longer, so that no lucky second decides."""

    def rate(stage: str, shape: Shape, seconds: float) -> float:
        run = trial.run(Workload(trial.seed(), body_bytes=body_bytes), seconds)
        figures = _batched(etcd, run, shape)
        trial.record(f"etcd {stage}: {shape}", figures)
        return figures["items_per_second"]

    shapes = shapes[:1] if trial.quick else shapes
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
