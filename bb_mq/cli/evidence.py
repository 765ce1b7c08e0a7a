"""`bb-mq evidence`."""

from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import click
import orjson

from bb_mq.cli.reading import chain_from, reading_options, trusted_manifest
from bb_mq.errors import InputError
from bb_mq.formats.files import decode_text
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import MAX_EVIDENCE_FILE_BYTES
from bb_mq.protocol.evidence import check_evidence


@click.command()
@click.argument("file", type=click.File("rb"))
@reading_options("Needed only if the peer got the board after your manifest was written.")
def evidence(
    file: BinaryIO, folder: Path, manifest_file: Path | None, boards: tuple[str, ...]
) -> None:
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
    text, (manifest, _) = decode_text(data, name), chain_from(manifest, folder, boards)
    named = _named_in(text, manifest)
    click.echo(f"Proven: {check_evidence(named, text, name)}.")
    if manifest.succeeds:  # each manifest may have a peer of that name
        click.echo(f"It is a peer of the manifest with the board id {named.board_id.hex()}.")
    click.echo(
        "No sound peer does that. It lies or is broken, its store was restored, its folder runs "
        "twice, or its key is stolen."
    )


def _named_in(text: str, manifest: Manifest) -> Manifest:
    """The manifest of the chain that the file names. If none, `check_evidence` says so."""
    by_id = {each.board_id.hex(): each for each in manifest.chain}
    with suppress(orjson.JSONDecodeError, KeyError, TypeError):
        return by_id[orjson.loads(text)["board"]]
    return manifest
