"""A last chance to abort an order that cannot be undone."""

import os
import sys
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TextIO

import click

_SECONDS = 10


def count_down(warning: str, doing: str) -> None:
    """Only on a terminal. It asks no question, so a script that happens to have one still works."""
    if not any(stream and stream.isatty() for stream in (sys.stdin, sys.stderr)):
        return
    with _terminal() as terminal:
        try:
            click.echo(f"{warning} Ctrl-C aborts.", terminal)
            for left in range(_SECONDS, 0, -1):
                click.echo(f"\r{doing} in {left} s ", terminal, nl=False)
                time.sleep(1)
        except KeyboardInterrupt:
            click.echo("\nNothing was ordered.", terminal)
            raise
        click.echo(f"\r{doing} now.     ", terminal)


def _terminal() -> AbstractContextManager[TextIO]:
    """Whoever typed the command must see the countdown, even if its output goes to a file."""
    if not (sys.stderr and sys.stderr.isatty()):
        with suppress(OSError):
            return open(os.ttyname(sys.stdin.fileno()), "w")
    return nullcontext(sys.stderr)
