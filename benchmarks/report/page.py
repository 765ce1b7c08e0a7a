"""The figures of docs/performance.md: today's code only, and each figure once."""

from functools import partial

from benchmarks.parts import PARTS, admission, sweeps
from benchmarks.report import tables
from benchmarks.report.headline import estimate, number
from benchmarks.report.tables import CLOSED, P50, P99, PEER_CPU, RATE, SECONDS, Column, cell, table
from benchmarks.report.targets import MB, TIMES
from benchmarks.results import Results

_MEDIAN_P99 = P99._replace(spread=False)


def blocks(results: Results) -> dict[str, str]:
    """By the names of their marks in the page."""
    singles = [c for c in results.cases("singles") if not c.startswith("release")]
    rolls = admission.SMALL_ROLL, admission.LARGE_ROLL
    admitting = [
        (case, part, case)
        for part in ("admission", "validators")
        for case in results.cases(part)
        if case not in rolls
    ]
    streams = [
        (f"{system}, {size}", part, system)
        for part, size in (("throughput", "1 KiB"), ("large", "50 KiB"))
        for system in ("bb-mq", "etcd")
    ]
    latencies = [RATE, P50._replace(spread=False), _MEDIAN_P99, PEER_CPU._replace(spread=False)]
    has_handover = results.cases("handover")
    return {
        "machine": tables.machine(results, PARTS),
        "streams": _rows(results, streams, [RATE, CLOSED, PEER_CPU]),
        "variations": _variations(results),
        "singles": _rows(results, [(case, "singles", case) for case in singles], latencies),
        "admission": _rows(results, admitting, latencies),
        "scale": table(["board", "what", "measured"], _scale(results)),
        "handover": tables.part_tables(results, "handover") if has_handover else "Not measured.",
        "estimate": estimate(results),
    }


def _rows(results: Results, cases: list[tuple[str, str, str]], columns: list[Column]) -> str:
    """Each case is a label, a part, and its name there."""
    rows = [[label, *(cell(results, p, case, c) for c in columns)] for label, p, case in cases]
    return table(["case", *(column.heading for column in columns)], rows)


def _variations(results: Results) -> str:
    rows = []
    for part, unchanged in (("sweeps", sweeps.STANDARD), ("faults", "clean")):
        rate = partial(results.median, part, figure=RATE.figure)
        rows += [
            [case, cell(results, part, case, RATE), number(rate(case) / rate(unchanged), TIMES)]
            for case in results.cases(part)
            if case != unchanged
        ]
    return table(["change", RATE.heading, "against unchanged"], rows)


def _scale(results: Results) -> list[tuple[str, str, str]]:
    def value(part: str, case: str, figure: str, digits: int = 0, unit: float = 1) -> str:
        return cell(results, part, case, Column("", figure, digits, unit))

    def seconds(part: str, case: str) -> str:
        return f"{cell(results, part, case, SECONDS)} s"

    def megabytes(part: str, case: str, figure: str = "peak_bytes") -> str:
        return f"{value(part, case, figure, 0, MB)} MB"

    def cost(part: str, case: str) -> str:
        return f"{seconds(part, case)}, at most {megabytes(part, case)}"

    def both(part: str, cases: tuple[str, str], figure: str, digits: int, unit: float = 1) -> str:
        return " and ".join(value(part, case, figure, digits, unit) for case in cases)

    def growth(case: str, figure: str, digits: int, unit: float = 1) -> str:
        return both("growth", (f"small: {case}", f"large: {case}"), figure, digits, unit)

    memory = [megabytes("million", "memory", f"{s}_bytes") for s in ("idle", "open", "published")]
    rolls, lookup = (admission.SMALL_ROLL, admission.LARGE_ROLL), ("proofs", "worst lookup")
    return [
        ("50,000 ballots of 60 kB", "posting", cost("volume", "posting")),
        ("", "closing", cost("volume", "closing")),
        ("a million items in one period", "posting", seconds("million", "posting")),
        ("", "closing", cost("million", "closing")),
        ("", "p99 of a light stream meanwhile", value("million", "light stream", "p99_ms") + " ms"),
        ("", "memory: idle, all open, all published", ", ".join(memory)),
        ("", "`audit` on one core", cost("million", "audit")),
        ("", "`bb-mq post` from JSON Lines", cost("files", "bb-mq post")),
        ("a million, written in 14 periods", "a key's proof", value(*lookup, "proof_bytes") + " B"),
        ("", "what its lookup reads", value(*lookup, "read_bytes", 2, MB) + " MB"),
        ("300,000 and ten million, written", "a restart", growth("restart", "seconds", 2) + " s"),
        ("", "closing a period of one item", growth("close", "seconds", 2) + " s"),
        ("", "the heap", growth("heap", "bytes", 0, MB) + " MB"),
        ("", "the first start", growth("first start", "seconds", 1) + " s"),
        (
            "rolls of 1,000 and ten million",
            "a restart",
            both("admission", rolls, "seconds", 2) + " s",
        ),
        ("", "the heap", both("admission", rolls, "heap_bytes", 0, MB) + " MB"),
    ]
