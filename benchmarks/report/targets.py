"""The targets, and how each figure follows from the results."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.results import Results

MB = 1e6
_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}


class Target(NamedTuple):
    """`must` is the pass mark, and `aim` an optional harder one. `form` formats the figure."""

    part: str
    measure: str
    form: str
    relation: str
    must: float
    aim: float | None
    figure: Callable[[Results], float]

    def verdict(self, results: Results) -> str:
        figure, reaches = self.figure(results), _RELATIONS[self.relation]
        if math.isnan(figure):
            return "not measured"
        if not reaches(figure, self.must):
            return "MISSED"
        if self.aim is None:
            return "met"
        return "met, and the aim too" if reaches(figure, self.aim) else "met, short of the aim"


def _ratio(
    part: str, case: str, against: str, figure: str = "items_per_second"
) -> Callable[[Results], float]:
    return lambda r: _divide(r.median(part, case, figure), r.median(part, against, figure))


def _figure(part: str, case: str, figure: str, unit: float = 1) -> Callable[[Results], float]:
    return lambda r: r.median(part, case, figure) / unit


def _divide(above: float, below: float) -> float:
    return above / below if below else math.nan


def _close_against_posting(results: Results) -> float:
    million = partial(results.median, "million")
    return million("closing", "seconds") / million("posting", "seconds")


def _bytes_per_item(results: Results) -> float:
    memory = partial(results.median, "million", "memory")
    return (memory("published_bytes") - memory("idle_bytes")) / memory("items")


def _peak_beyond_bodies(results: Results) -> float:
    closing = partial(results.median, "million", "closing")
    return (closing("peak_bytes") - closing("body_bytes")) / MB


def _command_against_post_many(results: Results) -> float:
    command = results.median("files", "bb-mq post", "items_per_second")
    return command / results.median("million", "posting", "items_per_second")


def _percent_read(results: Results) -> float:
    lookup = partial(results.median, "proofs", "worst lookup")
    return 100 * lookup("read_bytes") / lookup("board_bytes")


_TIMES = "{:.2f}\N{MULTIPLICATION SIGN}"

# fmt: off
TARGETS = [
    Target("throughput", "`post_many`, receipted items a second",
           "{:,.0f}", "≥", 5000, None, _figure("throughput", "bb-mq", "items_per_second")),
    Target("throughput", "`post_many` against batched etcd",
           _TIMES, "≥", 1, 1.5, _ratio("throughput", "bb-mq", "etcd")),
    Target("singles", "256 concurrent single posts against etcd's",
           _TIMES, "≥", 2, 4, _ratio("singles", "bb-mq, 256 at a time", "etcd, 256 at a time")),
    Target("singles", "the same over HTTP",
           _TIMES, "≥", 1, None,
           _ratio("singles", "bb-mq over HTTP, 256 at a time", "etcd, 256 at a time")),
    Target("singles", "one post at a time, median latency against etcd's",
           _TIMES, "≤", 4, 2.5,
           _ratio("singles", "bb-mq, 1 at a time", "etcd, 1 at a time", "p50_ms")),
    Target("faults", "throughput with one peer dead, against clean",
           _TIMES, "≥", 0.8, 1, _ratio("faults", "one peer dead", "clean")),
    Target("faults", "throughput with 1% clashes, against clean",
           _TIMES, "≥", 0.8, 1, _ratio("faults", "1% clashes", "clean")),
    Target("million", "the last tenth of a million items against the first",
           _TIMES, "≥", 0.8, 1, _ratio("million", "tenth 10", "tenth 1")),
    Target("million", "closing a million items, against posting them",
           _TIMES, "≤", 0.5, 0.25, _close_against_posting),
    Target("million", "p99 of a light stream during that close",
           "{:,.0f} ms", "<", 1000, 100, _figure("million", "light stream", "p99_ms")),
    Target("million", "one peer's memory per published item",
           "{:,.0f} B", "≤", 300, 100, _bytes_per_item),
    Target("million", "its peak during the close, beyond the open bodies",
           "{:,.0f} MB", "≤", 500, 250, _peak_beyond_bodies),
    Target("million", "a worker's restart at a million items",
           "{:.1f} s", "≤", 10, 2, _figure("million", "restart", "seconds")),
    Target("million", "`audit` on one core, items a second",
           "{:,.0f}", "≥", 50_000, None, _figure("million", "audit", "items_per_second")),
    Target("million", "`audit`, peak memory at a million items",
           "{:,.0f} MB", "<", 300, None, _figure("million", "audit", "peak_bytes", MB)),
    Target("files", "`bb-mq post` of a million records, against `post_many`",
           _TIMES, "≥", 0.5, None, _command_against_post_many),
    Target("files", "its peak memory",
           "{:,.0f} MB", "<", 300, None, _figure("files", "bb-mq post", "peak_bytes", MB)),
    Target("proofs", "a key's proof, at a million items in 14 periods",
           "{:.1f} KiB", "<", 32, None, _figure("proofs", "worst lookup", "proof_bytes", 1024)),
    Target("proofs", "the share of the board that its lookup reads",
           "{:.2f}%", "<", 1, None, _percent_read),
]
# fmt: on
