"""The README's figures, and those rows of the estimate that rest on measurements."""

import math
from functools import partial

from bb_mq.limits import KIB
from benchmarks.parts.singles import ETCD, LONE, SEPARATE, SHARED
from benchmarks.report.tables import table
from benchmarks.report.targets import MB, TIMES
from benchmarks.results import Results

_RATE = "items_per_second"
_PEAK_BALLOTS_PER_SECOND = 1100
_BALLOT_BYTES = 60_000


def readme(results: Results) -> str:
    if not results.parts:
        return "Not measured."
    median = results.median
    rows = []
    for part, size in (("throughput", "1 KiB"), ("large", "50 KiB")):
        ours, etcd = median(part, "bb-mq", _RATE), median(part, "etcd", _RATE)
        closed = median(part, "bb-mq", "closed_per_second")
        rows.append(_compared(f"a stream of {size} items, a second", ours, etcd))
        rows.append(_compared("the same, with the close counted", closed, etcd))
    for label, shape in (
        ("single posts from 256 callers that share one client, a second", SHARED),
        ("single posts from 64 separate clients, a second", SEPARATE),
    ):
        ours = median("singles", f"bb-mq: {shape}", _RATE)
        rows.append(_compared(label, ours, median("singles", ETCD[shape], _RATE)))
    ours, etcd = (median("singles", case, "p50_ms") for case in (f"bb-mq: {LONE}", ETCD[LONE]))
    rows.append(_compared("one post at a time, median ms", ours, etcd, "{:.1f}"))
    heading = results.machine.get("Processor", "")
    return table([heading, "bb-mq", "etcd", "ratio"], rows)


def estimate(results: Results) -> str:
    median, peak = results.median, _PEAK_BALLOTS_PER_SECOND
    ballot_us = median("large", "bb-mq", "peer_cpu_us") * _BALLOT_BYTES / (50 * KIB)
    post_us = median("singles", f"bb-mq: {SEPARATE}", "peer_cpu_us")
    closing = partial(median, "volume", "closing")
    rows = [
        (
            "cores at the peak, if posts come in batches",
            number(peak * ballot_us / 1e6, "{:.2f}"),
            "its CPU for each 50 KiB item, scaled to 60 kB",
        ),
        (
            "the same, if each ballot is a post of its own",
            number(peak * (ballot_us + post_us) / 1e6, "{:.2f}"),
            "that, and its CPU for each post of a separate client",
        ),
        (
            "seconds to close the busiest period",
            number(600 * peak * closing("seconds") / closing("items") / 4),
            "the close of the 60 kB ballots, in which four peers share a disk",
        ),
        (
            "MB of memory at that close",
            number(median("million", "closing", "peak_bytes") / MB + closing("peak_bytes") / MB),
            "the peaks for a million items and for the 60 kB ballots, added",
        ),
    ]
    return table(["for one peer", "estimate", "scaled from"], rows)


def _compared(label: str, ours: float, etcd: float, form: str = "{:,.0f}") -> list[str]:
    return [label, number(ours, form), number(etcd, form), number(ours / etcd, TIMES)]


def number(value: float, form: str = "{:,.0f}") -> str:
    return "not measured" if math.isnan(value) else form.format(value)
