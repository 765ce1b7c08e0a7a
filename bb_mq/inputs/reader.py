"""Reads sources into items that the board's rules allow, or says where and why it cannot."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from bb_mq.errors import InputError
from bb_mq.formats.item import Item, normalise_key
from bb_mq.formats.rules import Rules
from bb_mq.inputs.files.sources import Source, unpacked
from bb_mq.inputs.files.text import BYTE_ORDER_MARK, Chunk, decoded
from bb_mq.inputs.json.records import JsonRecords
from bb_mq.inputs.labels import Labels
from bb_mq.inputs.messages import Fault, Note, quoted
from bb_mq.inputs.tables.records import Lines, TableRecords
from bb_mq.limits import MAX_BODY_BYTES, MAX_KINDS, MIB

# A table may start with a bracket too, as in "[Draft] results" or "[id],[name]".
_JSON_START = re.compile(r'\{|\[\s*([\[\]{"]|[-\d.]+\s*,|$)')
_BLANK = f" \t\r\n{BYTE_ORDER_MARK}"


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What the user has said about the files' form. The content decides the rest."""

    raw: bool = False
    records: str | None = None
    encoding: str | None = None
    separator: str | None = None
    lines: Lines | None = None


class Reader:
    """Without `rules` it checks only what every board demands.

    `note` is told what was skipped or assumed, and `advance` each number of bytes read.
    """

    def __init__(
        self,
        labels: Labels,
        layout: Layout,
        rules: Rules | None,
        note: Note,
        advance: Callable[[int], None] = lambda _: None,
    ) -> None:
        self._labels = labels
        self._layout = layout
        self._rules = rules
        self._note = note
        self._advance = advance
        self._rules_by_kind: dict[str, Rules] = {}

    def items(self, sources: Iterable[Source]) -> Iterator[Item]:
        for source in sources:
            try:
                if self._layout.raw:
                    yield self._whole(source)
                else:
                    yield from self._records(source)
            except Fault as fault:
                where = f", line {fault.line}" if fault.line else ""
                raise InputError(f"{source}{where}: {fault}") from None

    def _whole(self, source: Source) -> Item:
        key = self._labels.key
        if key is None:
            if not source.path:
                raise Fault("there is no file name to serve as the key; give --key")
            key = normalise_key(as_typed(source.path.name))
        body = bytearray()
        for block in source.blocks(self._advance):
            body += block
            if len(body) > MAX_BODY_BYTES:
                raise Fault(
                    f"it is larger than the limit of {MAX_BODY_BYTES // MIB} MiB for a body"
                )
        return self._item(key, self._labels.kind, bytes(body))

    def _records(self, source: Source) -> Iterator[Item]:
        def note(message: str) -> None:
            self._note(f"{source}: {message}")

        chunks = decoded(unpacked(source.blocks(self._advance)), self._layout.encoding, note)
        records = self._open(chunks, note)
        key_of, kind_of, empty = self._labels.key_of, self._labels.kind_of, True
        if records:
            try:
                for values, body in records:
                    yield self._item(key_of(values), kind_of(values), body)
                    empty = False
            except Fault as fault:
                fault.line = fault.line or records.line
                raise
        if empty:
            note("holds no records")

    def _open(self, chunks: Iterator[Chunk], note: Note) -> JsonRecords | TableRecords | None:
        layout = self._layout
        for skipped, chunk in enumerate(chunks):
            if start := chunk.text.lstrip(_BLANK):
                chunks = chain([chunk], chunks)
                if layout.records or (_JSON_START.match(start) and not layout.separator):
                    if layout.lines:
                        raise Fault("--lines is for tables, and this is JSON")
                    return JsonRecords(chunks, self._labels, layout.records, note)
                if skipped:
                    raise Fault("expected the header near the top of the file", chunk.line)
                return TableRecords(chunks, self._labels, layout.separator, layout.lines, note)
        return None

    def _item(self, key: str, kind: str, body: bytes) -> Item:
        rules = self._rules or self._rules_by_kind.get(kind) or self._any_rules_with(kind)
        if fault := rules.fault(key, kind, len(body)):
            if kind in rules.kinds:
                raise Fault(f"{fault} (key {quoted(key)})")
            hint = "; --kind-map can translate it" if self._labels.kind_field else ""
            raise Fault(fault + hint)
        return Item(kind=kind, key=key, body=body)

    def _any_rules_with(self, kind: str) -> Rules:
        if len(self._rules_by_kind) == MAX_KINDS:
            raise Fault(f"a board has at most {MAX_KINDS} kinds, and {quoted(kind)} is one more")
        try:
            rules = self._rules_by_kind[kind] = Rules.build({kind[:100]: []})
        except InputError as error:
            raise Fault(str(error)) from None
        return rules


def as_typed(text: str) -> str:
    """An argument or a file's name as UTF-8, even where the locale could not decode it."""
    if not re.search("[\udc80-\udcff]", text):
        return text
    return os.fsencode(text).decode(errors="surrogateescape")
