"""The records of a table: each one's named fields and its body."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain

import orjson

from bb_mq.inputs.bounds import MAX_HEADER_SEARCH_LINES
from bb_mq.inputs.labels import Labels
from bb_mq.inputs.layout import Layout
from bb_mq.inputs.messages import Fault, Note, counted, quoted
from bb_mq.inputs.tables.columns import Columns
from bb_mq.inputs.tables.damage import KeyWatch
from bb_mq.inputs.tables.rows import Unended, split_rows
from bb_mq.inputs.tables.screen import Screen
from bb_mq.limits import MIB

_HEAD_CHARACTERS = MIB
_SHOWN_LINES = 5


class TableRecords:
    """Yields the cells of each record's named fields, and its body.

    Some faults show only once all rows have been seen, so no record is sound until the last.
    """

    def __init__(self, lines: Iterator[str], labels: Labels, layout: Layout, note: Note) -> None:
        if labels.key is not None and not labels.fields:
            raise Fault(
                "this is not JSON or XML. Post the file whole with --raw, or a table's rows with "
                "--key-field"
            )
        self._head = head_of(lines)
        self._rest = lines
        self._labels = labels
        self._layout = layout
        self._note = note
        self._is_unended = False
        self._skipped: Counter[str] = Counter()
        self._skipped_lines: dict[str, list[int]] = {}
        self.columns = Columns(self._head, labels, layout)
        self.line = self.columns.header.row.line

    def __iter__(self) -> Iterator[tuple[list[str], bytes]]:
        columns, labels = self.columns, self._labels
        screen = Screen(columns, self._layout, labels.fields)
        for row in columns.header.above:
            self.line = row.line
            reason = screen.reason_above(row)
            if row.line < columns.stack[0].line:
                self._skip(reason)
        key_columns = zip(labels.key_fields, columns.keys, strict=False)
        # A system's other ids stay in the body, where a spreadsheet may have changed them too.
        other_columns = zip(
            labels.optional_fields, columns.fields[len(labels.fields) :], strict=True
        )
        watches = [
            (KeyWatch(field, self._layout.date_keys, note), column)
            for pairs, note in [(key_columns, None), (other_columns, self._note)]
            for field, column in pairs
            if column is not None
        ]
        names, width, fields = columns.names, columns.width, columns.fields
        names_bytes = len("".join(names[:width]))
        start = columns.stack[-1].last_line
        text = self._lines_after(start)
        for self.line, _, cells in split_rows(text, start + 1, columns.header.dialect, strict=True):
            if skipped := screen.reason_below(cells, self.line):
                self._skip(skipped)
                continue
            screen.measure(cells, is_unended=self._is_unended)
            if len(cells) != width:
                cells = columns.fitted(cells)
            for watch, column in watches:
                watch.see(cells[column] if column < len(cells) else "", self.line)
            body = orjson.dumps(dict(zip(names, cells, strict=False)))
            screen.count(cells, self.line, max(0, len(body) - names_bytes))
            yield [cells[at] if at is not None and at < len(cells) else "" for at in fields], body
        for watch, _ in watches:
            watch.finish()
        screen.finish()
        self._report()

    def _lines_after(self, start: int) -> Iterator[str]:
        for line in chain(self._head[start:], self._rest):
            self._is_unended = isinstance(line, Unended)
            yield line

    def _skip(self, reason: str) -> None:
        self._skipped[reason] += 1
        if self._skipped[reason] <= _SHOWN_LINES:
            self._skipped_lines.setdefault(reason, []).append(self.line)

    def _report(self) -> None:
        stack = self.columns.stack
        if len(stack) > 1:
            self._note(
                f"lines {stack[0].line}-{stack[-1].last_line} are one header, so a column is named "
                f"as in {quoted(self.columns.names[self.columns.width - 1])}; --header-rows says "
                "otherwise"
            )
        for reason, count in self._skipped.items():
            lines = ", ".join(map(str, self._skipped_lines[reason]))
            where = f"line{'s' * (count > 1)} {lines}{', ...' * (count > _SHOWN_LINES)}"
            self._note(f"skipped {counted(count, 'row')} ({reason}): {where}")


def head_of(lines: Iterator[str]) -> list[str]:
    """Take the lines among which the header must be."""
    head, characters = [], 0
    for line in lines:
        head.append(line)
        characters += len(line)
        if len(head) == MAX_HEADER_SEARCH_LINES or characters > _HEAD_CHARACTERS:
            break
    return head
