"""What a table's first lines say about every row: its columns, and what a record looks like."""

import re
from collections.abc import Sequence
from contextlib import suppress

from bb_mq.inputs.labels import Labels
from bb_mq.inputs.layout import Layout
from bb_mq.inputs.messages import Fault, Misfit, listed, quoted
from bb_mq.inputs.names import folded
from bb_mq.inputs.tables.header import STACK_JOINT, column_of, find_header
from bb_mq.inputs.tables.likeness import Likeness
from bb_mq.inputs.tables.rows import Row, cell_at, is_rule, split_rows, used
from bb_mq.inputs.tables.stack import column_names, find_stack, is_units
from bb_mq.inputs.tables.totals import find_label

FOOTER = re.compile(r"end of .*|# .*|```", re.IGNORECASE)


class Columns:
    """`fields` has the column of each of the labels' fields, and `keys` of those in the key."""

    def __init__(self, head: list[str], labels: Labels, layout: Layout) -> None:
        fields = labels.fields if labels.has_key else []
        lines = layout.lines
        self.header = find_header(head, fields, layout.separator, lines and lines.first)
        try:
            self._measure(head, labels, layout)
        except Fault as fault:
            fault.line = fault.line or self.header.row.line
            raise

    def _measure(self, head: list[str], labels: Labels, layout: Layout) -> None:
        cells = self.header.row.cells
        below = self._rows_below(head)
        key_fields = labels.key_fields or labels.fields
        # A field that is named by its stack has no column until the stack is known.
        known = [at for field in key_fields if (at := column_of(field, cells, ())) is not None]
        likeness = self._likeness(below, known, layout)
        self.stack = find_stack(self.header, head, below, known, likeness, layout.header_rows)

        written = set(map(folded, cells))
        by_position = any(each[0] == "#" and folded(each) not in written for each in labels.fields)
        self.names = column_names(self.stack, known, by_position=by_position or len(self.stack) > 1)
        self.fields: list[int | None] = [*map(self._column, labels.fields)]
        self.fields += [column_of(field, cells, ()) for field in labels.optional_fields]
        self.keys = [*map(self._column, key_fields)]
        below = [row for row in below if row.line > self.stack[-1].line]
        self.likeness = self._likeness(below, self.keys, layout)

        # A separator at the end of every line makes no column: one needs a name or a value.
        self.width = min(len(self.names), max(used(row.cells) for row in [*self.stack, *below]))
        lengths = sorted(len(row.cells) for row in below)
        self._max_cells = max(len(self.names), lengths[(len(lengths) - 1) // 2] if lengths else 0)

    def fitted(self, cells: list[str]) -> list[str]:
        # Even an empty cell too many may mean that the key has moved a column to the right.
        count = used(cells)
        if len(cells) > self._max_cells or count > len(self.names):
            raise Fault(
                f"the row has {len(cells)} cells, and the header {len(self.names)}. Quote each "
                "cell that holds the separator, or name another with --separator"
            )
        width = max(self.width, count)
        return cells[:width] + [""] * (width - len(cells))

    def _column(self, field: str) -> int:
        column = column_of(field, self.header.row.cells, self.names)
        if column is None:
            how = f" by their stacks, joined by {STACK_JOINT!r}" if len(self.stack) > 1 else ""
            raise Misfit(f"no column is {quoted(field)}; they are named{how}: {listed(self.names)}")
        return column

    def _rows_below(self, head: list[str]) -> list[Row]:
        rows: list[Row] = []
        start = self.header.row.last_line
        with suppress(Fault):  # it comes again, in its turn, when the rows are read in earnest
            for row in split_rows(head[start:], start + 1, self.header.dialect, strict=False):
                if not is_rule(row[2]):
                    rows.append(Row(*row))
        return rows

    def _likeness(self, below: list[Row], keys: Sequence[int], layout: Layout) -> Likeness:
        """Only rows that nothing speaks against serve as examples of a record."""
        if layout.lines:
            below = [row for row in below if layout.lines.hold(row.line)] or below
        elif layout.header_rows:
            below = below[layout.header_rows - 1 :] or below
        top = [row.cells for row in [*self.header.above, self.header.row]]
        skipped = tuple(map(folded, layout.skip_rows))
        records = [
            cells
            for _, _, cells in below
            if all(cell_at(cells, key) for key in keys)
            and not (is_units(cells) or FOOTER.fullmatch(cells[0]) or cells in top)
        ]
        if skipped:
            records = [r for r in records if not folded(r[0]).startswith(skipped)] or records
        unlabelled = [cells for cells in records if not find_label(cells, keys[0] if keys else 0)]
        return Likeness(unlabelled or records, keys)
