"""From a table of authors, in any form that `post` reads, to the roll that a board publishes."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from hashlib import sha256
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import orjson

from bb_mq.admission.roll import Line
from bb_mq.board.proving.sorting import Sorter
from bb_mq.errors import InputError
from bb_mq.formats.admission import RollPin
from bb_mq.formats.envelope import checked_public_key
from bb_mq.formats.rules import Rules
from bb_mq.inputs.files.sources import Source
from bb_mq.inputs.labels import Labels, key_part
from bb_mq.inputs.layout import Layout
from bb_mq.inputs.messages import Fault, FileError, Note, quoted
from bb_mq.inputs.names import folded
from bb_mq.inputs.reader import Reader

_AUTHOR, _KEY = "public_key", "key"


class Compiled(NamedTuple):
    pin: RollPin
    is_tied: bool  # whether it gives each author a key to sign under
    shared_key: InputError | None  # says where two authors have one key, if any do


class _Row(NamedTuple):
    """One of a roll's two columns, with its line and the other column. Rows sort as bytes."""

    value: str
    line: int
    other: str

    def encode(self) -> bytes:
        return f"{self.value}\0{self.line:012}\0{self.other}".encode()

    @classmethod
    def parse(cls, record: bytes) -> _Row:
        value, line, other = record.decode().split("\0")
        return cls(value, int(line), other)


def compile_roll(path: Path, rules: Rules, kind: str, folder: Path, note: Note) -> Compiled:
    """Write the roll into `folder`, under its hash. Memory stays bounded whatever its size."""
    source, is_tied = Source(path), False
    with tempfile.TemporaryFile(dir=folder) as one, tempfile.TemporaryFile(dir=folder) as two:
        by_author, by_key = Sorter(one), Sorter(two)
        for row in _rows(source, rules, kind, note):
            by_author.add([row.encode()])
            if is_tied := bool(row.other):
                by_key.add([_Row(row.other, row.line, "").encode()])
        pin = _write(source, map(_Row.parse, by_author), folder)
        pairs = pairwise(map(_Row.parse, by_key))
        repeats = (_repeat(source, "key", a, b) for a, b in pairs if a.value == b.value)
        return Compiled(pin, is_tied, next(repeats, None))


def _rows(source: Source, rules: Rules, kind: str, note: Note) -> Iterator[_Row]:
    key, has_keys = "", None

    def author_of(fields: Mapping[str, str], body: bytes) -> str:
        nonlocal key, has_keys
        key = fields[_KEY].strip() and key_part(_KEY, fields[_KEY])
        if has_keys is None:
            has_keys = bool(key) or _has_key_column(body)
        if bool(key) != has_keys:
            raise Fault(f"either every author or none must have a {_KEY}")
        if key and (fault := rules.fault(key, kind)):
            raise Fault(f"{fault} (key {quoted(key)})")
        try:
            return checked_public_key(fields[_AUTHOR].strip())
        except InputError as error:
            raise Fault(f"the public key {quoted(fields[_AUTHOR])} {error}") from None

    labels = Labels(key_fields=[_AUTHOR], optional_fields=[_KEY], key_rule=author_of)
    reader = Reader(labels, Layout(), None, note)
    for item in reader.items([source]):
        yield _Row(item.key, reader.line, key)


def _has_key_column(record: bytes) -> bool:
    with suppress(orjson.JSONDecodeError):
        return any(folded(name) == _KEY for name in orjson.loads(record))
    return False


def _write(source: Source, rows: Iterator[_Row], folder: Path) -> RollPin:
    whole, count, previous = sha256(), 0, None
    with (draft := folder / "draft").open("wb") as file:
        for row in rows:
            if previous and previous.value == row.value:
                raise _repeat(source, "public key", previous, row)
            file.write(line := Line(row.value, row.other).encode())
            whole.update(line)
            count, previous = count + 1, row
        size = file.tell()
    if not count:
        raise InputError(f"{source}: the roll lists no author")
    draft.replace(folder / whole.hexdigest())
    return RollPin(whole.hexdigest(), size, count)


def _repeat(source: Source, what: str, first: _Row, again: _Row) -> InputError:
    message = f"the {what} {quoted(again.value)} is repeated from line {first.line}"
    return FileError(str(source), Fault(message, again.line))
