"""Reading saved receipts, proofs and checkpoints, whatever an editor or a shell did to them."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, cast

import orjson

from bb_mq.board.proving.proof import MAX_PROOF_BYTES
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.files import marked_encoding, read_text
from bb_mq.formats.manifest import Manifest
from bb_mq.limits import KIB, MAX_NOTE_BYTES

MAX_RECEIPT_BYTES = 8 * KIB
# One thing to verify, with its line number: a bare receipt, a JSON object, or why it is neither.
Claim = tuple[int, str | dict[str, Any] | Invalid]

_NOTE = re.compile(r"^[^\n]+\n[0-9]+\n[^\n]+\n\n(?:— [^\n]+\n)+", re.MULTILINE)
_RECEIPT_START = re.compile(r"bbr[0-9]+\.")
_RECEIPT_PIECE = re.compile(r"[A-Za-z0-9_ -]+")
_LIKE_A_CLAIM = re.compile(r"[{[]|bbr|.{0,8}[A-Za-z0-9_-]{64}")
_OPENING_CLAIMS = 100
_OUR_FIELDS = {"receipt", "checkpoint", "body_sha256", "reason"}
_SPACE = re.compile(r"\s*")


def read_saved_checkpoint(manifest: Manifest, path: Path) -> Checkpoint:
    """The checkpoint in a file. Text around it, such as its fingerprint, is ignored."""
    found = _NOTE.search(read_text(path, 8 * MAX_NOTE_BYTES) + "\n")
    if not found:
        raise InputError(f"{path} holds no checkpoint: expected three lines and their signatures")
    try:
        return Checkpoint.verify(manifest, found[0].encode())
    except Invalid as error:
        raise Invalid(f"{path}: {error}") from None


def read_claims(file: BinaryIO, name: str) -> Iterator[Claim]:
    """What a file holds: streamed if there is one to a line, read whole if it is indented JSON."""
    buffered = io.BufferedReader(cast(io.RawIOBase, file))
    encoding = marked_encoding(buffered.peek(4)) or "utf-8"
    text = io.TextIOWrapper(buffered, encoding, errors="replace")
    lines = _lines(text, name)
    number, first = next(lines, (0, ""))
    claims: Iterator[Claim] = iter(())
    if first == "{" or first.startswith("["):
        claims = _documents(f"{first}\n{_bounded(text.read(MAX_PROOF_BYTES), name)}", number)
    elif _LIKE_A_CLAIM.match(first):
        claims = _one_to_a_line(chain([(number, first)], lines))
    opening = list(islice(claims, _OPENING_CLAIMS))
    if not any(_is_ours(claim) for _, claim in opening):
        raise InputError(
            f"{name} holds no receipt: expected the output of `bb-mq post`, "
            "receipts that start with bbr1., or a proof from `bb-mq lookup`"
        )
    yield from chain(opening, claims)


def _is_ours(claim: object) -> bool:
    """False for other JSON, such as a ballot. The wrong file is a usage error, not a forgery."""
    return not isinstance(claim, dict) or bool(claim.keys() & _OUR_FIELDS)


def _lines(text: io.TextIOWrapper, name: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: text.readline(MAX_PROOF_BYTES), ""), 1):
        # Files that were joined end to end each bring their own byte-order mark.
        if line := _bounded(line, name).lstrip("\ufeff").strip():
            yield number, line


def _bounded(text: str, name: str) -> str:
    if len(text) >= MAX_PROOF_BYTES:
        raise InputError(f"{name} has a line or value past the limit of {MAX_PROOF_BYTES} bytes")
    return text


def _one_to_a_line(lines: Iterable[tuple[int, str]]) -> Iterator[Claim]:
    start, bare = 0, ""  # a receipt copied from a slip or a letter goes on over several lines
    for number, line in lines:
        if bare and len(bare) < MAX_RECEIPT_BYTES and _RECEIPT_PIECE.fullmatch(line):
            bare += line
            continue
        if bare:
            yield start, bare
        start, bare = number, line if _RECEIPT_START.match(line) else ""
        if not bare:
            try:
                yield from _claims(number, orjson.loads(line))
            except orjson.JSONDecodeError:
                yield number, Invalid("neither a receipt nor whole JSON")
    if bare:
        yield start, bare


def _documents(text: str, number: int) -> Iterator[Claim]:
    decoder, at = json.JSONDecoder(), 0
    while at < len(text):
        try:
            value, end = decoder.raw_decode(text, at)
            value = orjson.loads(text[at:end])  # which, unlike json, refuses lone surrogates
        except (ValueError, RecursionError):
            yield number, Invalid("the JSON that starts here is broken or cut short")
            return
        yield from _claims(number, value)
        end = space.end() if (space := _SPACE.match(text, end)) else end
        number, at = number + text.count("\n", at, end), end


def _claims(number: int, value: object) -> Iterator[Claim]:
    for each in value if isinstance(value, list) else [value]:
        yield number, each if isinstance(each, str | dict) else Invalid("not a receipt")
