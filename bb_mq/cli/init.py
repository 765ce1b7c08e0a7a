"""`bb-mq init`."""

import shlex
from pathlib import Path

import click

from bb_mq.cli.rules import given_rules, show_warnings
from bb_mq.deployment.create import create

_SHORT_PERIOD_SECONDS = 3600


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--peers", default=4, show_default=True, help="How many peers, from 1 to 16.")
@click.option(
    "--threshold",
    type=int,
    metavar="T",
    help="How many must sign. [default: the fewest that are more than two thirds]",
)
@click.option(
    "--rules",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Kinds, clashes and admission rules, in TOML. [default: vote, audit, cancel and file]",
)
@click.option(
    "--period",
    default="manual",
    show_default=True,
    help="When periods end: manual, 30s, 1h, 1d, or daily as in '20:00 Australia/Melbourne'.",
)
@click.option("--origin", metavar="NAME", help="The board's name, such as elections.example/2027.")
def init(
    folder: Path,
    peers: int,
    threshold: int | None,
    rules: Path | None,
    period: str,
    origin: str | None,
) -> None:
    """Make a fleet of peers on this machine, with a poster and an operator.

    All keys are in one folder, which suits a trial. For a real board, see `bb-mq ceremony`.

    \b
    Example:
      bb-mq init election --peers 4 --period 1d
    """
    with given_rules(rules) as (checked, pinned):
        deployment = create(
            folder,
            peers=peers,
            threshold=threshold,
            rules=checked,
            pinned=pinned,
            period=period,
            origin=origin,
        )
    manifest, schedule = deployment.manifest, deployment.schedule
    if schedule and schedule.typical_seconds < _SHORT_PERIOD_SECONDS:
        click.echo(
            f"warning: periods this short make {86400 // schedule.typical_seconds:,} a day, and "
            "a voter's proof grows with every period. Use 1h or more for a real election.",
            err=True,
        )
    for line in manifest.rules.describe_admission():
        click.echo(f"Each {line}.", err=True)
    show_warnings(manifest.rules)
    if not manifest.tolerated:
        click.echo("warning: every peer must sign, so one failure stops this board.", err=True)
    click.echo(
        f"Made the board {manifest.origin}, where {manifest.threshold} of {peers} peers must sign. "
        f"Start it with:\n  export BB_MQ_DIR={shlex.quote(str(deployment.folder))}\n  bb-mq up",
        err=True,
    )
