"""`bb-mq receipt`: printable slips."""

import io
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import click
import orjson

from bb_mq.cli.options import folder_option
from bb_mq.deployment import Deployment
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.files import marked_encoding
from bb_mq.formats.item import normalise_key
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.receipt import Receipt
from bb_mq.limits import KIB
from bb_mq.web.slip import slips

_MAX_LINE_CHARACTERS = 64 * KIB
_RECEIPT_START = re.compile(r"\s*bbr[0-9]+\.")
_URL = re.compile(r"https?://(?![/])(?:(?![#?])[!-~]){1,200}")


@click.command()
@click.argument("source", metavar="RECEIPT_OR_FILE")
@click.option("--key", metavar="KEY", help="Only the receipts for this key.")
@click.option("--url", metavar="URL", help="The voter's page. [default: the deployment's]")
@click.option(
    "--manifest",
    "manifest_file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="With --url, in place of a deployment.",
)
@folder_option
def receipt(
    source: str, key: str | None, url: str | None, manifest_file: Path | None, folder: Path
) -> None:
    """Verify receipts, and print a slip for each: HTML, with a QR code for the voter's page.

    Takes one receipt, or a file of receipts or of the lines that `post` printed ("-" is standard
    input). Open the result in a browser to print it; each slip has a page of its own.

    \b
    Example:
      bb-mq receipt receipts.jsonl --key A-17 > slip.html
    """
    if manifest_file:
        manifest = Manifest.load(manifest_file)
    else:
        deployment = Deployment.open(folder)
        manifest, url = deployment.manifest, url or (deployment.web.url if deployment.peers else "")
    if not url or not _URL.fullmatch(url):
        raise InputError("give the address of the voter's page, as in --url https://board.example")

    # All are verified before any is printed: half a stack of slips is easily taken for the whole.
    receipts = []
    for where, text in _texts(source):
        try:
            found = Receipt.parse(text)
            if key is None or found.key == normalise_key(key):
                found.verify(manifest)
                receipts.append(found)
        except Invalid as error:
            raise Invalid(f"{where}{error}") from None
    if not receipts:
        raise InputError("there is no receipt" + (f" for the key {key!r}" if key else " to print"))
    for piece in slips(manifest, url, receipts):
        click.echo(piece.encode(), nl=False)
    if sys.stdout.isatty():
        click.echo("To print this, save it with `> slip.html` and open it in a browser.", err=True)


def _texts(source: str) -> Iterator[tuple[str, str]]:
    """Each receipt's text, after the words that say where it stands."""
    if _RECEIPT_START.match(source) and not os.path.exists(source):
        yield "", source
        return
    start, bare, skipped = "", "", 0
    for where, line in _lines(source):
        is_json = line.startswith("{")
        if bare and (is_json or _RECEIPT_START.match(line)):
            yield start, bare
            bare = ""
        if is_json:
            if text := _receipt_field(where, line):
                yield where, text
            else:
                skipped += 1
        elif (bare or _RECEIPT_START.match(line)) and len(bare) < _MAX_LINE_CHARACTERS:
            start, bare = start if bare else where, bare + line  # mail wraps a long receipt
        else:
            raise InputError(f"{where}expected a receipt, or a line that `bb-mq post` printed")
    if bare:
        yield start, bare
    if skipped:
        click.echo(f"Lines skipped because they have no receipt: {skipped}.", err=True)


def _lines(source: str) -> Iterator[tuple[str, str]]:
    name = "standard input" if source == "-" else source
    with click.open_file(source, "rb") as file:
        raw = io.BufferedReader(file)  # type: ignore[type-var]
        text = io.TextIOWrapper(raw, marked_encoding(raw.peek(4)) or "utf-8", errors="replace")
        for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE_CHARACTERS), ""), 1):
            if line.strip():
                yield f"{name}, line {number}: ", line.strip()


def _receipt_field(where: str, line: str) -> str | None:
    try:
        text = orjson.loads(line).get("receipt")
    except orjson.JSONDecodeError:
        raise InputError(f"{where}not a whole line of `bb-mq post`") from None
    return text if isinstance(text, str) else None
