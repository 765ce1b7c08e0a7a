"""Which rows of a table are records. Posting a doubtful row and dropping it are both guesses."""

import re
from collections.abc import Sequence

from bb_mq.inputs.layout import Layout
from bb_mq.inputs.messages import Fault, for_shell, quoted
from bb_mq.inputs.names import folded
from bb_mq.inputs.tables.columns import FOOTER, Columns
from bb_mq.inputs.tables.header import SEPARATORS, another_table, two_headers
from bb_mq.inputs.tables.rows import RULE, Row, cell_at, filled, is_rule, used
from bb_mq.inputs.tables.stack import is_units
from bb_mq.inputs.tables.totals import Figures, Label, Tally, count_in_title, figures, find_label

_NOT_A_RECORD = "looks like a total, a footer or a title"
_UNLIKE = "is unlike the records, in its key and its other cells"
_SUMS = "holds the sums of the rows above it"
# Counties pool the ballots of rare styles, which would otherwise give their voters away.
_POOLED = re.compile("redact|aggregat", re.IGNORECASE)
_HAS_DIGIT = re.compile(r"\d").search


class _Doubt(Exception):
    """Why a row may be no record. `--skip-row` and `--keep-row` settle it."""


class Screen:
    """Says why a row is skipped, and refuses to skip one that looks like a record."""

    def __init__(self, columns: Columns, layout: Layout, fields: Sequence[str]) -> None:
        self._columns = columns
        self._layout = layout
        self._likeness = columns.likeness
        self._fields = set(map(folded, fields))
        self._folded_names = set(map(folded, columns.header.row.cells))
        top = [*columns.header.above, *columns.stack]
        self._top_rows = {_gist(row.cells) for row in top}
        self._top_starts = {row.cells[0] for row in top}
        self._stack_spans = {_spans(row.cells) for row in columns.stack[:-1]} - {()}
        self._early_totals: list[tuple[int, list[str], Figures]] = []
        self._starts_with_words = False
        self._tally = Tally()
        self._last: tuple[int, list[str]] | None = None
        self._full_rows = self._short_rows = self._last_sound_line = 0

    def reason_above(self, row: Row) -> str:
        if not self._is_named(row.cells, self._layout.skip_rows) and not self._layout.partial:
            if self._likeness.row_fits(row.cells):
                if self._layout.lines:
                    raise _left_out(row.cells)
                raise Fault(
                    f"the row that starts {quoted(_first(row.cells))} looks like a record, but "
                    f"stands above the header, on line {self._columns.header.row.line}. Move the "
                    f"header up; or if the row is a title, give {_option('skip', row.cells)}"
                )
            if stated := count_in_title(filled(row.cells)):
                self._early_totals.append((row.line, row.cells, [(None, stated)]))
        return "above the header"

    def reason_below(self, cells: list[str], line: int) -> str | None:
        """None for a record, which the caller then hands to `count`."""
        key = cell_at(cells, self._columns.keys[0])
        if (not key or RULE.fullmatch(key)) and is_rule(cells):
            return "a rule of dashes" if filled(cells) else "empty"
        lines = self._layout.lines
        if self._is_header_again(cells, key, line):
            return "the header again"
        is_read = not lines or lines.hold(line)
        if not key and is_read and self._last and _spans(cells) in self._stack_spans:
            raise self._another_table()
        try:
            if not (self._layout.keep_rows and self._is_named(cells, self._layout.keep_rows)):
                if self._is_total(cells, line):
                    return "a total, which agrees with the records"
                if not lines or not lines.hold(line):
                    self._raise_doubts(cells)
        except _Doubt as doubt:
            if self._is_named(cells, self._layout.skip_rows):
                return "named by --skip-row"
            if lines and not lines.hold(line):
                return "outside --lines"
            raise self._refusal(cells, str(doubt)) from None
        if lines and not lines.hold(line):
            self._refuse_to_drop(cells, is_after=line > lines.first)
            return "outside --lines"
        if self._layout.skip_rows and self._is_named(cells, self._layout.skip_rows):
            is_sums = self._tally.is_sums(cells, self._columns.keys, added=False, least=2)
            if not self._likeness.key_fits(cells) or (is_sums and self._is_named_whole(cells)):
                return "named by --skip-row"
        return None

    def measure(self, cells: list[str], *, is_unended: bool) -> None:
        """A short row is filled with empty cells. In a cut file, that would blank its votes."""
        if len(cells) >= self._columns.width:
            self._full_rows += 1
            return
        is_cut = is_unended and self._full_rows > 1 and not self._short_rows
        if is_cut and not self._is_named(cells, self._layout.keep_rows):
            raise Fault(
                f"the file ends after {len(cells)} of the row's {self._columns.width} cells: is it "
                f"cut short? If the row is whole, give {_option('keep', cells)}"
            )
        self._short_rows += 1

    def count(self, cells: list[str], line: int, size_bytes: int) -> None:
        self._tally.add(cells, size_bytes)
        self._last = line, cells
        if not self._layout.lines or not self._likeness.has_odd_key(cells):
            self._last_sound_line = line

    def finish(self) -> None:
        for line, cells, stated in self._early_totals:
            if wrong := self._tally.disagreement(stated):
                raise self._wrong_total(cells, wrong, line)
        if not self._last or self._layout.lines:
            return
        line, cells = self._last
        if self._is_named(cells, self._layout.keep_rows):
            return
        least = 2 if self._likeness.key_fits(cells) else 1
        if self._tally.is_sums(cells, self._columns.keys, added=True, least=least):
            raise self._refusal(cells, _SUMS, line)

    def _is_header_again(self, cells: list[str], key: str, line: int) -> bool:
        """Files that were joined, and reports in pages, repeat their titles and header."""
        if folded(key) in self._folded_names and self._fields <= set(map(folded, cells)):
            if _gist(cells) in self._top_rows:
                return True
            lines = self._layout.lines
            is_read = not lines or lines.hold(line)
            if self._last and is_read and (_spans(cells) or self._likeness.has_odd_key(cells)):
                if self._is_named(cells, self._layout.keep_rows):
                    return False
                raise self._another_table()
            if not lines:
                raise two_headers(self._columns.header.row.line, line)
        return (
            cells[0] in self._top_starts
            and _gist(cells) in self._top_rows
            and not self._likeness.key_fits(cells)
        )

    def _is_total(self, cells: list[str], line: int) -> bool:
        label = find_label(cells, self._columns.keys[0])
        if not label:
            return False
        stated = figures(cells, label)
        may_be_record = self._may_be_record(cells, label)
        if stated and not (self._last or may_be_record):  # it stands above what it counts
            if self._layout.partial or self._is_named(cells, self._layout.skip_rows):
                raise _Doubt(_NOT_A_RECORD)
            self._early_totals.append((line, cells, stated))
            return True
        wrong = self._tally.disagreement(stated) if stated else None
        if stated and not wrong and (not may_be_record or (label.is_plain and len(stated) > 1)):
            if len(stated) == 1 and self._tally.disagreement([(None, stated[0][1])]):
                raise _Doubt("adds up its column, but is wrong if it counts the records")
            self._tally.start_section()
            return True
        if may_be_record and not label.is_plain:
            unlabelled = [*cells[: label.column], "", *cells[label.column + 1 :]]
            if self._tally.is_sums(unlabelled, self._columns.keys, added=False, least=2):
                raise _Doubt(_SUMS)
            return False
        if wrong and not may_be_record:
            if self._layout.partial or self._is_named(cells, self._layout.skip_rows):
                raise _Doubt(_NOT_A_RECORD)
            raise self._wrong_total(cells, wrong)
        raise _Doubt(_NOT_A_RECORD)

    def _may_be_record(self, cells: list[str], label: Label) -> bool:
        if self._likeness.has_code(cells, label.column):
            return not label.is_plain
        if label.column not in self._columns.keys:
            return self._likeness.key_fits(cells)
        # Among keys such as "North 1", "Total 3" would fit too well.
        key = cells[label.column]
        return not label.is_plain and not _HAS_DIGIT(key) and self._likeness.key_fits(cells)

    def _raise_doubts(self, cells: list[str]) -> None:
        columns, first = self._columns, _first(cells)
        if not self._last and is_units(cells):
            raise _Doubt("looks like units")
        if FOOTER.fullmatch(first) or self._is_title(cells, first):
            raise _Doubt(_NOT_A_RECORD)
        if (len(cells) == 1 or not cells[1]) and self._is_unsplit(cells):
            raise _Doubt("looks like a whole row in one cell, quoted or with another separator")
        key = cell_at(cells, columns.keys[0])
        if RULE.fullmatch(key) and is_rule([cell_at(cells, at) for at in columns.keys]):
            raise _Doubt("has only dashes for a key")
        if not key or self._likeness.has_odd_key(cells):
            if self._tally.is_sums(cells, columns.keys, added=False, least=1):
                raise _Doubt(_SUMS)
            if _POOLED.search(first):
                raise _Doubt("is redacted, or stands for several ballots")
            if self._likeness.is_strange(cells):
                also = "" if self._last else "; --header-rows would make it a part of the header"
                raise _Doubt(_UNLIKE + also)
        is_words = not (key or self._last or cells[0] or any(map(_HAS_DIGIT, cells)))
        if is_words and not (self._layout.lines or self._layout.skip_rows):
            raise Fault(
                f"the field {quoted(columns.names[columns.keys[0]])} is empty. If the row belongs "
                f"to the header, give --header-rows {len(columns.stack) + 1}"
            )

    def _is_unsplit(self, cells: list[str]) -> bool:
        """A row from a file saved another way would pass for a short row, with all of it as key."""
        width = self._columns.width
        return (
            width > 1
            and used(cells) == 1
            and any(cells[0].count(sign) >= width - 1 for sign in SEPARATORS)
        )

    def _is_title(self, cells: list[str], first: str) -> bool:
        """A title from above the header again, or words alone in a table that has none there."""
        if not self._starts_with_words and " " in first:
            if self._last and self._columns.width > 1 and len(filled(cells)) == 1:
                return True
            self._starts_with_words = True
        return cells[0] in self._top_starts and _gist(cells) in self._top_rows

    def _refuse_to_drop(self, cells: list[str], *, is_after: bool) -> None:
        least = 2 if self._likeness.has_key(cells) else max(2, self._columns.width // 2 + 1)
        is_full = is_after and len(filled(cells)) >= least
        if (is_full or self._likeness.key_fits(cells)) and not self._layout.partial:
            raise _left_out(cells)

    def _refusal(self, cells: list[str], cause: str, line: int | None = None) -> Fault:
        keep = f", or {_option('keep', cells)} if it is a record"
        return Fault(
            f"the row that starts {quoted(_first(cells))} {cause}. Give {_option('skip', cells)} "
            f"to leave it out{keep if self._likeness.has_key(cells) else ''}",
            line,
        )

    def _another_table(self) -> Fault:
        return another_table(self._columns.stack[-1].last_line + 1, self._last_sound_line)

    def _wrong_total(self, cells: list[str], wrong: str, line: int | None = None) -> Fault:
        return Fault(
            f"the total {quoted(_first(cells))} disagrees with the records: {wrong}. Is the "
            f"export whole? If the total is what is wrong, give {_option('skip', cells)}",
            line,
        )

    def _is_named_whole(self, cells: list[str]) -> bool:
        return folded(_first(cells)) in map(folded, self._layout.skip_rows)

    @staticmethod
    def _is_named(cells: list[str], starts: Sequence[str]) -> bool:
        return any(folded(_first(cells)).startswith(folded(start)) for start in starts)


def _left_out(cells: list[str]) -> Fault:
    return Fault(
        f"the row that starts {quoted(_first(cells))} looks like a record, and --lines would leave "
        "it out. Post without --lines; or if only a part of the records is meant, add --partial"
    )


def _first(cells: list[str]) -> str:
    return cells[0].strip() or next(iter(filled(cells)), "")


def _option(verb: str, cells: list[str]) -> str:
    return f"--{verb}-row {for_shell(_first(cells))}"


def _spans(cells: list[str]) -> tuple[int, ...]:
    """The columns that a row fills with words, as a header does, and none if it has a number."""
    if any(map(str.isdigit, filled(cells))):
        return ()
    return tuple(at for at, cell in enumerate(cells) if cell.strip())


def _gist(cells: list[str]) -> tuple[str, ...]:
    return tuple(map(folded, cells[: used(cells)]))
