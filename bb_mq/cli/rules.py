"""What `init` and `ceremony` have in common: reading a rules file, and showing what it says."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from bb_mq.cli.progress import progress_bar
from bb_mq.cli.reading import counted
from bb_mq.formats.rules import DEFAULT_RULES, Rules


@contextmanager
def given_rules(path: Path | None) -> Iterator[tuple[Rules, Path]]:
    """The rules, and a temporary folder with the files that they pin."""
    with tempfile.TemporaryDirectory(prefix="bb-mq-rules-") as folder:
        rules = DEFAULT_RULES
        if path:
            from bb_mq.inputs.rules.reading import read_rules

            with progress_bar("Reading the rules"):
                rules = read_rules(path, Path(folder), lambda note: click.echo(note, err=True))
        yield rules, Path(folder)


def describe_admission(rules: Rules) -> Iterator[str]:
    """A line for each admission rule."""
    for kind, admit in rules.admit.items():
        if admit.max_bytes is not None:
            yield f"{kind} has at most {counted(admit.max_bytes, 'byte')}"
        if roll := admit.authors:
            authors = counted(roll.count, "author")
            yield f"{kind} is signed, by a roll of {authors} with SHA-256 {roll.sha256}"
        if admit.counts:
            yield f"{kind} may be posted again, and the highest counter counts"
        if admit.after:
            yield f"{kind} comes after {admit.after}"
        if pin := admit.validator:
            yield (
                f"{kind} passes {pin.name}, version {pin.version}, whose parameters have SHA-256 "
                f"{pin.parameters.sha256}"
            )


def show_warnings(rules: Rules) -> None:
    for warning in filter(None, [rules.warning(), *rules.admission_warnings()]):
        click.echo(f"warning: {warning}", err=True)
