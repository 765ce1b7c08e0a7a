"""The targets, and how each figure follows from the results."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.machine import WITH_SHA
from benchmarks.parts import admission, validators
from benchmarks.parts.singles import ETCD, LONE, OVER_HTTP, SEPARATE, SHARED
from benchmarks.results import Results

MB = 1e6
_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}


class Target(NamedTuple):
    """`must` is the pass mark, and `aim` an optional harder one. `form` formats the figure.

    `with_sha` replaces those two on a processor that has SHA instructions.
    """

    part: str
    measure: str
    form: str
    relation: str
    must: float
    aim: float | None
    figure: Callable[[Results], float]
    with_sha: tuple[float, float] | None = None

    def marks(self, results: Results) -> tuple[float, float | None]:
        has_sha = results.machine.get("Processor", "").endswith(WITH_SHA)
        return self.with_sha if self.with_sha and has_sha else (self.must, self.aim)

    def verdict(self, results: Results) -> str:
        must, aim = self.marks(results)
        figure, reaches = self.figure(results), _RELATIONS[self.relation]
        if math.isnan(figure):
            return "not measured"
        if not reaches(figure, must):
            return "MISSED"
        if aim is None:
            return "met"
        return "met, and the aim too" if reaches(figure, aim) else "met, short of the aim"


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


def _closed_against_etcd(part: str) -> Callable[[Results], float]:
    return lambda r: _divide(
        r.median(part, "bb-mq", "closed_per_second"), r.median(part, "etcd", "items_per_second")
    )


def _heap_per_item(results: Results) -> float:
    def gain(case: str, figure: str) -> float:
        median = partial(results.median, "growth")
        return median(f"large: {case}", figure) - median(f"small: {case}", figure)

    return _divide(gain("heap", "bytes"), gain("first start", "items"))


def _heap_for_roll(results: Results) -> float:
    small, large = (
        results.median("admission", case, "heap_bytes")
        for case in (admission.SMALL_ROLL, admission.LARGE_ROLL)
    )
    return (large - small) / MB


def _peak_with_large_ballots(results: Results) -> float:
    return max(results.median("volume", case, "peak_bytes") for case in ("posting", "closing")) / MB


def _worst_handover(figure: str) -> Callable[[Results], float]:
    return lambda r: max(
        (value for case in r.cases("handover") for value in r.values("handover", case, figure)),
        default=math.nan,
    )


def _command_against_post_many(results: Results) -> float:
    command = results.median("files", "bb-mq post", "items_per_second")
    return command / results.median("million", "posting", "items_per_second")


def _percent_read(results: Results) -> float:
    lookup = partial(results.median, "proofs", "worst lookup")
    return 100 * lookup("read_bytes") / lookup("board_bytes")


TIMES = "{:.2f}\N{MULTIPLICATION SIGN}"

# fmt: off
TARGETS = [
    Target("throughput", "1 KiB stream, receipted items a second",
           "{:,.0f}", "≥", 5000, None, _figure("throughput", "bb-mq", "items_per_second")),
    Target("throughput", "1 KiB stream, against the release's",
           TIMES, "≥", 1, None, _ratio("throughput", "bb-mq", "release")),
    Target("throughput", "1 KiB stream, against batched etcd",
           TIMES, "≥", 1, 2.5, _ratio("throughput", "bb-mq", "etcd")),
    Target("throughput", "the same, with its close counted",
           TIMES, "≥", 1.3, 2, _closed_against_etcd("throughput")),
    Target("large", "50 KiB stream, against batched etcd",
           TIMES, "≥", 1.2, 2, _ratio("large", "bb-mq", "etcd"), with_sha=(1.4, 1.7)),
    Target("large", "the same, with its close counted",
           TIMES, "≥", 0.75, 1.1, _closed_against_etcd("large"), with_sha=(0.85, 1.1)),
    Target("singles", "a peer's CPU for each post of 64 separate clients, against the release's",
           TIMES, "≤", 0.85, 0.6,
           _ratio("singles", f"bb-mq: {SEPARATE}", f"release: {SEPARATE}", "peer_cpu_us")),
    Target("singles", "one post at a time, median, against the release's",
           TIMES, "≤", 1.1, 0.8, _ratio("singles", f"bb-mq: {LONE}", f"release: {LONE}", "p50_ms")),
    Target("singles", "256 callers that share one client, against etcd's 256",
           TIMES, "≥", 2, 4, _ratio("singles", f"bb-mq: {SHARED}", ETCD[SHARED])),
    Target("singles", "the same through one web worker",
           TIMES, "≥", 1, None, _ratio("singles", f"bb-mq: {OVER_HTTP}", ETCD[SHARED])),
    Target("admission", "256 connections to a relay, a signed vote each, against etcd's 256",
           TIMES, "≥", 0.6, 1, _ratio("admission", admission.RELAY, admission.ETCD)),
    Target("admission", "a peer's CPU for each signed item of a stream, against a bare check",
           TIMES, "≤", 1.5, 1.15,
           _ratio("admission", admission.STREAM, admission.BARE, "peer_cpu_us")),
    Target("admission", "a worker's heap for a roll of ten million",
           "{:,.0f} MB", "≤", 100, None, _heap_for_roll),
    Target("validators", "two validator workers against one, on a board of one peer",
           TIMES, "≥", 1.6, 1.9, _ratio("validators", validators.TWO, validators.ONE)),
    Target("validators", "p99 of posts of another kind, while the validators are saturated",
           "{:,.0f} ms", "≤", 1000, 100, _figure("validators", validators.OTHERS, "p99_ms")),
    Target("volume", "a peer's peak memory, with 50,000 ballots of 60 kB and through their close",
           "{:,.0f} MB", "≤", 600, 300, _peak_with_large_ballots),
    Target("growth", "a worker's restart, on 10 million items against 300,000",
           TIMES, "≤", 2, 1, _ratio("growth", "large: restart", "small: restart", "seconds")),
    Target("growth", "closing a period of one item, on the same two boards",
           TIMES, "≤", 1.5, 1, _ratio("growth", "large: close", "small: close", "seconds")),
    Target("growth", "a worker's heap for each published item",
           "{:z,.1f} B", "≤", 10, 0, _heap_per_item),
    Target("faults", "throughput with one peer dead, against clean",
           TIMES, "≥", 0.8, 1, _ratio("faults", "one peer dead", "clean")),
    Target("faults", "throughput with 1% clashes, against clean",
           TIMES, "≥", 0.8, 1, _ratio("faults", "1% clashes", "clean")),
    Target("million", "the last tenth of a million items against the first",
           TIMES, "≥", 0.8, 1, _ratio("million", "tenth 10", "tenth 1")),
    Target("million", "closing a million items, against posting them",
           TIMES, "≤", 0.5, 0.25, _close_against_posting),
    Target("million", "p99 of a light stream during that close",
           "{:,.0f} ms", "<", 1000, 100, _figure("million", "light stream", "p99_ms")),
    Target("million", "one peer's memory per published item",
           "{:,.0f} B", "≤", 300, 100, _bytes_per_item),
    Target("million", "its peak during the close",
           "{:,.0f} MB", "≤", 500, 250, _figure("million", "closing", "peak_bytes", MB)),
    Target("million", "a worker's restart at a million items",
           "{:.1f} s", "≤", 10, 2, _figure("million", "restart", "seconds")),
    Target("million", "`audit` on one core, items a second",
           "{:,.0f}", "≥", 50_000, None, _figure("million", "audit", "items_per_second")),
    Target("million", "`audit`, peak memory at a million items",
           "{:,.0f} MB", "<", 300, None, _figure("million", "audit", "peak_bytes", MB)),
    Target("handover", "the longest wait of any post, in handovers of a million items",
           "{:.1f} s", "<", 10, None, _worst_handover("longest_seconds")),
    Target("handover", "posts that fail, in the worst of those handovers",
           "{:,.0f}", "≤", 0, None, _worst_handover("failed")),
    Target("files", "`bb-mq post` of a million records, against `post_many`",
           TIMES, "≥", 0.5, None, _command_against_post_many),
    Target("files", "its peak memory",
           "{:,.0f} MB", "<", 300, None, _figure("files", "bb-mq post", "peak_bytes", MB)),
    Target("proofs", "a key's proof, at a million items in 14 periods",
           "{:.1f} KiB", "<", 32, None, _figure("proofs", "worst lookup", "proof_bytes", 1024)),
    Target("proofs", "the share of the board that its lookup reads",
           "{:.2f}%", "<", 1, None, _percent_read),
]
# fmt: on
