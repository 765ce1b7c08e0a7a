"""Whether a row looks like the table's records, judged by the first of those."""

import re
from collections.abc import Sequence

from bb_mq.inputs.tables.rows import cell_at, filled

_DIGIT = re.compile(r"\d")
_SIGN = re.compile(r"\W")


class Likeness:
    def __init__(self, records: Sequence[list[str]], key_columns: Sequence[int]) -> None:
        self._columns = key_columns
        self._keys = set(map(self._key_shape, records))
        self._signs = set(map(self._key_signs, records))
        self._records = records
        self._least_filled = min((len(filled(cells)) for cells in records), default=0)

    def has_key(self, cells: list[str]) -> bool:
        return all(cell_at(cells, column) for column in self._columns)

    def key_fits(self, cells: list[str]) -> bool:
        return self.has_key(cells) and self._key_shape(cells) in self._keys

    def row_fits(self, cells: list[str]) -> bool:
        """A stricter test, for the rows above the header, where titles are to be expected."""
        texts = filled(cells)
        if not self.key_fits(cells) or self._key_signs(cells) not in self._signs:
            return False
        if len(texts) < min(2, self._least_filled) or texts[0].endswith(":"):
            return False
        if any(digits for digits, _ in self._key_shape(cells)):
            return 2 * len(texts) >= self._least_filled
        numbers = _numbers(cells)
        return bool(numbers) and any(_numbers(record) == numbers for record in self._records)

    def _key_shape(self, cells: list[str]) -> tuple[tuple[bool, bool], ...]:
        parts = [cell_at(cells, column) for column in self._columns]
        return tuple((bool(_DIGIT.search(part)), " " in part) for part in parts)

    def _key_signs(self, cells: list[str]) -> frozenset[str]:
        return frozenset(_SIGN.findall("".join(cell_at(cells, at) for at in self._columns)))


def _numbers(cells: list[str]) -> list[int]:
    return [column for column, cell in enumerate(cells) if cell.strip().isdigit()]
