"""A table's text into rows of cells, whatever its quoting and line ends."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from bb_mq.inputs.bounds import MAX_ROW_CHARACTERS
from bb_mq.inputs.files.text import BYTE_ORDER_MARK, Chunk
from bb_mq.inputs.messages import Fault

RULE = re.compile(r"[-=_+|:\s\u2013\u2014\u2500]+")
# How exporters keep a spreadsheet from turning 007 into 7.
_FORMULA = re.compile(r'="([^"]*+(?:""[^"]*+)*)"')
_OPEN_FORMULA = re.compile(r'="[^"]*')
ROW_TOO_LONG = f"the row is longer than the limit of {MAX_ROW_CHARACTERS:,} characters"


class Dialect(NamedTuple):
    """`spaced` says that a space follows each separator, and is no part of the next cell."""

    separator: str
    spaced: bool = False


class Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]


class Unended(str):
    """A file's last line, if it has no line end."""

    __slots__ = ()


def filled(cells: Sequence[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip())]


def used(cells: Sequence[str]) -> int:
    """How many cells there are, less the blank ones at the end."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def cell_at(cells: Sequence[str], column: int) -> str:
    return cells[column].strip() if column < len(cells) else ""


def is_rule(cells: Sequence[str]) -> bool:
    """Whether all that the cells hold, if anything, is a line of dashes."""
    return all(map(RULE.fullmatch, filled(cells)))


def split_lines(chunks: Iterator[Chunk]) -> Iterator[str]:
    """Lines without their ends, which are LF, CRLF or CR."""
    rest = ""
    for line, text in chunks:
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        lines = text.split("\n")
        lines[0] = rest + lines[0]
        if len(lines[0]) > MAX_ROW_CHARACTERS:
            raise Fault(ROW_TOO_LONG, line)
        rest = lines.pop()
        yield from lines
    if rest:
        yield Unended(rest)


def split_rows(
    lines: Iterable[str], first_line: int, dialect: Dialect, *, strict: bool
) -> Iterator[tuple[int, int, list[str]]]:
    """The fields of a `Row` for each row. Unless `strict`, stray quotes are text."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS + 1))
    separator, spaced = dialect
    feed = _Feed(iter(lines))
    reader = csv.reader(feed, delimiter=separator, skipinitialspace=spaced, strict=strict)
    number = first_line
    for line in feed.lines:
        line = line.removeprefix(BYTE_ORDER_MARK)  # files joined with `cat` keep theirs
        if '"' not in line and not spaced:
            yield number, number, line.split(separator)
            number += 1
            continue
        feed.start_row(line, number)
        try:
            cells = next(reader) or [""]
        except csv.Error as error:
            raise _bad_quotes(error, number) from None
        if '="' in line or feed.last_line > number:
            cells = _without_formulas(cells, separator, line)
        yield number, feed.last_line, cells
        number = feed.last_line + 1


class _Feed:
    """Gives `csv` a row's first line, and further lines for as long as a quote is open."""

    def __init__(self, lines: Iterator[str]) -> None:
        self.lines = lines
        self.start_row("", 0)

    def start_row(self, text: str, line: int) -> None:
        self._first: str | None = text
        self._line = self.last_line = line
        self._characters = len(text)

    def __iter__(self) -> _Feed:
        return self

    def __next__(self) -> str:
        text, self._first = self._first, None
        if text is None:
            text = next(self.lines)
            self.last_line += 1
            self._characters += len(text) + 1
            if self._characters > MAX_ROW_CHARACTERS:
                raise Fault(f"{ROW_TOO_LONG}: is a quote left open?", self._line)
        return text + "\n"


def _without_formulas(cells: list[str], separator: str, line: str) -> list[str]:
    plain: list[str] = []
    rest = iter(cells)
    for cell in rest:
        if cell.startswith('="'):
            if _OPEN_FORMULA.fullmatch(cell) and f"{cell}{separator}" in line:
                # Outside quotes, `csv` cuts ="a,b" at its comma.
                parts = [cell]
                for part in rest:
                    parts.append(part)
                    if part.endswith('"'):
                        break
                cell = separator.join(parts)
            if formula := _FORMULA.fullmatch(cell):
                cell = formula[1].replace('""', '"')
        plain.append(cell)
    return plain


def _bad_quotes(error: csv.Error, line: int) -> Fault:
    if "end of data" in str(error):
        return Fault("a quote opens here and never closes: is the file cut short?", line)
    return Fault(
        'expected a separator after a closing quote; inside quotes, a quote is written ""', line
    )
