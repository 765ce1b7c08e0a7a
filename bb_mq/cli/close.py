"""`bb-mq close`."""

from pathlib import Path

import click

from bb_mq.board.fingerprint import fingerprint
from bb_mq.cli.countdown import count_down
from bb_mq.cli.options import folder_option, timeout_option
from bb_mq.cli.rules import parse_kinds
from bb_mq.client.control import DEFAULT_TIMEOUT_SECONDS, close_period
from bb_mq.deployment import Deployment


@click.command()
@click.option("--final", is_flag=True, help="End the election. This cannot be undone.")
@click.option("--then-only", metavar="KIND[,KIND...]", help="Afterwards take only these kinds.")
@click.option("--then-all", is_flag=True, help="Afterwards take all kinds again.")
@timeout_option(DEFAULT_TIMEOUT_SECONDS, "How long to wait for the checkpoint.")
@folder_option
def close(folder: Path, final: bool, then_only: str | None, then_all: bool, timeout: float) -> None:
    """End the period, wait until it is published, and print its checkpoint.

    Posting goes on meanwhile, in the next period. The checkpoint's fingerprint,
    which is short enough for a newspaper, goes to standard error.

    On a terminal, --final first counts down ten seconds, in which Ctrl-C aborts.

    \b
    Example:
      bb-mq close > monday.checkpoint
      bb-mq close --then-only cancel
      bb-mq close --final
    """
    if final + then_all + (then_only is not None) > 1:
        raise click.UsageError("give at most one of --final, --then-only and --then-all")
    deployment = Deployment.open(folder)
    manifest = deployment.manifest
    only: list[str] | None = [] if then_all else None
    if then_only is not None:
        only = sorted(parse_kinds(manifest.rules, then_only))
    if final:
        deployment.operator_keys()  # a missing key should not take ten seconds to show
        count_down(f"This ends the election on {manifest.origin} for good.", "Ending it")
    try:
        period, checkpoint = close_period(
            deployment, final=final, only=only, timeout_seconds=timeout
        )
    except KeyboardInterrupt:
        click.echo("The order may stand. See `bb-mq status` before closing again.", err=True)
        raise
    ended = " The election has ended." if final else ""
    click.echo(f"Period {period} is published.{ended}", err=True)
    click.echo(f"Fingerprint: {fingerprint(manifest, checkpoint.head)}", err=True)
    if only:
        click.echo(f"From now on the board takes only: {', '.join(only)}.", err=True)
    click.echo(checkpoint.note, nl=False)  # last, since it may fail when the period has ended
