"""Rows that count or add up the records, and whether they agree with the records."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import zip_longest
from typing import NamedTuple

from bb_mq.inputs.messages import counted
from bb_mq.inputs.tables.rows import cell_at
from bb_mq.limits import KIB

_WORD = (
    r"(?:grand[ _]?|sub[- _]?)?"
    r"(?:totals?|totale[ns]?|totaal|totaux|totalt|sums?|summe|somme|suma|gesamt(?:summe)?)"
)
_THINGS = r"(?:rows?|records?|ballots?(?: cast)?|cvrs?|cast vote records?)"
_FIGURE = r"(?P<figure>\d[\d,.' \xa0]{0,30})"
# The first is a total wherever it starts a row. The second might also be somebody's name.
_PLAIN_LABEL = re.compile(
    rf"{_WORD}(?: *[:(].*)?|\(?\d[\d,]* (?:rows?|records?)\b.*", re.IGNORECASE
)
_LOOSE_LABEL = re.compile(
    rf".*\b{_WORD}\b.*|(?:{_THINGS} )?count\b.*|(?:(?:number|no\.?) of )?{_THINGS} *[:=].*"
    rf"|number of {_THINGS}.*|\d[\d,]* {_THINGS}|ballots cast|n *= *\d+",
    re.IGNORECASE,
)
_MAY_BE_LABEL = re.compile(r"tot|sum|somme|gesamt|count|row|record|cvr|ballots|ballot *[:=]|^n *=")
_STATED = re.compile(
    rf"(?:.*[:=(] *|{_WORD}(?: {_THINGS})? +|\(?){_FIGURE}(?:{_THINGS}\b.*|\))?", re.IGNORECASE
)
_COUNT_IN_TITLE = re.compile(
    rf"(?:total(?: {_THINGS})?|number of {_THINGS}|{_THINGS}(?: count)?) *[:=]? *{_FIGURE}",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"-?[0-9]{1,20}([.,][0-9]{1,20})?")
_GROUPED = re.compile(r"[0-9]{1,3}([,.' \xa0][0-9]{3}){1,5}")
_LABEL_COLUMNS = 4
_LABEL_CHARACTERS = 100
_BATCH_BYTES = 256 * KIB

Figures = list[tuple[int | None, str]]  # a total's numbers, each with its column if it has one


class Label(NamedTuple):
    column: int
    is_plain: bool  # it starts its row, and could be nobody's name


def find_label(cells: list[str], key_column: int) -> Label | None:
    """The cell that calls its row a total: one of the first, or the key."""
    likely = cells[:_LABEL_COLUMNS] + cells[key_column : key_column + 1]
    if cells[0] and not _MAY_BE_LABEL.search("".join(likely).lower()):
        return None
    first = next((at for at, cell in enumerate(cells) if cell.strip()), 0)
    for at in sorted({first, key_column, *range(_LABEL_COLUMNS)}):
        text = cell_at(cells, at)[:_LABEL_CHARACTERS]
        is_plain = bool(_PLAIN_LABEL.fullmatch(text))
        if is_plain or _LOOSE_LABEL.fullmatch(text):
            return Label(at, is_plain and at == first)
    return None


def count_in_title(texts: Sequence[str]) -> str | None:
    """The figure in a title such as `Total ballots: 3`."""
    stated = _COUNT_IN_TITLE.fullmatch(" ".join(texts))
    return stated["figure"].strip() if stated and len(texts) + (":" in texts[0]) > 1 else None


def figures(cells: list[str], label: Label) -> Figures:
    found: Figures = [
        (column, cell.strip()) for column, cell in enumerate(cells) if _readings(cell)
    ]
    if stated := _STATED.fullmatch(cell_at(cells, label.column)[:_LABEL_CHARACTERS]):
        found.insert(0, (None, stated["figure"].strip()))
    return found


class _Span:
    """What a run of records adds up to."""

    def __init__(self) -> None:
        self.count = 0
        self.sums: dict[int, int | Decimal] = defaultdict(int)
        self.filled: Counter[int] = Counter()

    def agrees(self, column: int | None, text: str) -> bool:
        right: set[int | Decimal] = {self.count}
        if column is not None:
            right |= {self.sums[column], self.filled[column]}
        return not right.isdisjoint(_readings(text))


class Tally:
    """Adds up the records, in all and since the last total. It works a batch at a time."""

    def __init__(self) -> None:
        self._all, self._section = _Span(), _Span()
        self._batch: list[list[str]] = []
        self._batch_bytes = 0

    def add(self, cells: list[str], size_bytes: int) -> None:
        self._batch.append(cells)
        self._batch_bytes += size_bytes
        if self._batch_bytes > _BATCH_BYTES:
            self._settle()

    def disagreement(self, stated: Figures) -> str | None:
        """A figure may count the records, or add up or count the cells above it."""
        self._settle()
        span = self._section if self._section.count else self._all
        if all(self._all.agrees(*figure) for figure in stated):
            return None
        for column, text in stated:
            if not span.agrees(column, text):
                adds = column is not None and span.sums[column]
                also = f", whose column {column + 1} adds up to {adds}" if adds and column else ""
                return f"it says {text}, but the table has {counted(span.count, 'record')}{also}"
        return None

    def start_section(self) -> None:
        self._settle()
        self._section = _Span()

    def is_sums(self, cells: list[str], keys: Sequence[int], *, added: bool, least: int) -> bool:
        """Whether a row with no label has the others' sums, in at least `least` columns.

        `added` says that the row itself has been added to the tally.
        """
        self._settle()
        numbers = {at: _number(cell) for at, cell in enumerate(cells) if at and at not in keys}
        numbers = {at: number for at, number in numbers.items() if cells[at].strip()}
        return (
            len(numbers) >= least
            and self._all.count - added > least
            and all(
                number is not None and self._all.sums[at] == number * (1 + added)
                for at, number in numbers.items()
            )
            and any(number and number > 1 for number in numbers.values())
        )

    def _settle(self) -> None:
        for column, total, filled in self._column_totals():
            for span in (self._all, self._section):
                span.sums[column] += total
                span.filled[column] += filled
        self._all.count += len(self._batch)
        self._section.count += len(self._batch)
        self._batch, self._batch_bytes = [], 0

    def _column_totals(self) -> Iterator[tuple[int, int | Decimal, int]]:
        for column, cells in enumerate(zip_longest(*self._batch, fillvalue="")):
            uses = Counter(cells)
            total: int | Decimal = 0
            for text, count in uses.items():
                if text.isdecimal() and len(text) <= 20:
                    total += int(text) * count
                elif number := _number(text):
                    total += number * count
            yield column, total, len(cells) - uses[""]


def _number(text: str) -> Decimal | None:
    found = _NUMBER.fullmatch(text.strip())
    return Decimal(found[0].replace(",", ".")) if found else None


def _readings(text: str) -> set[int | Decimal]:
    """`1,234` is either of two numbers, by the country that wrote it."""
    readings: set[int | Decimal] = set()
    if (number := _number(text)) is not None:
        readings.add(number)
    if _GROUPED.fullmatch(text.strip()):
        readings.add(int(re.sub(r"\D", "", text)))
    return readings
