"""Whether a row looks like the table's records, judged by the first of those."""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import zip_longest

from bb_mq.inputs.tables.rows import cell_at, filled

_DIGIT = re.compile(r"\d")
_SIGN = re.compile(r"\W")
_FEW_ROWS = 3
_LEAST_CODE_CHARACTERS = 20


class Likeness:
    def __init__(self, rows: Sequence[list[str]], key_columns: Sequence[int]) -> None:
        self._columns = key_columns
        self._code_lengths = {at: n for at in key_columns if (n := _code_length(rows, at))}
        self._id_columns = [
            at for at in key_columns if at in self._code_lengths or _holds_ids(rows, at)
        ]
        self._usual = [cells for cells in rows if not self.has_odd_key(cells)]
        self._least_usual = min((len(filled(cells)) for cells in self._usual), default=0)
        records = [cells for cells in rows if not self.is_strange(cells)]
        # The last may be a row of sums, in a language that we do not know.
        self._records = records = records[:-1] if len(records) > 2 else records
        self._keys = set(map(self._key_shape, records))
        self._signs = set(map(self._key_signs, records))
        self._least_filled = min((len(filled(cells)) for cells in records), default=0)

    def has_odd_key(self, cells: list[str]) -> bool:
        """Words, where the records have ids."""
        for column in self._id_columns:
            if is_id(cell_at(cells, column)) or self.has_code(cells, column):
                return False
        return bool(self._id_columns) and self.has_key(cells)

    def has_code(self, cells: list[str], column: int) -> bool:
        """Like the records' long random keys, which may by chance spell a word or lack digits."""
        text = cell_at(cells, column)
        return len(text) == self._code_lengths.get(column) and " " not in text

    def is_strange(self, cells: list[str]) -> bool:
        """Neither the key nor the rest is like a record's, as in `Average,0.75,0.5` or `EOF`."""
        if not self.has_odd_key(cells):
            return False
        key = cell_at(cells, self._id_columns[0])
        if (" " in key or key.endswith(":")) and len(filled(cells)) < self._least_usual:
            return True  # as in `Certified by J. Doe,3/4/2031`
        unseen = [
            sort
            for column, seen in self._sorts.items()
            if (sort := _sort(cell_at(cells, column))) not in seen
        ]
        return bool(unseen) and (any(unseen) or len(unseen) == len(self._sorts))

    @cached_property
    def _sorts(self) -> dict[int, set[str]]:
        """The sorts of cell in each column that the records fill, besides the key's."""
        sorts = {}
        for column, cells in enumerate(zip_longest(*self._usual, fillvalue="")):
            seen = {_sort(cell.strip()) for cell in set(cells)}
            if column not in self._columns and any(seen):
                sorts[column] = seen | {"mark"} if "digits" in seen else seen
        return sorts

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


def is_id(text: str) -> bool:
    return text.isdecimal() or (" " not in text and bool(_DIGIT.search(text)))


def _code_length(rows: Sequence[list[str]], column: int) -> int:
    """The length that a column's ids share, if it is that of a hash or a public key. Else 0."""
    ids = [key for cells in rows if is_id(key := cell_at(cells, column))]
    lengths = set(map(len, ids))
    is_uniform = len(lengths) == 1 and 2 * len(ids) > len(rows)
    return len(ids[0]) if is_uniform and len(ids[0]) >= _LEAST_CODE_CHARACTERS else 0


def _holds_ids(rows: Sequence[list[str]], column: int) -> bool:
    keys = [cell_at(cells, column) for cells in rows]
    is_mixed = any(is_id(key) and not key.isdecimal() for key in keys)
    if is_mixed and len(set(map(len, keys))) == 1 and all(map(str.isalnum, keys)):
        return False  # random codes, of which some may happen to have no digit
    ids = sum(map(is_id, keys))
    return ids >= 2 and len(rows) - ids <= min(ids, _FEW_ROWS)


def _sort(text: str) -> str:
    if text in ("0", "1"):
        return "mark"
    return "digits" if _DIGIT.search(text) else text and "words"
