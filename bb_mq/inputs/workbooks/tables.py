"""Which sheets of a workbook are tables of records."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

from bb_mq.inputs.files.walk import File
from bb_mq.inputs.messages import Fault, Misfit, Note, PassedOver, faults_of, notes_on, quoted
from bb_mq.inputs.names import folded
from bb_mq.inputs.tables.header import NoHeader
from bb_mq.inputs.tables.records import TableRecords, head_of
from bb_mq.inputs.tables.rows import Dialect, filled, split_rows
from bb_mq.inputs.workbooks.sheets import sheets

_ID = re.compile(r"\S*[0-9]\S*")


def sheet_tables(
    file: File,
    named: Sequence[str],
    open_table: Callable[[Iterator[str], Note], TableRecords],
    note: Note,
    passed_over: PassedOver,
    is_optional: bool,
) -> Iterator[tuple[str, TableRecords]]:
    """Each sheet that has the header. Unless the workbook `is_optional`, there must be one."""
    assert file.whole
    wanted = set(map(folded, named))
    found = False
    others: list[tuple[str, Fault, bool]] = []
    for sheet in sheets(*file.whole, named):
        name = f"{file.name}, sheet {quoted(sheet.name)}"
        if wanted and folded(sheet.name) not in wanted:
            passed_over.add(name, "passed over, as --sheet does not name it")
            continue
        with faults_of(name):
            head = head_of(sheet.lines)
            if not any(line.strip(", ") for line in head):
                if any(line.strip(", ") for line in sheet.lines):
                    raise Fault("expected the header near the top of the sheet")
                continue
            try:
                table = open_table(chain(head, sheet.lines), notes_on(name, note))
            except Misfit as misfit:
                if wanted or not (is_optional or isinstance(misfit, NoHeader)):
                    raise
                others.append((name, misfit, _seems_to_hold_records(head)))
                continue
            if sheet.is_hidden and not wanted:
                raise Fault("it holds records, but is hidden; name the sheets to post with --sheet")
        found = True
        yield name, table
    for name, fault, seems_to_hold_records in others:
        with faults_of(name):
            if not found and not is_optional:
                raise fault
            if seems_to_hold_records:
                raise Misfit(
                    "it seems to hold records, but lacks the header",
                    advice="Give it one, or say what to post with --sheet or --include",
                )
        passed_over.add(name, "passed over, as it holds no records")


def _seems_to_hold_records(head: list[str]) -> bool:
    """Rows that start with something like an id, as where a table runs on to a second sheet."""
    rows = (filled(cells) for _, _, cells in split_rows(head, 1, Dialect(","), strict=False))
    return any(len(texts) > 1 and any(map(_ID.fullmatch, texts[:-1][:3])) for texts in rows)
