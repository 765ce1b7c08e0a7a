"""The records of a table: which rows under the header are records, and each one's body."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import orjson

from bb_mq.inputs.bounds import MAX_HEADER_SEARCH_LINES
from bb_mq.inputs.files.text import Chunk
from bb_mq.inputs.labels import Labels
from bb_mq.inputs.messages import Fault, Note, counted, quoted
from bb_mq.inputs.names import Name, folded
from bb_mq.inputs.tables.header import (
    SEPARATORS,
    Header,
    body_names,
    filled,
    find_header,
    two_headers,
)
from bb_mq.inputs.tables.rows import split_lines, split_rows
from bb_mq.limits import MIB

_HEAD_CHARACTERS = MIB
_SHOWN_LINES = 5
_RULE = re.compile(r"[-=_+|:\s\u2013\u2014\u2500]+")
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_FOOTER = re.compile(
    r"\s*((grand |sub-?)?(totals?|sum)( *[:(].*)?"
    r"|\(?\d+ (rows?|records?)\b.*|end of .*|# .*|```)\s*",
    re.IGNORECASE,
)
# What a spreadsheet leaves of a long number or a broken formula, and quotes that quoted nothing.
_DAMAGED_KEY = re.compile(
    r'\s*(-?\d([.,]\d+)?[Ee]\+\d\d+|#(N/A|[A-Z/0]+[!?]|##+)|=".*)\s*|\s+".*', re.DOTALL
)


class Lines(NamedTuple):
    """The lines that hold a table's records, where the user has named them."""

    first: int
    last: int | None


class TableRecords:
    """Yields the cells of each record's named fields, and its body."""

    def __init__(
        self,
        chunks: Iterator[Chunk],
        labels: Labels,
        separator: str | None,
        lines: Lines | None,
        note: Note,
    ) -> None:
        self.line = 1
        self._text = split_lines(chunks)
        self._labels = labels
        self._separator = separator
        self._lines = lines
        self._note = note
        self._skipped: Counter[str] = Counter()
        self._skipped_lines: dict[str, list[int]] = {}

    def __iter__(self) -> Iterator[tuple[list[str], bytes]]:
        labels, head = self._labels, self._head()
        if labels.key is not None and not labels.fields:
            raise Fault(
                "this is not JSON. Post the file whole with --raw, or a table's rows with "
                "--key-field"
            )
        fields = labels.fields if labels.has_key else []
        header = find_header(head, fields, self._separator, self._lines and self._lines.first)
        for row in header.above:
            self.line = row.line
            self._skip("above the header")
        self.line = header.row.line
        below = head[header.row.last_line :]
        table = _Table(header, labels, below, guessing=not self._lines)
        first, last = self._lines or (0, None)
        rows = split_rows(
            chain(below, self._text), header.row.last_line + 1, header.dialect, strict=True
        )
        for self.line, _, cells in rows:
            if self.line < first or (last and self.line > last):
                self._skip("outside --lines")
            elif reason := table.reason_to_skip(cells, self.line):
                self._skip(reason)
            else:
                yield table.record(cells)
        self._report_skipped()

    def _head(self) -> list[str]:
        head, characters = [], 0
        for line in self._text:
            head.append(line)
            characters += len(line)
            if len(head) == MAX_HEADER_SEARCH_LINES or characters > _HEAD_CHARACTERS:
                break
        return head

    def _skip(self, reason: str) -> None:
        self._skipped[reason] += 1
        if self._skipped[reason] <= _SHOWN_LINES:
            self._skipped_lines.setdefault(reason, []).append(self.line)

    def _report_skipped(self) -> None:
        for reason, count in self._skipped.items():
            lines = ", ".join(map(str, self._skipped_lines[reason]))
            where = f"line{'s' * (count > 1)} {lines}{', ...' * (count > _SHOWN_LINES)}"
            self._note(f"skipped {counted(count, 'row')} ({reason}): {where}")


class _Table:
    """What a header, and the first rows under it, say about every row."""

    def __init__(self, header: Header, labels: Labels, below: list[str], guessing: bool) -> None:
        cells = header.row.cells
        self._header = header.row
        self._guessing = guessing
        self._has_records = False
        self._starts_with_words = False
        self._names = body_names(cells)
        self._columns = [Name(name).position(cells) or 0 for name in labels.fields]
        self._keys = list(zip(labels.key_fields, self._columns, strict=False))
        self._fields = set(map(folded, labels.fields))
        self._folded_names = set(map(folded, cells))
        self._titles = {_gist(row.cells) for row in header.above}
        self._title_starts = {row.cells[0] for row in header.above}

        sample: list[list[str]] = []
        with suppress(Fault):  # it comes again, in its turn, when the rows are read in earnest
            rows = split_rows(below, 1, header.dialect, strict=False)
            sample += (row for _, _, row in rows if filled(row))
        # A separator at the end of every line makes no column: one needs a name or a value.
        self._width = min(len(cells), max(map(_used, [cells, *sample])))
        lengths = sorted(map(len, sample))
        self._max_cells = max(len(cells), lengths[(len(lengths) - 1) // 2] if lengths else 0)

    def reason_to_skip(self, cells: list[str], line: int) -> str | None:
        column = self._columns[0]
        cell = cells[column] if column < len(cells) else ""
        dashed = _RULE.fullmatch(cell)
        if not cell or dashed:
            if not filled(cells):
                return "empty"
            if all(map(_RULE.fullmatch, filled(cells))):
                return "a rule of dashes"
        if folded(cell) in self._folded_names and self._fields <= set(map(folded, cells)):
            if _gist(cells) == _gist(self._header.cells):
                return "the header again"
            if self._guessing:
                raise two_headers(self._header.line, line)
        if self._guessing:
            self._refuse_doubtful(cells, cell, line)
            if dashed and self._key_is_dashes(cells):
                raise self._doubt(cells, line, "has only dashes for a key")
        return None

    def _refuse_doubtful(self, cells: list[str], named_cell: str, line: int) -> None:
        """Refuse a row that may be no record: posting it and dropping it are both guesses."""
        if not self._has_records and (
            not named_cell.strip() or all(map(_UNIT.fullmatch, filled(cells)))
        ):
            cause = (
                "this row looks like units, not a record"
                if named_cell.strip()
                else f"the field {quoted(self._names[self._columns[0]])} is empty"
            )
            raise Fault(f"{cause}. If the row belongs to the header, give --lines {line + 1}-")
        first = cells[0] or filled(cells)[0]
        if _FOOTER.fullmatch(first) or self._is_title(cells, first):
            raise self._doubt(cells, line, "looks like a total, a footer or a title")
        if (len(cells) == 1 or not cells[1]) and self._is_unsplit(cells):
            raise self._doubt(
                cells, line, "looks like a whole row in one cell, quoted or with another separator"
            )

    def _doubt(self, cells: list[str], line: int, cause: str) -> Fault:
        start = self._header.last_line + 1
        leave_out = f"{start}-{line - 1}" if self._has_records else f"{line + 1}-"
        return Fault(
            f"the row that starts {quoted(cells[0] or filled(cells)[0])} {cause}. "
            f"Give --lines {leave_out} to leave it out, or --lines {start}- if it is a record"
        )

    def _key_is_dashes(self, cells: list[str]) -> bool:
        """A rule with a remark beside it, or a dash that stands for a missing value."""
        parts = filled([cells[column] for _, column in self._keys if column < len(cells)])
        return bool(parts) and all(map(_RULE.fullmatch, parts))

    def _is_unsplit(self, cells: list[str]) -> bool:
        """A row from a file saved another way would pass for a short row, with all of it as key."""
        return (
            self._width > 1
            and _used(cells) == 1
            and any(cells[0].count(sign) >= self._width - 1 for sign in SEPARATORS)
        )

    def _is_title(self, cells: list[str], first: str) -> bool:
        """A title from above the header again, or words alone in a table that has none there."""
        if not self._starts_with_words and " " in first.strip():
            if self._has_records and self._width > 1 and len(filled(cells)) == 1:
                return True
            self._starts_with_words = True
        return cells[0] in self._title_starts and _gist(cells) in self._titles

    def record(self, cells: list[str]) -> tuple[list[str], bytes]:
        self._has_records = True
        if len(cells) != self._width:
            cells = self._fitted(cells)
        for name, column in self._keys:
            if _DAMAGED_KEY.fullmatch(cells[column]):
                raise Fault(
                    f"the key field {quoted(name)} holds {quoted(cells[column])}, which a "
                    "spreadsheet or a stray quote has damaged; export the column again as text"
                )
        body = orjson.dumps(dict(zip(self._names, cells, strict=False)))
        return [cells[column] for column in self._columns], body

    def _fitted(self, cells: list[str]) -> list[str]:
        # Even an empty cell too many may mean that the key has moved a column to the right.
        used = _used(cells)
        if len(cells) > self._max_cells or used > len(self._names):
            raise Fault(
                f"the row has {len(cells)} cells, and the header {len(self._names)}. Quote each "
                "cell that holds the separator, or name another with --separator"
            )
        width = max(self._width, used)
        return cells[:width] + [""] * (width - len(cells))


def _used(cells: list[str]) -> int:
    """How many cells there are, less the blank ones at the end."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def _gist(cells: list[str]) -> tuple[str, ...]:
    return tuple(map(folded, cells[: _used(cells)]))
