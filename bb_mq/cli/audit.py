"""`bb-mq audit`."""

from pathlib import Path

import click

from bb_mq.board.fingerprint import fingerprint, normalise_fingerprint
from bb_mq.board.proving.audit import audit as audit_board
from bb_mq.board.proving.saved import read_saved_checkpoint
from bb_mq.cli.progress import progress_bar
from bb_mq.cli.reading import (
    board_sources,
    counted,
    period_phrase,
    reading_options,
    trusted_manifest,
    warn,
)


@click.command()
@click.option(
    "--since",
    "since_file",
    metavar="CHECKPOINT",
    type=click.Path(path_type=Path, readable=False),
    help="A checkpoint that you saved earlier. The board must extend it.",
)
@click.option(
    "--fingerprint",
    "typed",
    metavar="TEXT",
    multiple=True,
    help="A fingerprint that was announced. One of the board's periods must have it.",
)
@click.option(
    "--skip-validators",
    is_flag=True,
    help="Check all else, if the board's validators are not installed or would take too long.",
)
@reading_options()
def audit(
    since_file: Path | None,
    typed: tuple[str, ...],
    skip_validators: bool,
    folder: Path,
    manifest_file: Path | None,
    boards: tuple[str, ...],
) -> None:
    """Check the whole board: signatures, hashes, order, bodies, clashes and admission rules.

    Of several boards, the first with the newest checkpoint is audited, and it must extend the
    checkpoints of all the others.

    \b
    Example:
      bb-mq audit --manifest manifest.json --board https://one.example \\
          --since monday.checkpoint
    """
    fingerprints = set(map(normalise_fingerprint, typed))
    manifest = trusted_manifest(folder, manifest_file)
    since = read_saved_checkpoint(manifest, since_file) if since_file else None
    sources = board_sources(folder, boards)
    with progress_bar("Auditing") as bar:
        findings = audit_board(
            manifest,
            sources,
            since=since,
            fingerprints=fingerprints,
            validate=not skip_validators,
            warn=warn,
            progress=bar.move_to,
        )
    click.echo(f"{'period':>6}  {'items':>10}  fingerprint")
    for period in findings.periods:
        text = fingerprint(manifest, period.head)
        given = "  matches --fingerprint" if text in fingerprints else ""
        saved = "  matches --since" if since and since.head == period.head else ""
        click.echo(f"{period.number:>6}  {period.items:>10,}  {text}{given}{saved}")
    last = findings.periods[-1]
    kinds = ", ".join(f"{kind} {count:,}" for kind, count in findings.kinds.most_common())
    click.echo(f"Passed: {findings.source}, up to {period_phrase(last.number, last.final)}.")
    click.echo(counted(findings.kinds.total(), "item") + (f": {kinds}." if kinds else "."))
    if skip_validators and manifest.rules.validators:
        click.echo("The validators were not run. The other admission rules hold.")
    elif manifest.rules.admit:
        click.echo("Every item meets its admission rules.")
    if not last.final:
        click.echo("The log has no final entry, so later periods may exist.")
