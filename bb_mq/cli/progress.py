"""Telling the user how a command gets on: in lines, and on a terminal with a bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import click


class Bar(NamedTuple):
    advance: Callable[[int], None]
    move_to: Callable[[int, int], None]  # how much is done, and of how much


def say(line: str) -> None:
    """On standard error, so that standard output has only the results."""
    click.echo(line, err=True)


@contextmanager
def progress_bar(title: str, total: int | None = None, *, prints: bool = False) -> Iterator[Bar]:
    """A bar on standard error, if that is a terminal.

    `prints` says that the command writes results to standard output. If that is a terminal too,
    there is no bar, since the two would be mixed up.
    """
    if not sys.stderr.isatty() or (prints and sys.stdout.isatty()):
        yield Bar(lambda _: None, lambda *_: None)
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, soft_wrap=True, markup=False, emoji=False, highlight=False)
    with Progress(console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(title, total=total)
        yield Bar(
            lambda step: progress.advance(task, step),
            lambda done, total: progress.update(task, completed=done, total=total),
        )
