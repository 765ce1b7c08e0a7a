"""Finds a table's separator and its header: the row that holds the named fields."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bb_mq.inputs.bounds import MAX_TABLE_COLUMNS
from bb_mq.inputs.files.text import BYTE_ORDER_MARK
from bb_mq.inputs.labels import no_key_named
from bb_mq.inputs.messages import Fault, listed, quoted
from bb_mq.inputs.names import folded
from bb_mq.inputs.tables.rows import Dialect, Row, split_rows

SEPARATORS = ",;\t|"
_TOP_LINES = 20
_SEP_LINE = re.compile(r'"?sep=([^"\w])"?[,;\t ]*', re.IGNORECASE)
_JSON_LINE = re.compile(r'\s*(\{\s*("|$)|\[\s*(\{|$))')


class Header(NamedTuple):
    dialect: Dialect
    row: Row
    above: list[Row]


def find_header(
    head: list[str], fields: Sequence[str], separator: str | None, first_record_line: int | None
) -> Header:
    """Search a file's first lines. The last two arguments are the user's word, if given."""
    if not separator and (declared := _SEP_LINE.fullmatch(head[0])):
        separator = declared[1]
    wanted = set(map(folded, fields))
    tables = {each: _rows(head, each) for each in separator or SEPARATORS}
    headers = []
    for each, rows in tables.items():
        candidates = [row for row in rows if wanted and wanted <= set(map(folded, row.cells))]
        if first_record_line:
            candidates = [row for row in candidates if row.last_line < first_record_line][-1:]
        if candidates:
            row = _choose(candidates)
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


def body_names(cells: Sequence[str]) -> list[str]:
    """The columns' names in a body: trimmed, and a repeat of `a` called `a#2`, `a#3` and so on."""
    written = [cell.replace(BYTE_ORDER_MARK, "").strip() for cell in cells]
    taken = set(written)
    uses: dict[str, int] = {}
    names = []
    for name in written:
        unique = name
        while name in uses and unique in taken:
            uses[name] += 1
            unique = f"{name}#{uses[name]}"
        uses.setdefault(name, 1)
        taken.add(unique)
        names.append(unique)
    return names


def filled(cells: Sequence[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip())]


def _rows(head: list[str], separator: str) -> list[Row]:
    rows = split_rows(head, 1, Dialect(separator, spaced=True), strict=False)
    return [Row(line, last, cells[: MAX_TABLE_COLUMNS + 1]) for line, last, cells in rows]


def _choose(candidates: list[Row]) -> Row:
    """The first, unless a fuller one follows: then it was a title, or there is no telling."""
    chosen = candidates[0]
    for row in candidates[1:]:
        if len(filled(row.cells)) > len(filled(chosen.cells)):
            if len(filled(chosen.cells)) > 1:
                raise two_headers(chosen.line, row.line)
            chosen = row
    return chosen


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
        return Fault("expected JSON or a table, but this is not text. --raw posts a file whole", 1)
    wanted = set(map(folded, fields))

    def likeness(row: Row) -> tuple[int, int]:
        names = set(map(folded, filled(row.cells)))
        return len(wanted & names), sum(name[:1].isalpha() for name in names)

    best = max((row for rows in tables.values() for row in rows[:_TOP_LINES]), key=likeness)
    if not fields:
        return Fault(no_key_named(filled(best.cells)), best.line)
    present = set(map(folded, best.cells))
    missing = [name for name in fields if folded(name) not in present]
    if before and not missing:
        return Fault(
            f"this is the header, so --lines must start after it, not at {before}", best.line
        )
    return Fault(
        f"expected JSON, or a table whose header has {listed(missing)}; the likeliest header has "
        f"{listed(filled(best.cells))}",
        best.line,
    )
