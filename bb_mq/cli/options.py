"""Options that several commands share."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click


def _find_folder(ctx: click.Context, _: click.Parameter, given: str | None) -> Path:
    return Path(given or ctx.find_root().obj or os.environ.get("BB_MQ_DIR") or ".")


def check_seconds(_ctx: click.Context, _: click.Parameter, seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < math.inf:
        raise click.BadParameter("expected a positive number of seconds")
    return seconds


folder_option = click.option(
    "--dir",
    "folder",
    metavar="DIR",
    callback=_find_folder,
    help="The deployment. [default: $BB_MQ_DIR, else the current folder]",
)


def timeout_option[Command: Callable[..., Any]](
    default_seconds: float | None, help_text: str
) -> Callable[[Command], Command]:
    return click.option(
        "--timeout",
        type=float,
        default=default_seconds,
        show_default=True,
        metavar="SECONDS",
        callback=check_seconds,
        help=help_text,
    )
