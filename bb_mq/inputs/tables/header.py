"""Finds a table's separator and its header: the row that holds the named fields."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from bb_mq.inputs.bounds import MAX_TABLE_COLUMNS
from bb_mq.inputs.labels import no_key_named
from bb_mq.inputs.messages import Fault, Misfit, listed, quoted
from bb_mq.inputs.names import Name, folded
from bb_mq.inputs.tables.rows import Dialect, Row, cell_at, filled, is_rule, split_rows, used

SEPARATORS = ",;\t|"
STACK_JOINT = " / "
_POSITION = re.compile(r"#([1-9][0-9]{0,4})")
_TOP_LINES = 20
_SEP_LINE = re.compile(r'"?sep=([^"\w])"?[,;\t ]*', re.IGNORECASE)
_JSON_LINE = re.compile(r'\s*(\{\s*("|$)|\[\s*(\{|$))')


class Header(NamedTuple):
    dialect: Dialect
    row: Row
    above: list[Row]


class NoHeader(Misfit):
    """No row has the named fields."""


def find_header(
    head: list[str], fields: Sequence[str], separator: str | None, first_record_line: int | None
) -> Header:
    """Search a file's first lines. The last two arguments are from `--separator` and `--lines`."""
    if not separator and (declared := _SEP_LINE.fullmatch(head[0])):
        separator = declared[1]
    tables = {each: _rows(head, each) for each in separator or SEPARATORS}
    headers = []
    for each, rows in tables.items():
        candidates = _candidates(rows, fields)
        if first_record_line:
            candidates = [row for row in candidates if row.last_line < first_record_line][-1:]
        if candidates:
            row = _choose(candidates, rows, fields)
            above = [other for other in rows if other.line < row.line]
            headers.append(Header(_dialect(head[row.line - 1], each), row, above))
    if not separator:
        _refuse_json(head[: headers[0].row.line if headers else _TOP_LINES])
    if not headers:
        raise _no_header(head, tables, fields, first_record_line)
    # Every separator finds the header of a single column, or a title that is a field's name.
    headers = [header for header in headers if len(header.row.cells) > 1] or headers[:1]
    if len(headers) > 1:
        raise Fault(
            f"the separator could be any of {listed([h.dialect.separator for h in headers])}; "
            "name it with --separator",
            headers[0].row.line,
        )
    if len(headers[0].row.cells) > MAX_TABLE_COLUMNS:
        raise Fault(f"more than the limit of {MAX_TABLE_COLUMNS:,} columns", headers[0].row.line)
    return headers[0]


def column_of(field: str, cells: Sequence[str], names: Sequence[str]) -> int | None:
    """A field is named as the header's own row has it, by its whole stack, or by its position."""
    for spellings in (cells, names):
        if (column := Name(field).position(spellings)) is not None:
            return column
    column = _position(field)
    return column if column is not None and column < len(cells) else None


def _position(field: str) -> int | None:
    numbered = _POSITION.fullmatch(field)
    return int(numbered[1]) - 1 if numbered else None


def _candidates(rows: list[Row], fields: Sequence[str]) -> list[Row]:
    wanted = set(map(folded, fields))
    found = [row for row in rows if wanted and wanted <= set(map(folded, row.cells))]
    if found or not fields:
        return found
    columns = [column for field in fields if (column := _position(field)) is not None]
    wanted = {
        folded(field.rpartition(STACK_JOINT)[2]) for field in fields if _position(field) is None
    }
    if wanted:
        return [row for row in rows if wanted <= set(map(folded, row.cells))]
    # With only positions to go by, the header is the row with no name there, above a value there.
    rows = [row for row in rows if not is_rule(row.cells)]
    for row, below in pairwise(rows):
        is_title = len(filled(row.cells)) == 1 and len(row.cells) > 2
        if not is_title and all(
            column < len(row.cells)
            and cell_at(below.cells, column)
            and not row.cells[column].strip()
            for column in columns
        ):
            return [row]
    return []


def _rows(head: list[str], separator: str) -> list[Row]:
    rows = split_rows(head, 1, Dialect(separator, spaced=True), strict=False)
    return [Row(line, last, cells[: MAX_TABLE_COLUMNS + 1]) for line, last, cells in rows]


def _choose(candidates: list[Row], rows: list[Row], fields: Sequence[str]) -> Row:
    """The first, unless a fuller one follows: then it was a title, or there is no telling.

    Of a stack that has the fields in every row, it is the lowest row.
    """
    chosen, above = candidates[0], []
    for row in candidates[1:]:
        if _is_stacked_on(chosen, row, fields):
            above.append(chosen.cells)
            chosen = row
        elif row.cells not in above and len(filled(row.cells)) > len(filled(chosen.cells)):
            if len(filled(chosen.cells)) > 1:
                raise _second_header(chosen, row, rows, column_of(fields[0], chosen.cells, ()))
            chosen = row
    return chosen


def _is_stacked_on(upper: Row, lower: Row, fields: Sequence[str]) -> bool:
    if lower.line != upper.last_line + 1 or lower.cells == upper.cells:
        return False
    return not any(map(str.isdigit, filled(lower.cells))) and all(
        column_of(field, upper.cells, ()) == column_of(field, lower.cells, ()) for field in fields
    )


def _second_header(first: Row, second: Row, rows: list[Row], key: int | None) -> Fault:
    records = [
        row.line
        for row in rows
        if first.line < row.line < second.line
        and len(filled(row.cells)) > 1
        and cell_at(row.cells, key or 0)
    ]
    if records:
        return another_table(first.last_line + 1, records[-1], second.line)
    return two_headers(first.line, second.line)


def another_table(first: int, last: int, line: int | None = None) -> Fault:
    """`first` and `last` are the lines of the records so far."""
    return Fault(
        "this could be the header of another table, with other columns. Post one table at a time, "
        f"each with the lines of its records, starting with --lines {first}-{last} --partial",
        line,
    )


def two_headers(first: int, second: int) -> Fault:
    return Fault(
        f"both this line and line {first} could be the header; say where the records start, "
        f"with --lines {first + 1}- or --lines {second + 1}-",
        second,
    )


def _dialect(header_line: str, separator: str) -> Dialect:
    unquoted = re.sub('"[^"]*"', '""', header_line).rstrip(f"{separator} ")
    return Dialect(separator, 0 < unquoted.count(separator) == unquoted.count(f"{separator} "))


def _refuse_json(top: list[str]) -> None:
    """JSON under a comment has commas too, and must not pass for a table."""
    for line, text in enumerate(top, 1):
        if _JSON_LINE.match(text):
            raise Fault(
                f"JSON seems to start on line {line}, after {quoted(top[0])}. Remove any comment "
                "or title above it, or give --separator if this is a table",
                1,
            )


def _no_header(
    head: list[str], tables: dict[str, list[Row]], fields: Sequence[str], before: int | None
) -> Fault:
    if any("\0" in text for text in head):
        return Fault(
            "expected JSON, XML or a table, but this is not text. --raw posts a file whole", 1
        )
    wanted = set(map(folded, fields))

    def likeness(row: Row) -> tuple[int, int]:
        names = set(map(folded, filled(row.cells)))
        return len(wanted & names), sum(name[:1].isalpha() for name in names)

    tops = (rows[at:_TOP_LINES] for rows in tables.values() for at in range(_TOP_LINES))
    best = _foot_of_stack(max(filter(None, tops), key=lambda rows: likeness(rows[0])))
    if not fields:
        return Misfit(no_key_named(_shown(best.cells)), best.line)
    present = set(map(folded, best.cells))
    missing = [name for name in fields if folded(name) not in present]
    if before and not missing:
        return Fault(
            f"this is the header, so --lines must start after it, not at {before}", best.line
        )
    return NoHeader(
        f"expected JSON, XML, or a table whose header has {listed(missing)}; the likeliest header "
        f"has {listed(_shown(best.cells))}",
        best.line,
    )


def _foot_of_stack(rows: list[Row]) -> Row:
    """The first row, unless it leaves the first columns to be named by one just under it."""
    blank = next((at for at, cell in enumerate(rows[0].cells) if cell.strip()), 0)
    for row in rows[1:4]:
        if blank > 1 and all(cell_at(row.cells, at).isalpha() for at in range(2)):
            return row
    return rows[0]


def _shown(cells: list[str]) -> list[str]:
    return [cell.strip() or f"#{at}" for at, cell in enumerate(cells[: used(cells)], 1)]
