"""A header of several rows: telling those rows from titles, and naming a column by all of them.

    Spring Poll,9.9,,                a title
    ,,Warden,Warden                  the stack: contest,
    ,,Alder,Birch                    candidate,
    Batch,Id,IND,IND                 and the row that holds the named fields

The third column is called `Warden / Alder / IND`.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from bb_mq.inputs.files.text import BYTE_ORDER_MARK
from bb_mq.inputs.messages import Fault, counted
from bb_mq.inputs.tables.header import STACK_JOINT, Header
from bb_mq.inputs.tables.likeness import Likeness
from bb_mq.inputs.tables.rows import Row, cell_at, filled, is_rule, used

_MAX_STACK_ROWS = 16
_UNIT = re.compile(r"\(.*\)|\[.*\]")
# A label, a comment, a version, a date, a time or a page number.
_OF_A_TITLE = re.compile(
    r":$|^(#|//) |^v?\d+(\.\d+)+$|\d+[-/.]\d+[-/.]\d+|\d:\d\d|^page \d", re.IGNORECASE
)
_TITLE_WORD = re.compile(
    r"\b(report|export|exported|results|election|poll|printed|generated|records|(19|20)\d\d)\b",
    re.IGNORECASE,
)


def is_units(cells: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, filled(cells)))


def find_stack(
    header: Header,
    head: list[str],
    below: list[Row],
    keys: Sequence[int],
    likeness: Likeness,
    count: int | None,
) -> list[Row]:
    """The header's rows from the top down. `count` is the user's word for how many there are."""
    above = [row for row in header.above if not is_rule(row.cells)]
    if count:
        return _counted_stack(header.row, above, below, likeness, count)
    # A header row may stop short of the columns that only the rows above it name.
    lacking = max((used(row.cells) for row in below), default=0) - len(header.row.cells)
    padded = header.row._replace(cells=header.row.cells + [""] * lacking)
    stack = [padded]
    for index, row in enumerate(below[:_MAX_STACK_ROWS]):
        records = [other.cells for other in below[index:] if likeness.has_key(other.cells)]
        if not _continues_below(row.cells, stack, keys, records):
            break
        stack.append(row)
    header_is_spaced = f"{header.dialect.separator} " in head[header.row.line - 1]
    for row in reversed(above[-_MAX_STACK_ROWS:]):
        is_prose = not header_is_spaced and _is_prose(head[row.line - 1], header.dialect.separator)
        is_apart = row.last_line + 1 < stack[0].line
        if not _continues_above(row.cells, stack, keys, is_apart, is_prose):
            break
        stack.insert(0, row)
    return [header.row if row is padded else row for row in stack]


def column_names(stack: Sequence[Row], keys: Sequence[int], *, by_position: bool) -> list[str]:
    """The columns' names in a body. A repeat of `a` is called `a#2`, then `a#3` and so on."""
    written = [
        STACK_JOINT.join(parts[:1] if len(set(parts)) == 1 else parts)
        or (f"#{position}" if by_position else "")
        for position, parts in enumerate(map(filled, _columns(stack, keys)), 1)
    ]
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


def _counted_stack(
    named: Row, above: list[Row], below: list[Row], likeness: Likeness, count: int
) -> list[Row]:
    stack, lower, upper = [named], below[::-1], list(above)
    while len(stack) < count:
        cells = lower[-1].cells if lower else []
        if lower and (not likeness.has_key(cells) or is_units(cells)):
            stack.append(lower.pop())
        elif upper:
            stack.insert(0, upper.pop())
        elif lower and not likeness.key_fits(cells):
            stack.append(lower.pop())
        else:
            raise Fault(
                f"--header-rows is {count}, but the header has {counted(len(stack), 'row')}",
                named.line,
            )
    return stack


def _continues_below(
    cells: list[str], stack: list[Row], keys: Sequence[int], records: list[list[str]]
) -> bool:
    """ES&S puts candidates under their contests. A ballot that lacks its key must not pass so."""
    columns = _filled_columns(cells)
    if not records or columns[0] == 0 or any(cell_at(cells, key) for key in keys):
        return False
    marks = [cell_at(record, at) for record in records for at in columns]
    return (
        not _unclear(stack, keys, merging=False).isdisjoint(columns)
        and all(len(mark) <= 1 or mark.isdigit() for mark in marks)
        and all(len(text) > 1 and not text.isdigit() for text in filled(cells))
    )


def _continues_above(
    cells: list[str], stack: list[Row], keys: Sequence[int], is_apart: bool, is_prose: bool
) -> bool:
    columns, texts = _filled_columns(cells), filled(cells)
    at_the_margin = columns[0] == 0
    if at_the_margin and (len(set(texts)) == 1 or any(map(_OF_A_TITLE.search, texts))):
        return False
    if at_the_margin and is_prose:
        return False
    # A row that spans columns, or tells apart two of the same name, belongs to the header.
    if _repeats(cells):
        return True
    if not _unclear(stack, keys, merging=True).isdisjoint(column for column in columns if column):
        return not (is_apart and at_the_margin)
    width = max(len(row.cells) for row in stack)
    if is_apart or columns[-1] >= width or any(map(_OF_A_TITLE.search, texts)):
        return False
    if not at_the_margin:
        return len(columns) > 1 or not (columns[0] in keys or _TITLE_WORD.search(texts[0]))
    is_a_list = columns[-1] == len(columns) - 1 and len(columns) < max(3, width)
    return not is_a_list and not _TITLE_WORD.search(texts[0])


def _columns(stack: Sequence[Row], keys: Sequence[int]) -> list[list[str]]:
    """Each column's cells from the top down, with merged cells written out.

    A merged cell is stored, in a workbook as in CSV, in only the first column that it spans. It
    reaches to the next filled cell of its own row, or of any row above.
    """
    columns = _written(stack)
    starts = set(keys)
    for level in range(len(stack) - 1):
        cells = [column[level] for column in columns]
        if _repeats(cells):  # this exporter writes every cell out, so an empty one is empty
            break
        starts |= set(_filled_columns(cells))
        if level and any(left and right for left, right in pairwise(cells[1:])):
            continue  # a row of parties, say, with none for a write-in
        for at in range(1, len(columns)):
            if at not in starts and at - 1 not in keys and any(columns[at][level + 1 :]):
                columns[at][level] = columns[at - 1][level]
    return columns


def _written(stack: Sequence[Row]) -> list[list[str]]:
    return [
        [cell.replace(BYTE_ORDER_MARK, "").strip() for cell in column]
        for column in zip_longest(*(row.cells for row in stack), fillvalue="")
    ]


def _unclear(stack: Sequence[Row], keys: Sequence[int], *, merging: bool) -> set[int]:
    """The columns to which these rows give no name, or the same name as to another."""
    names = list(map(tuple, _columns(stack, keys) if merging else _written(stack)))
    uses = Counter(names)
    return {at for at, name in enumerate(names) if uses[name] > 1 or not any(name)} - set(keys)


def _filled_columns(cells: Sequence[str]) -> list[int]:
    return [column for column, cell in enumerate(cells) if cell.strip()]


def _repeats(cells: Sequence[str]) -> bool:
    return any(left.strip() and left == right for left, right in pairwise(cells))


def _is_prose(line: str, separator: str) -> bool:
    """A sentence's commas cut it into cells, but each has a space after it."""
    return f"{separator} " in re.sub('"[^"]*"', '""', line).rstrip(f"{separator} ")
