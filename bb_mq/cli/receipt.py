"""`bb-mq receipt`: printable slips."""

import io
import os
import re
import sys
from pathlib import Path
from typing import BinaryIO

import click

from bb_mq.board.proving.saved import read_claims
from bb_mq.board.proving.verdicts import verify_receipt
from bb_mq.board.reading.reader import Board
from bb_mq.cli.reading import chain_from, reading_options, trusted_manifest, warn
from bb_mq.deployment import Deployment
from bb_mq.deployment.layout import SETTINGS
from bb_mq.errors import ChainNeeded, InputError, Invalid
from bb_mq.formats.item import normalise_key
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt
from bb_mq.inputs.messages import counted
from bb_mq.web.slip import slips
from bb_mq.web.wording import Wording

_RECEIPT_START = re.compile(r"\s*bbr[0-9]+\.")
_URL = re.compile(r"https?://(?!/)(?:(?![#?])[!-~]){1,200}")


@click.command()
@click.argument("source", metavar="RECEIPT_OR_FILE")
@click.option("--key", metavar="KEY", help="Only the receipts for this key.")
@click.option("--url", metavar="URL", help="The voter's page. [default: the deployment's]")
@click.option(
    "--language",
    metavar="TAG",
    help="Such as fr or ar. [default: the first of web.languages, or en]",
)
@reading_options("Needed only for receipts from a later manifest than yours.")
def receipt(
    source: str,
    key: str | None,
    url: str | None,
    manifest_file: Path | None,
    language: str | None,
    folder: Path,
    boards: tuple[str, ...],
) -> None:
    """Verify receipts, and print a slip for each: HTML, with a QR code for the voter's page.

    Takes one receipt, or a file of receipts or of the lines that `post` printed ("-" is standard
    input). Open the result in a browser to print it; each slip has a page of its own. With
    --manifest and --url it needs no deployment.

    \b
    Example:
      bb-mq receipt receipts.jsonl --key A-17 > slip.html
    """
    manifest = trusted_manifest(folder, manifest_file)
    has_settings = not manifest_file and (folder / SETTINGS).exists()
    deployment = Deployment.open(folder) if has_settings else None
    wording = Wording.load(deployment.web.presentation if deployment else None)
    language = _chosen(wording, language)
    if url is None and deployment and deployment.peers:
        url = deployment.web.url
    if not url or not _URL.fullmatch(url):
        raise InputError("give the address of the voter's page, as in --url https://board.example")
    manifest, board = chain_from(manifest, folder, boards)
    with _open(source) as file:
        # Verify all before printing any, or a partial set of slips might be taken for the whole.
        receipts = _verified(manifest, board, file, None if key is None else normalise_key(key))
    if not receipts:
        raise InputError("there is no receipt" + (f" for the key {key!r}" if key else " to print"))
    for piece in slips(manifest, url, receipts, wording, language):
        click.echo(piece.encode(), nl=False)
    if sys.stdout.isatty():
        click.echo("To print this, save it with `> slip.html` and open it in a browser.", err=True)


def _chosen(wording: Wording, language: str | None) -> str:
    for tag in wording.catalogues:
        if language is None or language.lower() == tag.lower():
            return tag
    raise InputError(f"--language must be one of {', '.join(wording.catalogues)}")


def _open(source: str) -> BinaryIO:
    if _RECEIPT_START.match(source) and not os.path.exists(source):
        return io.BytesIO(os.fsencode(source))
    return sys.stdin.buffer if source == "-" else open(source, "rb")


def _verified(
    manifest: Manifest, board: Board | None, file: BinaryIO, key: str | None
) -> list[Receipt]:
    receipts, skipped = [], 0
    for line, claim in read_claims(file, getattr(file, "name", "the input")):
        text = claim.get("receipt") if isinstance(claim, dict) else claim
        if text is None:
            skipped += 1
            continue
        try:
            if not isinstance(text, str):
                raise text if isinstance(text, Invalid) else Invalid("not a receipt")
            found = Receipt.parse(text)
            if key in (None, found.key):
                verify_receipt(found, manifest, board)
                receipts.append(found)
        except ChainNeeded as error:
            raise ChainNeeded(f"line {line}: {error} (--board, --manifest)") from None
        except Invalid as error:
            raise Invalid(f"line {line}: {error}") from None
    if skipped:
        warn(f"skipped {counted(skipped, 'line')} with no receipt")
    return receipts
