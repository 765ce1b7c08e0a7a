"""The plots. Each shows medians, with whiskers from the lowest round to the highest."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, NullLocator

from benchmarks.parts.singles import ETCD, OVER_HTTP, SEPARATE, SHARED
from benchmarks.results import Results

_COLOURS = {"bb-mq": "#1d5fa8", "etcd": "#9aa1a9"}
_INK = "#22272e"
_RATE = "items_per_second"
_HEADLINE = {
    "A stream": [
        ("bb-mq, post_many", "throughput", "bb-mq"),
        ("etcd, at its best batch size", "throughput", "etcd"),
    ],
    "256 callers posting singly": [
        ("bb-mq, one shared client", "singles", f"bb-mq: {SHARED}"),
        ("bb-mq, one web worker", "singles", f"bb-mq: {OVER_HTTP}"),
        ("etcd", "singles", ETCD[SHARED]),
    ],
    "64 callers posting singly": [
        ("bb-mq, separate clients", "singles", f"bb-mq: {SEPARATE}"),
        ("etcd", "singles", ETCD[SEPARATE]),
    ],
}


def draw_all(results: Results, folder: Path) -> dict[str, str]:
    """Draw those that have figures, and give their titles by part. Remove any other's old file."""
    titles = {}
    for part, draw in (("throughput", _throughput), ("latency", _latency)):
        path = folder / f"{part}.png"
        figure = Figure(figsize=(7.2, 3.6), layout="constrained")
        if results.cases(part) and draw(results, figure):
            figure.savefig(path, dpi=130, metadata={"Software": None})
            titles[part] = figure.get_suptitle()
        else:
            path.unlink(missing_ok=True)
    return titles


def _throughput(results: Results, figure: Figure) -> bool:
    axes = _axes(figure, "Items of 1 KiB a second: four peers or four members, fsync on")
    row, ticks = 0.0, {}
    for heading, cases in _HEADLINE.items():
        measured = [(label, results.values(part, case, _RATE)) for label, part, case in cases]
        if not any(values for _, values in measured):
            continue
        axes.annotate(
            heading, (0, row + 0.15), (4, 0), textcoords="offset points", va="center", weight="bold"
        )
        for label, values in (each for each in measured if each[1]):
            row += 1
            ticks[row] = label
            (middle,), whiskers = _spread([values])
            colour = _COLOURS[label.partition(",")[0]]
            axes.barh(row, middle, 0.72, xerr=whiskers, color=colour, ecolor=_INK, capsize=2)
            axes.annotate(
                f"{middle:,.0f}",
                (max(values), row),
                (6, 0),
                textcoords="offset points",
                va="center",
            )
        row += 1.2
    if not ticks:
        return False
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set_ylim(row - 0.5, -0.5)
    axes.margins(x=0.13)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_xlabel(results.machine.get("Processor", ""))
    return True


def _latency(results: Results, figure: Figure) -> bool:
    axes = _axes(figure, "Latency of single posts, from when each fell due")
    for system, colour in _COLOURS.items():
        cases = results.cases("latency", system)
        for name, label, style in (
            ("p50_ms", "p50", "o-"),
            ("p99_ms", "p99", "s--"),
            ("p999_ms", "p99.9", "^:"),
        ):
            if shown := [case for case in cases if results.values("latency", case, name)]:
                offered = [results.median("latency", case, "offered") for case in shown]
                middles, whiskers = _spread([results.values("latency", c, name) for c in shown])
                axes.errorbar(
                    offered,
                    middles,
                    whiskers,
                    fmt=style,
                    color=colour,
                    ms=4,
                    elinewidth=0.7,
                    label=f"{system} {label}",
                )
    cases = results.cases("latency", "bb-mq")
    if cases:
        _log_x(axes, [results.median("latency", case, "offered") for case in cases])
        axes.set(yscale="log", xlabel="offered posts a second", ylabel="milliseconds")
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        figure.legend(frameon=False, loc="outside right center")
    return bool(cases)


def _axes(figure: Figure, title: str) -> Axes:
    axes = figure.subplots()
    figure.suptitle(title, color=_INK, weight="bold", size=11)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _log_x(axes: Axes, ticks: Sequence[float]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:,.0f}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())


def _spread(points: Sequence[list[float]]) -> tuple[list[float], list[list[float]]]:
    """Each point's median, and how far its rounds reach below and above that."""
    middles = [statistics.median(values) for values in points]
    pairs = list(zip(middles, points, strict=True))
    return middles, [[m - min(v) for m, v in pairs], [max(v) - m for m, v in pairs]]
