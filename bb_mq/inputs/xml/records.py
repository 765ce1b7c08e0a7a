"""The records of an XML file: the elements of a given name, or else the whole document.

Elements and attributes are matched by local name, whatever their namespace or prefix.
"""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

from bb_mq.inputs.bounds import MAX_DEPTH_LEVELS, MAX_XML_NAMES
from bb_mq.inputs.files.forms import BLANK
from bb_mq.inputs.files.text import Chunk, line_ends
from bb_mq.inputs.labels import Labels, no_key_named
from bb_mq.inputs.messages import Fault, Misfit, Note, counted, listed, quoted
from bb_mq.inputs.names import folded
from bb_mq.inputs.xml.outline import Outline
from bb_mq.inputs.xml.parser import feed, local_name, new_parser, too_deep
from bb_mq.limits import MAX_BODY_BYTES, MIB

_TAG = re.compile(rb"""<(?:[^>"']++|"[^"]*+"|'[^']*+')*+>""")
_SLACK_BYTES = MIB  # more than a chunk


@lru_cache(MAX_XML_NAMES)
def _step(name: str) -> str:
    return folded(local_name(name))


def _steps(path: str) -> list[str]:
    """`a.b` and `a/b` are the same path, and a dot in an element's name parts two steps of it."""
    return [_step(step.lstrip("@")) for step in re.split("[./]", path) if step]


class _Node:
    """A place inside a record that is a wanted field, or is on the way to one."""

    def __init__(self) -> None:
        self.children: dict[str, _Node] = {}
        self.fields: list[int] = []  # the positions of the values that its text supplies

    def child(self, name: str) -> _Node | None:
        step = _step(name)
        if "." not in step:
            return self.children.get(step)
        node: _Node | None = self
        for part in step.split("."):
            node = node and node.children.get(part)
        return node


class XmlRecords:
    """Yields the values of each record's named fields, and the record's own text in UTF-8.

    `path` names the records by the last steps of their path. One that starts with `/` is a whole
    path, in which `*` is any name, and an element of the same name elsewhere is then an error.
    """

    def __init__(
        self, chunks: Iterator[Chunk], labels: Labels, path: str | None, note: Note
    ) -> None:
        self.line = 1
        self._chunks = chunks
        self._labels = labels
        self._note = note
        self._path = path or "/*"
        self._named = bool(path)
        self._anchored = self._path.startswith("/")
        self._wanted = _steps(self._path) or ["*"]
        self._fields = [*labels.fields, *labels.optional_fields]
        self._required = len(labels.fields)
        self._record_node = _Node()
        for position, field in enumerate(self._fields):
            node = self._record_node
            for step in _steps(field):
                node = node.children.setdefault(step, _Node())
            node.fields.append(position)

        self._parser = new_parser("utf-8")
        self._data = bytearray()  # the text from `_data_at` on
        self._data_at = 0
        self._keep_from = 0  # where the open record, or else the last tag, starts
        self._lines_above = 0
        self._outside: list[str] = []  # the open elements around the records
        self._inside: list[_Node | None] = []  # and those of the open record
        self._beside: Counter[tuple[str, ...]] = Counter()
        self._elsewhere = 0  # elements with the records' name, but not their path
        self._parents: set[tuple[str, ...]] = set()
        self._values: list[list[str] | None] = []
        self._record_line = 1
        self._done: list[tuple[int, list[list[str] | None], bytes]] = []
        self._listen_outside()

    def __iter__(self) -> Iterator[tuple[list[str], bytes]]:
        met_return = False
        for data in self._pieces():
            self._data += data
            try:
                feed(self._parser, data, last=not data)
                self._drop_what_is_done()
            except Fault as fault:
                fault.line = fault.line or self._parser.CurrentLineNumber + self._lines_above
                raise
            for line, values, body in self._done:
                self.line = line
                if self._named and not met_return and b"\r" in body:
                    met_return = True
                    self._note(f"line {line}: a CRLF or CR inside a record stays in its body")
                yield self._texts(values, body), body
            self._done.clear()
        if not self._parents:
            names = list(dict.fromkeys(path[-1] for path in self._beside))
            raise Misfit(f"no element is named {quoted(self._path)}; there are {listed(names)}")
        self._report_others()

    def _pieces(self) -> Iterator[bytes]:
        """The text, and then nothing. XML allows no blank line above its declaration, but we do."""
        for line, text in self._chunks:
            if start := text.lstrip(BLANK):
                self._lines_above = line - 1 + line_ends(text[: -len(start)])
                yield start.encode()
                break
        yield from (chunk.text.encode() for chunk in self._chunks)
        yield b""

    def _drop_what_is_done(self) -> None:
        del self._data[: self._keep_from - self._data_at]
        self._data_at = self._keep_from
        if len(self._data) > MAX_BODY_BYTES + _SLACK_BYTES:
            what = "record" if self._inside else "text between two tags"
            raise Misfit(
                f"the {what} is larger than the limit of {MAX_BODY_BYTES // MIB} MiB",
                self._record_line if self._inside else None,
                "" if self._named else "If it holds many records, name them with --records",
            )

    def _listen_outside(self) -> None:
        self._parser.StartElementHandler = self._start_outside
        self._parser.EndElementHandler = self._end_outside

    def _start_outside(self, name: str, attributes: dict[str, str]) -> None:
        self._keep_from = self._parser.CurrentByteIndex
        if self._is_record(name):
            self._parents.add(tuple(self._outside[:2]))
            self._record_line = self._parser.CurrentLineNumber + self._lines_above
            self._values = [None] * len(self._fields)
            self._parser.StartElementHandler = self._start_inside
            self._parser.EndElementHandler = self._end_inside
            self._inside.append(self._record_node)
            self._enter(self._record_node, attributes)
            return
        self._outside.append(local_name(name))
        if len(self._outside) >= MAX_DEPTH_LEVELS:
            raise too_deep()
        if len(self._outside) <= 3 and len(self._beside) < MAX_XML_NAMES:
            self._beside[tuple(self._outside)] += 1

    def _end_outside(self, _name: str) -> None:
        self._keep_from = self._parser.CurrentByteIndex
        self._outside.pop()

    def _is_record(self, name: str) -> bool:
        wanted = self._wanted
        if wanted[-1] not in ("*", _step(name).rpartition(".")[2]):
            return False
        path = ".".join([*map(_step, self._outside), _step(name)]).split(".")
        if not self._named:
            return True
        if (len(path) == len(wanted) or (len(path) > len(wanted) and not self._anchored)) and all(
            step in ("*", found) for step, found in zip(wanted[::-1], path[::-1], strict=False)
        ):
            return True
        if self._anchored and wanted[-1] != "*":
            raise Misfit(
                f"this {quoted(name)} looks like a record, but is not at {quoted(self._path)}",
                advice=f"--records {local_name(name)} takes it wherever it is",
            )
        self._elsewhere += wanted[-1] != "*"
        return False

    def _start_inside(self, name: str, attributes: dict[str, str]) -> None:
        inside = self._inside
        parent = inside[-1]
        node = parent.child(name) if parent else None
        if parent and parent.fields:
            raise Fault(
                f"the field {quoted(self._fields[parent.fields[0]])} holds the element "
                f"{quoted(name)}; expected text"
            )
        inside.append(node)
        if len(inside) + len(self._outside) > MAX_DEPTH_LEVELS:
            raise too_deep()
        if node:
            self._enter(node, attributes)

    def _enter(self, node: _Node, attributes: dict[str, str]) -> None:
        for name, value in attributes.items():
            if not name.startswith("xmlns") and (attribute := node.child(name)):
                self._supply(attribute, [value])
        if node.fields:
            pieces: list[str] = []
            self._supply(node, pieces)
            self._parser.CharacterDataHandler = pieces.append

    def _supply(self, node: _Node, pieces: list[str]) -> None:
        for position in node.fields:
            if self._values[position] is not None:
                raise Fault(
                    f"the field {quoted(self._fields[position])} is repeated; expected it once"
                )
            self._values[position] = pieces

    def _end_inside(self, _name: str) -> None:
        node = self._inside.pop()
        if node and node.fields:
            self._parser.CharacterDataHandler = None
        if not self._inside:
            start = self._keep_from - self._data_at
            end = self._tag_end(start)
            if self._data[end - 2 : end] != b"/>":
                end = self._tag_end(self._parser.CurrentByteIndex - self._data_at)
            self._done.append((self._record_line, self._values, bytes(self._data[start:end])))
            self._keep_from = self._data_at + end
            self._listen_outside()

    def _tag_end(self, start: int) -> int:
        tag = _TAG.match(self._data, start)
        assert tag, "expat has just read this tag"
        return tag.end()

    def _texts(self, values: list[list[str] | None], body: bytes) -> list[str]:
        if not self._labels.has_key:
            outline = Outline(body)
            raise Misfit(no_key_named(outline.fields), advice=outline.advice(""))
        if None in values[: self._required]:
            field, outline = self._fields[values.index(None)], Outline(body)
            raise Misfit(
                f"the field {quoted(field)} is missing; the fields here are "
                f"{listed(outline.fields)}",
                advice=outline.advice(field),
            )
        return ["".join(pieces or ()) for pieces in values]

    def _report_others(self) -> None:
        if self._elsewhere:
            self._note(
                f"passed over {counted(self._elsewhere, 'element')} of the records' name outside "
                f"{quoted(self._path)}"
            )
        others: Counter[str] = Counter()
        for path, count in self._beside.items():
            if path[:-1] in self._parents and path not in self._parents:
                others[path[-1]] += count
        if others:
            self._note(
                f"passed over {counted(others.total(), 'other element')} beside the records: "
                f"{listed(list(others))}"
            )
