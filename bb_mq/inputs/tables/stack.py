"""A header of several rows: telling those rows from titles, and naming a column by all of them.

    Spring Poll,9.9,,                a title
    ,,Warden,Warden                  the stack: contest,
    ,,Alder,Birch                    candidate,
    Batch,Id,IND,IND                 and the row that holds the named fields

The third column is called `Warden / Alder / IND`. A title taken into the names loses nothing,
and a contest taken for a title is lost for good, so a row that could be either joins the stack.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from bb_mq.inputs.files.text import BYTE_ORDER_MARK
from bb_mq.inputs.messages import Fault, counted
from bb_mq.inputs.names import folded
from bb_mq.inputs.tables.header import STACK_JOINT, Header
from bb_mq.inputs.tables.likeness import Likeness
from bb_mq.inputs.tables.rows import Row, cell_at, filled, is_rule, used

_MAX_STACK_ROWS = 16
_TICKS = {"0", "1", "x", "X"}
_UNIT = re.compile(r"\(.*\)|\[.*\]")
# A label, a comment, a version, a date, a time or a page number.
_OF_A_TITLE = re.compile(
    r":$|^(#|//) |^v?\d+(\.\d+)+$|\d+[-/.]\d+[-/.]\d+|\d:\d\d|^page \d", re.IGNORECASE
)
_REPORT_WORD = re.compile(
    r"\b(report|export|exported|results|printed|generated|records|official|page)\b", re.IGNORECASE
)
_ELECTION_WORD = re.compile(r"\b(election|poll|(19|20)\d\d)\b", re.IGNORECASE)  # or a contest's
_LEVEL = re.compile(r"(contest|race|office|question|candidate|choice|option|party)s?( name)?:?")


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
    """The header's rows from the top down. `count` is `--header-rows`, if that is given."""
    above = [row for row in header.above if not is_rule(row.cells)]
    if count:
        return _counted_stack(header.row, above, below, likeness, count)
    # A header row may stop short of the columns that only the rows above it name.
    lacking = max((used(row.cells) for row in below), default=0) - len(header.row.cells)
    padded = header.row._replace(cells=header.row.cells + [""] * lacking)
    stack = [padded]
    records = [row.cells for row in below if likeness.has_key(row.cells)]
    for row in below[:_MAX_STACK_ROWS]:
        if not _continues_below(row.cells, stack, keys, records):
            break
        stack.append(row)
    margin = min(at for cells in [padded.cells, *records[:1]] for at in _filled_columns(cells))
    header_is_spaced = f"{header.dialect.separator} " in head[header.row.line - 1]
    for row in reversed(above[-_MAX_STACK_ROWS:]):
        is_apart = row.last_line + 1 < stack[0].line
        if likeness.row_fits(row.cells):  # the end of another table
            belongs = False
        elif _names_the_keys_too(row, header.row, keys):
            belongs = True
        elif _filled_columns(row.cells)[0] > margin:
            belongs = _indented_row_belongs(row, stack, keys, records, is_apart)
        elif not header_is_spaced and _is_prose(head[row.line - 1], header.dialect.separator):
            belongs = False
        else:
            belongs = _row_at_the_margin_belongs(row, stack, keys, is_apart) or (
                not is_apart and _heads_leading_ticks(row.cells, keys, records)
            )
        if not belongs:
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
        if lower and (not likeness.has_key(cells) or is_units(cells) or likeness.is_strange(cells)):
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
    if not records or any(cell_at(cells, key) for key in keys):
        return False
    if columns[0] == 0 and not (len(columns) > 1 and _heads_leading_ticks(cells, keys, records)):
        return False
    marks = _marks(records, columns)
    if marks is None or any(text.isdigit() for text in filled(cells)):
        return False
    texts = set(filled(cells))
    if any(len(text) == 1 for text in texts) and not all(map(str.isdigit, marks or [""])):
        return False
    if marks and (len(texts) > 1 or len(stack) > 1):
        return True
    return not _unclear(stack, keys, merging=False).isdisjoint(columns)


def _names_the_keys_too(row: Row, named: Row, keys: Sequence[int]) -> bool:
    """Some exporters write a key's name in every row of the stack."""
    has_names = all(folded(cell_at(row.cells, at)) == folded(named.cells[at]) for at in keys)
    return bool(keys) and has_names and not set(keys).issuperset(_filled_columns(row.cells))


def _heads_leading_ticks(cells: list[str], keys: Sequence[int], records: list[list[str]]) -> bool:
    """Where the votes come before the key, contests start at the margin, as titles do."""
    columns, leading = _filled_columns(cells), range(min(keys, default=0))
    marks = _marks(records, leading)
    if len(leading) < 2 or columns[-1] not in leading or not marks or not marks <= _TICKS:
        return False
    votes_differ = len({tuple(record[: len(leading)]) for record in records}) > 1
    return len(columns) > 1 or (votes_differ and not _names_the_file(filled(cells)[0]))


def _row_at_the_margin_belongs(
    row: Row, stack: list[Row], keys: Sequence[int], is_apart: bool
) -> bool:
    """Titles start at the margin, so such a row must show that it names columns."""
    columns, texts = _filled_columns(row.cells), filled(row.cells)
    if len(set(texts)) == 1:  # a title that is written out over all columns covers the key too
        return len(texts) > 1 and bool(keys) and set(keys).isdisjoint(columns)
    if _repeats(["" if cell.strip().isdigit() else cell for cell in row.cells]):
        return True
    if _LEVEL.fullmatch(texts[0].lower()) and (len(texts) > 2 or len(stack) > 1):
        return True
    if is_apart or any(map(_OF_A_TITLE.search, texts)):
        return False
    if _tells_apart(row, stack, keys):
        return True
    width = max(len(each.cells) for each in stack)
    is_a_list = columns[-1] == len(columns) - 1 and len(columns) < max(3, width)
    return not (is_a_list or columns[-1] >= width or _names_the_file(texts[0]))


def _indented_row_belongs(
    row: Row, stack: list[Row], keys: Sequence[int], records: list[list[str]], is_apart: bool
) -> bool:
    """Contests start where their columns do, so such a row must show that it is a title."""
    columns, texts = _filled_columns(row.cells), filled(row.cells)
    if _repeats(row.cells) or not _unclear(stack, keys, merging=True).isdisjoint(columns):
        return True
    first = columns[0]
    if _marks(records, columns) and first not in keys and not _REPORT_WORD.search(texts[0]):
        heads_the_marks = first - 1 in keys or not _marks(records, [first - 1])
        if heads_the_marks or len(columns) > 1:
            return True
    if columns[-1] >= max(len(each.cells) for each in stack) or _OF_A_TITLE.search(texts[0]):
        return False
    return len(columns) > 1 or not (is_apart or first in keys or _names_the_file(texts[0]))


def _names_the_file(text: str) -> bool:
    return bool(_REPORT_WORD.search(text) or _ELECTION_WORD.search(text))


def _tells_apart(row: Row, stack: list[Row], keys: Sequence[int]) -> bool:
    before, after = (_unclear(rows, keys, merging=True) for rows in (stack, [row, *stack]))
    return bool(before - after - {0})


def _marks(records: list[list[str]], columns: Sequence[int]) -> set[str] | None:
    """What the records have in these columns, or None unless that is only ticks and numbers."""
    marks = {cell_at(record, at) for record in records for at in columns} - {""}
    return marks if all(len(mark) == 1 or mark.isdigit() for mark in marks) else None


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
