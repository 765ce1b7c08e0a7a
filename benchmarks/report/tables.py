"""The results as Markdown tables, aligned so that they also read well in a terminal."""

import math
import statistics
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from benchmarks.parts.admission import LARGE_ROLL, SMALL_ROLL
from benchmarks.report.targets import MB, TARGETS
from benchmarks.results import Results


class Column(NamedTuple):
    heading: str
    figure: str
    digits: int
    unit: float = 1
    spread: bool = False


RATE = Column("items/s", "items_per_second", 0, spread=True)
P50 = Column("p50, ms", "p50_ms", 1, spread=True)
P99 = Column("p99, ms", "p99_ms", 1, spread=True)
_P999 = Column("p99.9, ms", "p999_ms", 1)
_GENERATOR = Column("generator, cores", "generator_cores", 2)
CLOSED = Column("with the close counted", "closed_per_second", 0, spread=True)
PEER_CPU = Column("a peer's CPU, µs an item", "peer_cpu_us", 1, spread=True)
SECONDS = Column("seconds", "seconds", 1, spread=True)
PEAK = Column("peak, MB", "peak_bytes", 0, MB)
_UNANSWERED = (Column("unknown", "unknown", 0), Column("not sent in time", "unsent", 0))


def summary(results: Results, parts: Collection[str]) -> str:
    sections = [machine(results, parts)]
    sections += [f"## {part}\n\n{part_tables(results, part)}" for part in parts]
    sections.append(f"## targets\n\n{targets(results, parts)}")
    return "\n\n".join(sections)


def machine(results: Results, parts: Collection[str]) -> str:
    sections = [results.parts[part] for part in parts if part in results.parts]
    if not sections:
        return "Not measured."
    taken = sorted({f"{section.taken[:10]} at `{section.revision}`" for section in sections})
    return table(["", "this run"], [*results.machine.items(), ("Measured", ", ".join(taken))])


def targets(results: Results, parts: Collection[str]) -> str:
    rows = []
    for target in (target for target in TARGETS if target.part in parts):
        figure, write = target.figure(results), target.form.format
        must, aim = target.marks(results)
        rows.append(
            [
                target.measure,
                f"{target.relation} {write(must)}",
                "" if aim is None else write(aim),
                "" if math.isnan(figure) else write(figure),
                target.verdict(results),
            ]
        )
    if not rows:
        return "No target rests on these parts."
    text = table(["measure", "must reach", "aim", "measured", "verdict"], rows)
    if any(section.quick for section in results.parts.values()):
        text += "\n\nThese are from tiny `--quick` runs, so the verdicts mean nothing."
    return text


def part_tables(results: Results, part: str) -> str:
    if part not in results.parts:
        return "Not measured."
    if error := results.parts[part].error:
        return f"This part failed: {error}"
    shown, cases = partial(cases_table, results, part), results.cases(part)
    match part:
        case "throughput" | "large":
            return _throughput(results, part)
        case "singles":
            return shown(cases, [RATE, P50, P99._replace(spread=False), PEER_CPU, _GENERATOR])
        case "admission":
            rolls = [SMALL_ROLL, LARGE_ROLL]
            restart = Column("a worker's restart, s", "seconds", 2, spread=True)
            sizes = [
                Column("authors", "authors", 0),
                restart,
                Column("its heap, MB", "heap_bytes", 0, MB),
            ]
            posts = [case for case in cases if case not in rolls]
            return f"{shown(posts, [RATE, P50, PEER_CPU, _GENERATOR])}\n\n{shown(rolls, sizes)}"
        case "validators":
            return shown(cases, [RATE, P50, P99])
        case "volume":
            return shown(cases, [Column("ballots", "items", 0), SECONDS, PEAK])
        case "growth":
            return _growth(results)
        case "latency":
            ordered = results.cases(part, "bb-mq") + results.cases(part, "etcd")
            return shown(
                ordered,
                [RATE._replace(heading="achieved/s", spread=False), P50, P99, _P999, _GENERATOR],
            )
        case "million":
            return _million(results)
        case "handover":
            return shown(
                cases,
                [
                    Column("longest wait, s", "longest_seconds", 1, spread=True),
                    P50._replace(spread=False),
                    Column("receipted", "receipted", 0),
                    Column("failed", "failed", 0, spread=True),
                    SECONDS._replace(heading="the whole command, s"),
                ],
            )
        case "files":
            return shown(cases, [SECONDS, RATE, PEAK])
        case "proofs":
            return shown(
                cases,
                [
                    Column("proof, bytes", "proof_bytes", 0),
                    Column("read, MB", "read_bytes", 2, MB),
                    Column("of a board of, MB", "board_bytes", 1, MB),
                    Column("ms", "seconds", 0, 0.001),
                ],
            )
    return shown(cases, [RATE, _GENERATOR])


def _throughput(results: Results, part: str) -> str:
    cases = [case for case in ("bb-mq", "release", "etcd") if case in results.cases(part)]
    text = cases_table(results, part, cases, [RATE, CLOSED, PEER_CPU, _GENERATOR])
    if "etcd" not in cases:
        return text
    etcd = partial(results.median, part, "etcd")
    return (
        f"{text}\n\netcd was fastest with {etcd('batch_items'):,.0f} items a transaction and "
        f"{etcd('in_flight'):.0f} transactions in flight."
    )


def _growth(results: Results) -> str:
    seconds = SECONDS._replace(digits=2)
    rows = [
        [label, *(cell(results, "growth", f"{n}: {case}", column) for n in ("small", "large"))]
        for label, case, column in (
            ("items on the board", "first start", Column("", "items", 0)),
            ("a worker's restart, s", "restart", seconds),
            ("closing a period of one item, s", "close", seconds),
            ("a worker's heap, MB", "heap", Column("", "bytes", 1, MB)),
            ("the fleet's first start, s", "first start", SECONDS),
        )
    ]
    return table(rows[0], rows[1:])


def _million(results: Results) -> str:
    def of(case: str, column: Column) -> str:
        return cell(results, "million", case, column)

    def megabytes(case: str, figure: str) -> str:
        return of(case, Column("", figure, 0, MB)) + " MB"

    both = of("closing", Column("", "next_seconds", 1, spread=True))
    light = [of("light stream", Column("", name, 0)) for name in ("receipted", "p50_ms", "p99_ms")]
    rows = [
        ("posting", f"{of('posting', SECONDS)} s, {of('posting', RATE)} items/s"),
        (
            "its first and last tenth",
            f"{of('tenth 1', RATE)} and {of('tenth 10', RATE)} items/s",
        ),
        ("closing", f"{of('closing', SECONDS)} s"),
        ("until the next period is published too", f"{both} s"),
        ("posts during the close", "{} posts, p50 {} ms, p99 {} ms".format(*light)),
        ("a peer's memory, idle", megabytes("memory", "idle_bytes")),
        ("with every item open", megabytes("memory", "open_bytes")),
        ("at its peak during the close", megabytes("closing", "peak_bytes")),
        ("with every item published", megabytes("memory", "published_bytes")),
        ("a worker's restart", f"{of('restart', SECONDS)} s"),
        ("`audit` on one core", f"{of('audit', SECONDS)} s, {megabytes('audit', 'peak_bytes')}"),
    ]
    return table([f"{results.median('million', 'memory', 'items'):,.0f} items", "measured"], rows)


def cases_table(results: Results, part: str, cases: Sequence[str], columns: list[Column]) -> str:
    """Posts that got no answer earn a column wherever there were any."""
    columns = columns + [
        column._replace(spread=True)
        for column in _UNANSWERED
        if any(any(results.values(part, case, column.figure)) for case in cases)
    ]
    rows = [[case, *(cell(results, part, case, column) for column in columns)] for case in cases]
    return table(["case", *(column.heading for column in columns)], rows)


def cell(results: Results, part: str, case: str, column: Column) -> str:
    values = [value / column.unit for value in results.values(part, case, column.figure)]
    if not values:
        return "-"
    middle, low, high = (f"{f(values):,.{column.digits}f}" for f in (statistics.median, min, max))
    return f"{middle} ({low} to {high})" if column.spread and low != high else middle


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "| " + " | ".join(map(str.ljust, line, widths, strict=True)) + " |" for line in lines
    )
