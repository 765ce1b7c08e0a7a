"""`bb-mq evidence`."""

from pathlib import Path
from typing import BinaryIO

import click

from bb_mq.cli.options import folder_option
from bb_mq.cli.reading import manifest_option, trusted_manifest
from bb_mq.errors import InputError
from bb_mq.formats.files import decode_text
from bb_mq.limits import MAX_EVIDENCE_FILE_BYTES
from bb_mq.protocol.evidence import check_evidence


@click.command()
@click.argument("file", type=click.File("rb"))
@manifest_option
@folder_option
def evidence(file: BinaryIO, folder: Path, manifest_file: Path | None) -> None:
    """Check the evidence against a peer in FILE, and say what it proves.

    It needs only the manifest, so whoever sent the file need not be trusted.

    \b
    Exit status: 0 it proves its claim; 1 it does not; 2 it is unreadable.

    \b
    Example:
      bb-mq evidence peer4-bad-share.json --manifest manifest.json
    """
    manifest, name = trusted_manifest(folder, manifest_file), getattr(file, "name", "the input")
    if len(data := file.read(MAX_EVIDENCE_FILE_BYTES + 1)) > MAX_EVIDENCE_FILE_BYTES:
        raise InputError(f"{name} is too long to be a file of evidence")
    click.echo(f"Proven: {check_evidence(manifest, decode_text(data, name), name)}.")
    click.echo(
        "No sound peer does that. It lies or is broken, its store was restored, its folder runs "
        "twice, or its key is stolen."
    )
