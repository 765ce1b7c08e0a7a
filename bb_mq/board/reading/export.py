"""The board's items with their bodies, as lines for a tally or a spreadsheet."""

import unicodedata
from binascii import b2a_base64
from collections.abc import Callable, Container, Iterable, Iterator
from functools import lru_cache

import orjson

from bb_mq.board.reading.hosts import Progress, ignore
from bb_mq.board.reading.reader import Board
from bb_mq.errors import Invalid
from bb_mq.formats.envelope import Envelope
from bb_mq.formats.item import Entry
from bb_mq.formats.manifest import Manifest

Row = tuple[Entry, int, bytes]  # with its period and its body
# A cell that starts with one of these gets an apostrophe in front, so that no spreadsheet runs it.
# The apostrophe is among them, so removing a leading one always gives back the original.
_FORMULA_STARTS = tuple("=+-@'")


def rows(board: Board, progress: Progress = ignore, only: range | None = None) -> Iterator[Row]:
    """Every item in log order, or `only` these periods'. Each is verified before it is given."""
    for period in board.periods():
        if only is not None and period.number not in only:
            continue
        done = period.first
        for entries, bodies in board.contents(period):
            for entry, body in zip(entries, bodies, strict=True):
                yield Entry.parse(entry), period.number, body
            progress(done := done + len(entries), board.size)


def envelope_of(entry: Entry, body: bytes) -> Envelope:
    """Of a published item whose kind is signed. `audit` checks its signature."""
    if (envelope := Envelope.parse(body)) is None:
        raise Invalid(f"the {entry.kind} under the key {entry.key!r} is not a signed envelope")
    return envelope


def signed_kinds(manifest: Manifest) -> Callable[[int], Container[str]]:
    """By period. Where a kind had no roll, its bodies are no envelopes, whatever they look like."""
    return lru_cache(1)(lambda period: manifest.of_period(period).rules.rolls)


def as_jsonl(manifest: Manifest, items: Iterable[Row]) -> Iterator[bytes]:
    signed = signed_kinds(manifest)
    for entry, period, body in items:
        line = {"key": entry.key, "kind": entry.kind, "period": period, "body": _base64(body)}
        if entry.kind in signed(period):
            line |= _signed_fields(entry, body)
        yield orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE)


def as_csv(manifest: Manifest, items: Iterable[Row]) -> Iterator[bytes]:
    """RFC 4180. The key is first and quoted, so it stays whole whichever separator is assumed."""
    signed, has_rolls = signed_kinds(manifest), any(each.rules.rolls for each in manifest.chain)
    yield b"key,kind,period,body%b\r\n" % (b",author,counter,payload" if has_rolls else b"")
    for entry, period, body in items:
        cells = [_cell(entry.key), _cell(entry.kind), str(period), _cell(_base64(body))]
        if entry.kind in signed(period):
            values = _signed_fields(entry, body).values()
            cells += [_cell(each) if isinstance(each, str) else str(each) for each in values]
        elif has_rolls:
            cells += ["", "", ""]
        yield (",".join(cells) + "\r\n").encode()


def _signed_fields(entry: Entry, body: bytes) -> dict[str, str | int]:
    envelope = envelope_of(entry, body)
    payload = _base64(envelope.payload)
    return {"author": envelope.author, "counter": envelope.counter, "payload": payload}


def _cell(text: str) -> str:
    # Some spreadsheets also take a full-width sign for the start of a formula.
    if unicodedata.normalize("NFKC", text[:1]).startswith(_FORMULA_STARTS):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"'


def _base64(body: bytes) -> str:
    return b2a_base64(body, newline=False).decode()
