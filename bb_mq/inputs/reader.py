"""Reads sources into items that the board's rules allow, or says where and why it cannot."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

from bb_mq.errors import InputError
from bb_mq.formats.item import Item, normalise_key
from bb_mq.formats.rules import Rules
from bb_mq.inputs.files.forms import BLANK, JSON_START, Form, form_of, unreadable
from bb_mq.inputs.files.sources import Source, as_typed
from bb_mq.inputs.files.text import decoded
from bb_mq.inputs.files.walk import File, Walk
from bb_mq.inputs.json.records import JsonRecords
from bb_mq.inputs.labels import DEFAULT_KIND, Labels
from bb_mq.inputs.layout import Layout
from bb_mq.inputs.messages import Fault, Misfit, Note, PassedOver, faults_of, notes_on, quoted
from bb_mq.inputs.repeats import counting_repeats
from bb_mq.inputs.systems import SYSTEMS, recognise, searched, shows, trace_of
from bb_mq.inputs.systems.system import System
from bb_mq.inputs.tables.records import TableRecords
from bb_mq.inputs.tables.rows import split_lines
from bb_mq.inputs.xml.parser import declared_encoding
from bb_mq.inputs.xml.records import XmlRecords
from bb_mq.limits import MAX_BODY_BYTES, MAX_KINDS, MIB

Records = JsonRecords | TableRecords | XmlRecords

_RECOGNISED_FILES = 50
_MAY_BE_NO_RECORDS = "If this file holds no records, name those that do with --include"
_FORM_NAMES = {Form.JSON: "JSON", Form.XML: "XML", Form.TABLE: "a table"}


class Reader:
    """Without `rules` it checks only what every board demands.

    `note` is told what was skipped or assumed, and `advance` each number of bytes read. Afterwards,
    `met_stack` says whether a table had a header of several rows, and `resembles` names the system
    that seems to have written the files, if the user named none.
    """

    def __init__(
        self,
        labels: Labels,
        layout: Layout,
        rules: Rules | None,
        note: Note,
        advance: Callable[[int], None] = lambda _: None,
    ) -> None:
        self.met_stack = False
        self.resembles: System | None = None
        self._labels = labels
        self._layout = layout
        self._system = SYSTEMS[layout.system] if layout.system else None
        self._rules = rules
        self._note = note
        self._passed_over = PassedOver(note)
        self._walk = Walk(
            layout.include, self._passed_over, advance, raw=layout.raw, numbered=bool(self._system)
        )
        self._file_count = 0
        self._current: Records | None = None
        self._rules_by_kind: dict[str, Rules] = {}
        self._readings: dict[Form, tuple[Labels, str | None]] = {}

    @property
    def line(self) -> int:
        """The line of the last record read, in its file."""
        return self._current.line if self._current else 0

    def items(self, sources: Iterable[Source]) -> Iterator[Item]:
        found = self._found(list(sources))
        if self._system and not self._system.voters_code and not self._labels.has_key:
            return _each_ballot_once(found)
        return (item for _, item in found)

    def _found(self, sources: list[Source]) -> Iterator[tuple[str, Item]]:
        """Each item, paired with the name of its file."""
        for source in sources:
            files = self._walk.files(source)
            if self._system and self._system.rearrange:
                files = self._system.rearrange(files, self._passed_over)
            for file in files:
                with faults_of(file.name):
                    count = 0
                    try:
                        for item in self._of_file(file, source, is_alone=len(sources) == 1):
                            count += 1
                            yield file.name, item
                    except Misfit as misfit:
                        if file.path and not count and (self._system or self._labels.has_key):
                            misfit.advice = misfit.advice or _MAY_BE_NO_RECORDS
                        raise
        self._walk.finish()
        self._passed_over.finish()

    def _of_file(self, file: File, source: Source, *, is_alone: bool) -> Iterable[Item]:
        if self._layout.raw:
            return [self._whole(file, source)]
        if self._system and (file.path or not is_alone):
            return self._if_records(file, self._system)
        return self._records(file)

    def _whole(self, file: File, source: Source) -> Item:
        key = self._labels.key
        if key is None:
            if not file.path and not source.path:
                raise Fault("there is no file name to serve as the key; give --key")
            key = normalise_key(as_typed(file.path or str(source.path)).rpartition("/")[2])
        if (system := self._recognised(form_of(file.head), file.head)) and system.voters_code:
            self.resembles = system
        body = bytearray()
        for block in file.blocks:
            body += block
            if len(body) > MAX_BODY_BYTES:
                raise Fault(
                    f"it is larger than the limit of {MAX_BODY_BYTES // MIB} MiB for a body"
                )
        return self._item(key, self._labels.kind or DEFAULT_KIND, bytes(body))

    def _if_records(self, file: File, system: System) -> Iterator[Item]:
        """An export has manifests, images and reports too. Pass over those that show no record."""
        name = (file.path or file.name).rpartition("/")[2]
        is_named = bool(system.record_files and system.record_files.fullmatch(name))
        if is_named and not file.head.strip() and not file.whole:
            raise Fault("it is empty, though its name says that it holds records")
        trace = trace_of(system, file.form, file.head)
        if file.form is Form.MEDIA and not is_named:
            self._pass_over(file.name)
        elif file.form is Form.WORKBOOK:
            yield from self._workbook(file, is_optional=not is_named)
        elif is_named or file.form is Form.SEALED or shows(trace, file.head):
            yield from self._records(file)
        else:
            self._refuse_foreign(file.form, file.head)
            with searched(trace, file.blocks) as blocks:
                if blocks:
                    yield from self._records(file._replace(blocks=blocks))
                else:
                    self._pass_over(file.name)

    def _recognised(self, form: Form, head: bytes) -> System | None:
        self._file_count += 1
        if self._system or self.resembles or self._file_count > _RECOGNISED_FILES:
            return self.resembles
        return recognise(form, head)

    def _pass_over(self, name: str) -> None:
        self._passed_over.add(name, f"passed over, as it shows no record of {self._layout.system}")

    def _refuse_foreign(self, form: Form, head: bytes) -> None:
        if (other := recognise(form, head)) and other is not self._system:
            raise Misfit(
                f"it seems to hold records of {other.name}, and not of {self._layout.system}",
                advice="--include can leave it out",
            )

    def _reading(self, form: Form) -> tuple[Labels, str | None]:
        """The labels and `--records` for a form: the user's, over the system's."""
        if form not in self._readings:
            labels, records = self._labels, self._layout.records
            if self._system and (recipe := self._system.recipes.get(form)):
                labels, records = labels.over(recipe.labels), records or recipe.records
            elif self._system:
                forms = " or ".join(map(_FORM_NAMES.__getitem__, self._system.recipes))
                found = "other text, or has a comment at its top" if form is Form.TABLE else None
                raise Misfit(
                    f"{self._system.name} writes {forms}, and this is {found or _FORM_NAMES[form]}"
                )
            self._readings[form] = labels, records
        return self._readings[form]

    def _records(self, file: File) -> Iterator[Item]:
        if file.form in (Form.MEDIA, Form.SEALED):
            raise unreadable(file.head)
        if file.form is Form.WORKBOOK:
            yield from self._workbook(file, is_optional=False)
            return
        self.resembles = self._recognised(file.form, file.head)
        note = notes_on(file.name, self._note)
        if file.form is Form.XML and not self._layout.separator:
            yield from self._xml(file, note)
        else:
            yield from self._text(file, note)

    def _xml(self, file: File, note: Note) -> Iterator[Item]:
        labels, path = self._reading(Form.XML)
        if self._layout.lines:
            raise Fault("--lines is for tables, and this is XML")
        stored = bytearray()

        def kept() -> Iterator[bytes]:
            for block in file.blocks:
                if not path and len(stored) <= MAX_BODY_BYTES:
                    stored.extend(block)
                yield block

        chunks = decoded(kept(), self._layout.encoding or declared_encoding(file.head), note)
        items = self._items(XmlRecords(chunks, labels, path, note), labels, note)
        if path:
            yield from items
        else:  # the document is the record, so its declaration and encoding belong to it
            [item] = items
            yield self._item(item.key, item.kind, bytes(stored))

    def _text(self, file: File, note: Note) -> Iterator[Item]:
        layout = self._layout
        chunks = decoded(file.blocks, layout.encoding, note)
        for skipped, chunk in enumerate(chunks):
            if start := chunk.text.lstrip(BLANK):
                chunks = chain([chunk], chunks)
                if layout.records or (JSON_START.match(start) and not layout.separator):
                    if layout.lines:
                        raise Fault("--lines is for tables, and this is JSON")
                    labels, path = self._reading(Form.JSON)
                    return self._items(JsonRecords(chunks, labels, path, note), labels, note)
                if skipped:
                    raise Fault("expected the header near the top of the file", chunk.line)
                labels, _ = self._reading(Form.TABLE)
                return self._items(self._table(split_lines(chunks), layout, note), labels, note)
        note("holds no records")
        return iter(())

    def _table(self, lines: Iterator[str], layout: Layout, note: Note) -> TableRecords:
        table = TableRecords(lines, self._reading(Form.TABLE)[0], layout, note)
        self.met_stack |= len(table.columns.stack) > 1
        return table

    def _workbook(self, file: File, *, is_optional: bool) -> Iterator[Item]:
        from bb_mq.inputs.workbooks.tables import sheet_tables  # most posts need no calamine

        def open_table(lines: Iterator[str], note: Note) -> TableRecords:
            return self._table(lines, replace(self._layout, separator=","), note)

        for name, table in sheet_tables(
            file, self._layout.sheets, open_table, self._note, self._passed_over, is_optional
        ):
            with faults_of(name):
                labels, _ = self._reading(Form.TABLE)
                yield from self._items(table, labels, notes_on(name, self._note))

    def _items(self, records: Records, labels: Labels, note: Note) -> Iterator[Item]:
        key_of, kind_of, empty = labels.key_of, labels.kind_of, True
        self._current = records
        try:
            for values, body in records:
                yield self._item(key_of(values, body), kind_of(values, body), body)
                empty = False
        except Fault as fault:
            fault.line = fault.line or records.line
            raise
        if empty:
            note("holds no records")

    def _item(self, key: str, kind: str, body: bytes) -> Item:
        rules = self._rules or self._rules_by_kind.get(kind) or self._any_rules_with(kind)
        if fault := rules.fault(key, kind, len(body)):
            if kind in rules.kinds:
                raise Fault(f"{fault} (key {quoted(key)})")
            hint = "; --kind-map can translate it" if self._labels.kind_field else ""
            if self._system and not (self._labels.kind or hint):
                hint = f". {self._system.name} needs a board whose rules list that kind"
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


def _each_ballot_once(found: Iterator[tuple[str, Item]]) -> Iterator[Item]:
    """Of two scanned ballots with one key the board would keep the first, perhaps the wrong one.

    ES&S, for one, exports a list of the ballots' batches beside their votes, under the same ids.
    """
    with counting_repeats() as repeats:
        for name, item in found:
            repeats.add(item, name)
            yield item
        clash = next((each for each in repeats if each.bodies_differ), None)
    if clash:
        first, last = clash.files
        where, pick = first, ""
        if first != last:
            where, pick = (
                f"{first} and {last}",
                "Pick the files that hold the votes with --include. ",
            )
        raise InputError(
            f"{where}: different records have the key {quoted(clash.key)}, and only one could be "
            f"published. {pick}If they are different ballots, tell them apart with --key-field"
        )
