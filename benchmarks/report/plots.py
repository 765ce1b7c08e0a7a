"""The plot of latency against load: medians, with whiskers from the lowest to the highest."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, NullLocator

from benchmarks.results import Results

_COLOURS = {"bb-mq": "#1d5fa8", "etcd": "#9aa1a9"}
_INK = "#22272e"
LATENCY = "latency.png"


def draw_latency(results: Results, folder: Path) -> str | None:
    """Returns the title. With no figures it removes the old file instead."""
    path, figure = folder / LATENCY, Figure(figsize=(7.2, 3.6), layout="constrained")
    if not _latency(results, figure):
        path.unlink(missing_ok=True)
        return None
    figure.savefig(path, dpi=130, metadata={"Software": None})
    return figure.get_suptitle()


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
