"""What several commands do with rules: read a rules file, warn about it, and parse kinds."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from bb_mq.cli.progress import progress_bar
from bb_mq.errors import InputError
from bb_mq.formats.item import normalise_kind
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


def parse_kinds(rules: Rules, text: str | None) -> frozenset[str]:
    """The kinds that `text` lists, with commas between them. None stands for all."""
    known = rules.kinds
    kinds = frozenset(known if text is None else map(normalise_kind, text.split(",")))
    if unknown := kinds - known.keys():
        raise InputError(f"unknown kind {min(unknown)[:40]!r}: this board takes {', '.join(known)}")
    return kinds


def show_warnings(rules: Rules) -> None:
    for warning in filter(None, [rules.warning(), *rules.admission_warnings()]):
        click.echo(f"warning: {warning}", err=True)
