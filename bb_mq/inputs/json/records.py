"""The records of a JSON file: objects one after another, in arrays, or in a named list."""

from collections.abc import Iterator

import msgspec

from bb_mq.inputs.files.text import Chunk
from bb_mq.inputs.json.cursor import Cursor
from bb_mq.inputs.json.fields import Field, parse_object, parse_string, readings, records_hint
from bb_mq.inputs.json.syntax import syntax_fault
from bb_mq.inputs.labels import Labels, no_key_named
from bb_mq.inputs.messages import Fault, Misfit, Note, listed, quoted
from bb_mq.inputs.names import folded

_REMEMBERED_NAMES = 1000
_REMEMBERED_LISTS = 100


class JsonRecords:
    """Yields the values of each record's named fields, and the record's own bytes."""

    def __init__(
        self, chunks: Iterator[Chunk], labels: Labels, list_field: str | None, note: Note
    ) -> None:
        self._cursor = Cursor(chunks)
        self._labels = labels
        self._list_field = list_field
        self._note = note
        self._other_lists: dict[str, set[str]] = {}  # each with the fields of its first object

    @property
    def line(self) -> int:
        return self._cursor.line

    def __iter__(self) -> Iterator[tuple[list[str], bytes]]:
        labels = self._labels
        getters = [Field(name).key_text for name in labels.key_fields]
        getters += [Field(labels.kind_field).kind_text] if labels.kind_field else []
        getters += [Field(name).optional_text for name in labels.optional_fields]
        has_key, met_return = labels.has_key, False
        shape: set[str] | None = None
        for first in self._starts():
            if first != b"{":
                raise self._cursor.unexpected("a record, which is a JSON object")
            body = self._cursor.take()
            try:
                members = parse_object(body)
            except msgspec.DecodeError as error:
                raise self._malformed(body, error) from None
            if not has_key:
                raise Misfit(no_key_named(list(members[0])), advice=records_hint(members))
            if not met_return and b"\r" in body:
                met_return = True
                self._note(f"line {self.line}: a CRLF or CR inside a record stays in its body")
            shape = shape or set(members[0])
            yield [get(members) for get in getters], body
        for name, fields in self._other_lists.items():
            if fields == shape:
                self._note(
                    f"passed over the list {quoted(name)}, whose objects have the same fields as "
                    "the records; if they are ballots too, post them with another --records"
                )

    def _starts(self) -> Iterator[bytes]:
        """Stop the cursor at each record."""
        cursor = self._cursor
        while outer := cursor.peek():
            for first in cursor.inside(b"]") if outer == b"[" else (outer,):
                if self._list_field:
                    yield from self._starts_in(self._list_field)
                else:
                    yield first

    def _starts_in(self, path: str) -> Iterator[bytes]:
        """The same, for the list at `path` in the object at the cursor."""
        cursor, wanted = self._cursor, f"--records {quoted(self._list_field or '')}"
        if cursor.peek() != b"{":
            raise cursor.unexpected(f"an object that holds {wanted}")
        rests = {folded(name): rest for name, rest in readings(path)}
        names: list[str] = []
        found = False
        for name in self._member_names():
            rest = rests.get(folded(name))
            if rest is None:
                self._pass_over(name[:100])
                if len(names) < _REMEMBERED_NAMES:
                    names.append(name[:100])
                continue
            if found:
                raise Fault(f"the field of {wanted} is repeated; expected it once")
            found = True
            if rest:
                yield from self._starts_in(rest)
            elif cursor.peek() == b"[":
                yield from cursor.inside(b"]")
            else:
                raise cursor.unexpected(f"a list for {wanted}")
        if not found:
            raise Misfit(f"the field of {wanted} is missing; the fields here are {listed(names)}")

    def _pass_over(self, name: str) -> None:
        """Skip the value at the cursor. If it is a list, it may be a second one of ballots."""
        cursor = self._cursor
        if cursor.peek() != b"[" or len(self._other_lists) == _REMEMBERED_LISTS:
            cursor.skip()
            return
        for at, first in enumerate(cursor.inside(b"]")):
            if at or first != b"{":
                cursor.skip()
                continue
            fields: set[str] = set()
            for field in self._member_names():
                cursor.skip()
                if len(fields) < _REMEMBERED_NAMES:
                    fields.add(field[:100])
            self._other_lists[name] = fields

    def _member_names(self) -> Iterator[str]:
        """Stop the cursor at each value of an object."""
        cursor = self._cursor
        for first in cursor.inside(b"}"):
            if first != b'"':
                raise cursor.unexpected("a field's name in double quotes")
            text = cursor.take()
            try:
                name = parse_string(text)
            except msgspec.DecodeError as error:
                raise self._malformed(text, error) from None
            cursor.step_over(b":")
            if cursor.peek() in b",]}":
                raise cursor.unexpected("a value")
            yield name

    def _malformed(self, value: bytes, error: msgspec.DecodeError) -> Fault:
        if fault := syntax_fault(value, self.line, whole=True):
            return fault
        if "surrogate" in str(error) or "truncated" in str(error):
            return Fault("not valid JSON: a \\u escape stands for half of a surrogate pair")
        return Fault(f"not valid JSON: {str(error).removeprefix('JSON is malformed: ')}")
