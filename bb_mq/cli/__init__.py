"""The `bb-mq` command. A subcommand's module is imported only when it runs."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

import click

from bb_mq.errors import Error, InputError

# Section, then name: (module in this package, summary). The function bears the command's name.
_SECTIONS = {
    "Try it": {
        "demo": ("demo", "Run a whole small election on a throw-away fleet."),
        "init": ("init", "Make a fleet of peers on this machine."),
    },
    "Run an election": {
        "up": ("fleet", "Start the fleet."),
        "down": ("fleet", "Stop the fleet."),
        "restart": ("fleet", "Restart the peers one at a time."),
        "status": ("status", "Show each peer's health, period and lag."),
        "author": ("author", "Make a key that signs items."),
        "post": ("post", "Post records, and print a receipt for each."),
        "receipt": ("receipt", "Make a printable slip for a receipt."),
        "close": ("close", "End the period or the election, and publish it."),
    },
    "Check the board": {
        "verify": ("verify", "Check receipts or a saved proof."),
        "lookup": ("lookup", "Show everything published under a key, proven complete."),
        "get": ("get", "Print the verified body of one item."),
        "audit": ("audit", "Check the whole board."),
        "export": ("export", "Print the verified board, for a tally."),
        "mirror": ("mirror", "Make or update a verified copy of the board."),
        "evidence": ("evidence", "Check the evidence against a peer."),
    },
    "Operate a peer": {
        "ceremony": ("ceremony", "Make a board's keys among independent organisations."),
        "handover": ("handover", "Hand the board to other peers, or to new keys."),
        "poster": ("access", "Make, list and revoke posters."),
        "operator": ("access", "Make, list and revoke operators."),
        "token": ("access", "Make, list and revoke HTTP tokens."),
        "validator": ("validator", "Set up validator workers on another host."),
        "recover": ("recover", "Bring back a peer whose store was lost."),
        "replace-peer": ("replace_peer", "Give a fleet made by init new peers and keys."),
        "bench": ("bench", "Measure a test fleet under load."),
    },
}
_MODULES = {name: row[0] for section in _SECTIONS.values() for name, row in section.items()}
_INTERRUPTED, _BROKEN_PIPE = 130, 141  # as a shell reports SIGINT and SIGPIPE


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        from bb_mq.cli.platforms import load_here

        module = f"{__name__}.{_MODULES[cmd_name]}"
        only_reads = cmd_name in _SECTIONS["Check the board"]
        name = cmd_name.replace("-", "_")
        return load_here(cmd_name, only_reads, lambda: getattr(import_module(module), name))

    def __call__(self, *args: Any, **options: Any) -> Any:
        """Run as a process of its own, and spare it two costs that rival a short command's."""
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy's would spin, one on each core
        atexit.register(gc.freeze)  # so that no garbage is collected just before the exit
        return super().__call__(*args, **options)

    def main(self, *args: Any, **options: Any) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if sys.platform == "win32" and isinstance(stream, io.TextIOWrapper):
                # A pipe's own code page cannot spell every key.
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        # On Windows, click would take a key such as "A*" or "%X%" for a pattern.
        options["windows_expand_args"] = False
        return super().main(*args, **options)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, section in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(8), row[1]) for name, row in section.items()])

    def make_context(self, *args: Any, **options: Any) -> click.Context:
        with _plain_failures():  # --help prints from here
            return super().make_context(*args, **options)

    def invoke(self, ctx: click.Context) -> object:
        with _plain_failures():
            return super().invoke(ctx)


@contextmanager
def _plain_failures() -> Iterator[None]:
    """Turn each failure into one line and an exit status."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        _fail(None, _BROKEN_PIPE)
    except Error as error:
        _fail(str(error), error.exit_status)
    except OSError as error:
        _fail(plain_text(error), InputError.exit_status)
    except KeyboardInterrupt:
        _fail("interrupted", _INTERRUPTED)


def plain_text(error: OSError) -> str:
    where = f"{error.filename}: " if error.filename else ""
    return f"{where}{error.strerror or error}"


def _fail(message: str | None, status: int) -> NoReturn:
    try:
        sys.stdout.flush()
    except OSError:
        # Discard the output. Python would flush it again on exit, and change the exit status.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if message:
        click.echo(f"bb-mq: {message}", err=True)
    raise click.exceptions.Exit(status)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--dir", "folder", metavar="DIR", help="The deployment; also taken by each command.")
@click.version_option(package_name="bb-mq")
@click.pass_context
def main(ctx: click.Context, folder: str | None) -> None:
    """The public bulletin board of a verifiable election.

    \b
    Exit status: 0 done; 1 refused or failed verification; 2 wrong usage or
    unreadable input; 3 unknown or not yet available (a retry is safe).

    \b
    Example:
      bb-mq demo
    """
    ctx.obj = folder
