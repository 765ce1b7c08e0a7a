"""`python -m benchmarks.report`: put a full run's figures and plots into the docs."""

import re
from pathlib import Path

import click

from bb_mq.errors import Error
from benchmarks.parts import PARTS
from benchmarks.report import plots, tables
from benchmarks.results import DEFAULT_FOLDER, Results

_DOCS = Path(__file__).resolve().parents[2] / "docs"
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command()
@click.option("--out", type=_FOLDER, default=DEFAULT_FOLDER, help="Where results.json is.")
@click.option("--docs", type=_FOLDER, default=_DOCS, help="Where performance.md is.")
def main(out: Path, docs: Path) -> None:
    """Rewrite the marked tables of docs/performance.md, and the plots in docs/images.

    \b
    Example:
      python -m benchmarks && python -m benchmarks.report
    """
    path = docs / "performance.md"
    try:
        results, page = Results.load(out), path.read_text()
    except (Error, OSError) as error:
        raise click.UsageError(str(error)) from None
    if unfit := [p for p in PARTS if not results.cases(p) or results.parts[p].quick]:
        raise click.UsageError(
            f"only full runs are published: first run `python -m benchmarks {' '.join(unfit)}`"
        )
    blocks = {part: tables.part_tables(results, part) for part in PARTS}
    blocks |= {"machine": tables.machine(results, PARTS), "targets": tables.targets(results, PARTS)}
    for name, block in blocks.items():
        start, end = f"<!-- figures: {name} -->\n", "<!-- end of figures -->"
        found = re.search(f"(?<={start})(?:(?!<!--).)*(?={end})", page, re.DOTALL)
        if not found:
            raise click.UsageError(f"{path} lacks {start.strip()}, or the {end} after it")
        page = f"{page[: found.start()]}\n{block}\n\n{page[found.end() :]}"
    (docs / "images").mkdir(exist_ok=True)
    plots.draw_all(results, docs / "images")
    path.write_text(page)


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.report")
