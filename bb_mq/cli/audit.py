"""`bb-mq audit`."""

import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from bb_mq.board.fingerprint import fingerprint, normalise_fingerprint
from bb_mq.board.proving.audit import Findings
from bb_mq.board.proving.audit import audit as audit_board
from bb_mq.board.proving.saved import read_saved_checkpoint
from bb_mq.board.reading.reader import Board
from bb_mq.board.reading.sources import Source
from bb_mq.board.reading.times import date
from bb_mq.cli.progress import progress_bar
from bb_mq.cli.reading import (
    board_sources,
    json_option,
    json_report,
    max_age_option,
    period_phrase,
    reading_options,
    show_dates,
    show_handovers,
    trusted_manifest,
    warn,
)
from bb_mq.errors import Error, Invalid
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.times import rfc_3339
from bb_mq.inputs.messages import counted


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
@max_age_option
@json_option
@reading_options()
def audit(
    since_file: Path | None,
    typed: tuple[str, ...],
    skip_validators: bool,
    max_age_seconds: float | None,
    as_json: bool,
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
    with json_report(as_json) as report:
        fingerprints = set(map(normalise_fingerprint, typed))
        manifest = trusted_manifest(folder, manifest_file)
        sources, began = board_sources(folder, boards), time.time()
        since = _saved(manifest, since_file, sources) if since_file else None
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
        report |= _fields(manifest, findings)
        chain = findings.checkpoint.signer.chain
        skipped = skip_validators and any(each.rules.validators for each in chain)
        report["validators_skipped"] = skipped
        last = findings.periods[-1]
        findings.dates.check_age(last.number, last.final, max_age_seconds, began, "--max-age")
        if not as_json:
            _show_periods(manifest, findings, fingerprints, since)
            _show_summary(findings, skipped)


def _saved(manifest: Manifest, path: Path, sources: Sequence[Source]) -> Checkpoint:
    """The checkpoint in `path`. If later peers signed it, the board supplies their manifest."""
    try:
        return read_saved_checkpoint(manifest, path)
    except Invalid:
        with suppress(Error):
            manifest = Board.newest(manifest, sources).manifest
    return read_saved_checkpoint(manifest, path)


def _fields(manifest: Manifest, findings: Findings) -> dict[str, Any]:
    periods = [
        {
            "period": period.number,
            "items": period.items,
            "fingerprint": fingerprint(manifest, period.head),
            "published_by": rfc_3339(findings.published_by.get(period.number)),
        }
        for period in findings.periods
    ]
    return {
        "source": findings.source,
        "period": findings.periods[-1].number,
        "final": findings.periods[-1].final,
        "items": findings.kinds.total(),
        "kinds": dict(findings.kinds),
        "fingerprint": periods[-1]["fingerprint"],
        **findings.dates.report(),
        "periods": periods,
        "handovers": [each.report() for each in findings.handovers],
    }


def _show_periods(
    manifest: Manifest, findings: Findings, fingerprints: set[str], since: Checkpoint | None
) -> None:
    click.echo(f"{'period':>6}  {'items':>10}  fingerprint")
    for period in findings.periods:
        text = fingerprint(manifest, period.head)
        given = "  matches --fingerprint" if text in fingerprints else ""
        saved = "  matches --since" if since and since.head == period.head else ""
        unix_time = findings.published_by.get(period.number)
        when = "" if unix_time is None else f"  published by {date(unix_time)}"
        click.echo(f"{period.number:>6}  {period.items:>10,}  {text}{given}{saved}{when}")


def _show_summary(findings: Findings, skipped_validators: bool) -> None:
    last = findings.periods[-1]
    kinds = ", ".join(f"{kind} {count:,}" for kind, count in findings.kinds.most_common())
    click.echo(f"Passed: {findings.source}, up to {period_phrase(last.number, last.final)}.")
    click.echo(counted(findings.kinds.total(), "item") + (f": {kinds}." if kinds else "."))
    if skipped_validators:
        click.echo("The validators were not run. The other admission rules hold.")
    elif any(each.rules.admit for each in findings.checkpoint.signer.chain):
        click.echo("Every item meets its admission rules.")
    show_handovers(findings.handovers)
    show_dates(findings.dates, last.number, last.final)
    if not last.final:
        click.echo("The log has no final entry, so later periods may exist.")
