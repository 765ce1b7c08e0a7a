"""Reading saved receipts, proofs and checkpoints, whatever an editor or a shell did to them."""

import io
import json
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, cast

import orjson

from bb_mq.board.proving.proof import MAX_PROOF_BYTES
from bb_mq.board.reading.hosts import ignore
from bb_mq.errors import InputError, Invalid
from bb_mq.formats.checkpoint import Checkpoint
from bb_mq.formats.files import marked_encoding, read_text
from bb_mq.formats.item import Entry
from bb_mq.formats.manifest import Manifest
from bb_mq.formats.outcome import report
from bb_mq.formats.receipt import Receipt
from bb_mq.limits import KIB, MAX_NOTE_BYTES

MAX_RECEIPT_BYTES = 8 * KIB
# One thing to verify, with its line number: a bare receipt, a JSON object, or why it is neither.
Claim = tuple[int, str | dict[str, Any] | Invalid]

_NOTE = re.compile(r"^[^\n]+\n[0-9]+\n[^\n]+\n\n(?:— [^\n]+\n)+", re.MULTILINE)
_RECEIPT_START = re.compile(r"bbr[0-9]+\.")
_RECEIPT_PIECE = re.compile(r"[A-Za-z0-9_ -]+")
_LIKE_A_CLAIM = re.compile(r"[{[]|bbr|.{0,8}[A-Za-z0-9_-]{64}")
_WHOLE_RECEIPT = re.compile(r"bbr[12]\.[A-Za-z0-9_-]+")
_LIKE_A_RECEIPT = re.compile(r".{0,8}[A-Za-z0-9_-]{128,}")
_OUR_FIELDS = {"receipt", "checkpoint", "body_sha256", "reason"}
_OUR_TRACES = re.compile(r'bbr[0-9]+\.|"(?:receipt|checkpoint|body_sha256)"')
_JSON_START = re.compile(r'\{|\[\s*(?:[{"]|\]?$)')
# What may be left of a damaged line or receipt, as opposed to a message.
_DEBRIS = re.compile(r'^"|["0-9]\}$|[\x00-\x08\x0a-\x1f]')
_LONG_WORD = re.compile(r"[A-Za-z0-9_-]{40,}")
_HEXADECIMAL = re.compile(r"[0-9a-fA-F-]+")
# `post` quotes a key here, and a key may look like anything. PowerShell puts a name in front.
_QUOTES_A_KEY = re.compile(r"(?:\S+ : )?First (?:refused|unknown): ")
_POST_SAYS = re.compile(r"First (?:refused|unknown): |[0-9][0-9,]* records?: |bb-mq: ")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_NEITHER = "neither a receipt nor whole JSON"
_OPENING_CLAIMS = 100
_OPENING_LINES = 10_000  # of other text, before the first claim
_LINES_WITHIN_A_LINE = 32
_SPACE = re.compile(r"\s*")

_Line = tuple[int, str]


class _Remark(str):
    """A line of other text, such as a message on standard error."""


def read_saved_checkpoint(manifest: Manifest, path: Path) -> Checkpoint:
    """The checkpoint in a file. Text around it, such as its fingerprint, is ignored."""
    found = _NOTE.search(read_text(path, 8 * MAX_NOTE_BYTES) + "\n")
    if not found:
        raise InputError(f"{path} holds no checkpoint: expected three lines and their signatures")
    try:
        return Checkpoint.verify(manifest, found[0].encode())
    except Invalid as error:
        raise Invalid(f"{path}: {error}") from None


def read_claims(
    file: BinaryIO, name: str, on_other_line: Callable[[int, str], None] = ignore
) -> Iterator[Claim]:
    """What a file holds: streamed if there is one to a line, read whole if it is indented JSON.

    `on_other_line` gets each line of other text. One that may be a damaged receipt is a claim.
    """
    buffered = io.BufferedReader(cast(io.RawIOBase, file))
    encoding = marked_encoding(buffered.peek(4)) or "utf-8"
    found = _contents(io.TextIOWrapper(buffered, encoding, errors="replace"), name)
    opening: list[Claim] = []
    claims = 0
    for number, claim in found:
        opening.append((number, claim))
        if _is_ours(claim):
            break
        if (claims := claims + isinstance(claim, dict)) == _OPENING_CLAIMS:
            break
    if not opening or not _is_ours(opening[-1][1]):
        raise InputError(
            f"{name} holds no receipt: expected the output of `bb-mq post`, "
            "receipts that start with bbr1. or bbr2., or a proof that "
            "`bb-mq lookup --proof FILE` saved (what `lookup` prints is no proof)"
        )
    for number, claim in chain(opening, found):
        if isinstance(claim, _Remark):
            on_other_line(number, claim)
        else:
            yield number, claim


def _contents(text: io.TextIOWrapper, name: str) -> Iterator[Claim]:
    """Claims and remarks. Nothing, if no line near the start is like a claim."""
    lines, before = _lines(text, name), list[_Line]()
    for number, line in islice(lines, _OPENING_LINES):
        if line == "{" or (line.startswith("[") and _JSON_START.match(line)):
            yield from _one_to_a_line(before)
            yield from _documents(f"{line}\n{_bounded(text.read(MAX_PROOF_BYTES), name)}", number)
            return
        if _OUR_TRACES.search(line) or (not before and _LIKE_A_CLAIM.match(line)):
            yield from _one_to_a_line(chain(before, [(number, line)], lines))
            return
        before.append((number, line[:MAX_RECEIPT_BYTES]))


def _is_ours(claim: object) -> bool:
    """False for other JSON, such as a ballot. The wrong file is a usage error, not a forgery."""
    if isinstance(claim, dict):
        return bool(claim.keys() & _OUR_FIELDS)
    return not isinstance(claim, _Remark)


def _lines(text: io.TextIOWrapper, name: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: text.readline(MAX_PROOF_BYTES), ""), 1):
        # Files that were joined end to end each bring their own byte-order mark.
        if line := _COLOUR.sub("", _bounded(line, name)).lstrip("\ufeff").strip():
            yield number, line


def _bounded(text: str, name: str) -> str:
    if len(text) >= MAX_PROOF_BYTES:
        raise InputError(f"{name} has a line or value past the limit of {MAX_PROOF_BYTES} bytes")
    return text


def _one_to_a_line(lines: Iterable[_Line]) -> Iterator[Claim]:
    ahead: deque[_Line] = deque()  # lines that were read to find the end of an earlier one
    source = iter(lines)

    def take() -> _Line | None:
        return ahead.popleft() if ahead else next(source, None)

    while first := take():
        number, line = first
        is_bare = _RECEIPT_START.match(line)
        if not is_bare:
            with suppress(orjson.JSONDecodeError):
                yield from _claims(number, orjson.loads(line))
                continue
            if not line.startswith("{"):
                yield number, _stray(line)
                continue
        group, size = [first], len(line)
        while size < MAX_RECEIPT_BYTES and (following := take()):
            if not _may_continue(following[1], bool(is_bare), len(group)):
                ahead.appendleft(following)
                break
            group.append(following)
            size += len(following[1])
        claims, used = _bare_receipt(group) if is_bare else _broken_line(group)
        yield from claims
        ahead.extendleft(reversed(group[used:]))


def _may_continue(line: str, is_bare: bool, count: int) -> bool:
    if is_bare:
        return bool(_RECEIPT_PIECE.fullmatch(line))
    return count < _LINES_WITHIN_A_LINE and not line.startswith("{")


def _bare_receipt(group: list[_Line]) -> tuple[list[Claim], int]:
    """One copied from a slip goes on over several lines. Also returns how many it takes."""
    for used in range(len(group), 0, -1):
        with suppress(Invalid):
            Receipt.parse(text := "".join(line for _, line in group[:used]))
            return [(group[0][0], text)], used
    return [(group[0][0], "".join(line for _, line in group))], len(group)


def _broken_line(group: list[_Line]) -> tuple[list[Claim], int]:
    """Put together a line of `post` that was wrapped, or that a message landed in.

    Its start then has the message behind it, and its end is on a later line. Also returns how many
    lines that takes. The result is verified like any other line.
    """
    (number, start), texts = group[0], [line for _, line in group]
    # Where a message most likely starts comes first: a refusal has no receipt to check a cut by.
    likely = [found.start() for found in _POST_SAYS.finditer(start)]
    for last in (at for at in range(1, len(group)) if texts[at].endswith("}")):
        if not likely and (fields := _line_of_post("".join(texts[: last + 1]))):
            return [(number, fields)], last + 1
        for cut in chain(likely, range(len(start), 0, -1)):
            # A line's own space at the break was trimmed with the line.
            joined = (_line_of_post(start[:cut] + gap + texts[last]) for gap in ("", " "))
            if fields := next(filter(None, joined), None):
                within = [(number, start[cut:]), *group[1:last]]
                return [(number, fields), *((n, _stray(t)) for n, t in within if t)], last + 1
    with suppress(ValueError, RecursionError):  # the message may have come before the line's end
        end = json.JSONDecoder().raw_decode(start)[1]
        if fields := _line_of_post(start[:end]):
            return [(number, fields), (number, _stray(start[end:]))], 1
    return [(number, Invalid(_NEITHER))], 1


def _line_of_post(text: str) -> dict[str, Any] | None:
    """Its fields, if they are whole and agree with each other."""
    with suppress(orjson.JSONDecodeError, Invalid):
        fields: dict[str, Any] = orjson.loads(text)
        has_reason = fields.keys() >= {"key", "kind", "body_sha256", "reason"}
        if has_reason and not _RECEIPT_START.search(text):
            return fields if fields.get("status") in ("refused", "unknown") else None
        if _WHOLE_RECEIPT.fullmatch(str(fields.get("receipt"))):
            receipt = Receipt.parse(fields["receipt"])
            entry = Entry(receipt.key, receipt.kind, bytes.fromhex(receipt.body_sha256))
            return fields if fields == report(entry, receipt) else None
    return None


def _stray(line: str) -> _Remark | Invalid:
    """A line that is neither a receipt nor JSON: other text, unless it may be a damaged one."""
    words = [] if _QUOTES_A_KEY.match(line) else _LONG_WORD.findall(line)
    squeezed = line.replace(" ", "")
    is_damaged = (
        _OUR_TRACES.search(line)
        or _JSON_START.match(line)
        or _DEBRIS.search(line)
        or any(not _HEXADECIMAL.fullmatch(word) for word in words)
        or _LIKE_A_RECEIPT.fullmatch(squeezed)
    )
    return Invalid(_NEITHER) if is_damaged else _Remark(line)


def _documents(text: str, number: int) -> Iterator[Claim]:
    decoder, at = json.JSONDecoder(), 0
    while at < len(text):
        try:
            value, end = decoder.raw_decode(text, at)
            value = orjson.loads(text[at:end])  # which, unlike json, refuses lone surrogates
        except ValueError, RecursionError:
            value, end = None, at
        if text[at] in '{["' and end == at:
            yield number, Invalid("the JSON that starts here is broken or cut short")
            return
        if text[at] in '{["':
            yield from _claims(number, value)
        else:
            end = len(text) if (end := text.find("\n", at)) < 0 else end
            yield number, _stray(_COLOUR.sub("", text[at:end]).strip())
        end = space.end() if (space := _SPACE.match(text, end)) else end
        number, at = number + text.count("\n", at, end), end


def _claims(number: int, value: object) -> Iterator[Claim]:
    for each in value if isinstance(value, list) else [value]:
        yield number, each if isinstance(each, str | dict) else Invalid("not a receipt")
