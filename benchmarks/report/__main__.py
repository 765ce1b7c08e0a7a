"""`python -m benchmarks.report`: put a run's figures and plot into the docs."""

import re
from pathlib import Path

import click

from bb_mq.errors import Error
from benchmarks.parts import PARTS
from benchmarks.release import ROOT
from benchmarks.report import headline, page, plots
from benchmarks.results import DEFAULT_FOLDER, FILE_NAME, Results

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.command()
@click.option("--out", type=_FOLDER, default=DEFAULT_FOLDER, help="Where results.json is.")
@click.option("--root", type=_FOLDER, default=ROOT, help="Where README.md and docs/ are.")
def main(out: Path, root: Path) -> None:
    """Rewrite every marked figure of README.md and docs/performance.md, and the plot.

    A part that failed or did not run is shown as not measured, so no older figure stays.

    \b
    Example:
      python -m benchmarks && python -m benchmarks.report
    """
    try:
        results = Results.load(out)
        if not results.parts:
            raise click.UsageError(f"{out / FILE_NAME} is missing, or has no results")
        if quick := [part for part, section in results.parts.items() if section.quick]:
            raise click.UsageError(
                f"only full runs are published: first run `python -m benchmarks {' '.join(quick)}`"
            )
        publish(results, root)
    except (Error, OSError) as error:
        raise click.UsageError(str(error)) from None
    if missing := [part for part in PARTS if not results.cases(part)]:
        click.echo(f"Shown as not measured: {', '.join(missing)}.", err=True)


def publish(results: Results, root: Path) -> None:
    manual, readme, images = root / "docs/performance.md", root / "README.md", root / "docs/images"
    images.mkdir(exist_ok=True)
    title = plots.draw_latency(results, images)
    plot = f"![{title}](images/{plots.LATENCY})" if title else "Not measured."
    texts = {
        manual: _filled(manual, page.blocks(results) | {"latency": plot}),
        readme: _filled(readme, {"headline": headline.readme(results)}),
    }
    for path, text in texts.items():
        path.write_text(text)


def _filled(path: Path, blocks: dict[str, str]) -> str:
    text = path.read_text()
    for name, block in blocks.items():
        start, end = f"<!-- figures: {name} -->\n", "<!-- end of figures -->"
        found = re.search(f"(?<={start})(?:(?!<!--).)*(?={end})", text, re.DOTALL)
        if not found:
            raise click.UsageError(f"{path} lacks {start.strip()}, or the {end} after it")
        text = f"{text[: found.start()]}\n{block}\n\n{text[found.end() :]}"
    return text


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.report")
