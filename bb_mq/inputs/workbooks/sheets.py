"""A workbook's sheets as lines of CSV, so that a row has the same body in either form."""

import mmap
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, NamedTuple

import numpy as np
from python_calamine import (
    CalamineError,
    CalamineWorkbook,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from bb_mq.inputs.bounds import MAX_ROW_CHARACTERS
from bb_mq.inputs.files.packing import Budget
from bb_mq.inputs.messages import Fault, listed, printable
from bb_mq.inputs.names import folded
from bb_mq.inputs.tables.rows import ROW_TOO_LONG
from bb_mq.inputs.workbooks.cells import plain
from bb_mq.inputs.workbooks.survey import SheetSurvey, survey
from bb_mq.limits import MIB

_NEEDS_QUOTES = re.compile(r'[,"\n]|^ ')


class Sheet(NamedTuple):
    """`lines` has one for each row, even if a cell holds a line break."""

    name: str
    is_hidden: bool
    lines: Iterator[str]


def sheets(file: IO[bytes], budget: Budget, named: Sequence[str]) -> Iterator[Sheet]:
    """All worksheets. Those that the user has `named` must be among them."""
    surveys = survey(file, budget)
    known = set(map(folded, surveys))
    if missing := [name for name in named if folded(name) not in known]:
        raise Fault(f"--sheet: there is no {listed(missing)}; there are {listed(list(surveys))}")
    _require_memory(max((each.memory_bytes for each in surveys.values()), default=0))
    file.seek(0)
    with _calamine_faults():
        workbook = CalamineWorkbook.from_filelike(file)
    with workbook:
        for sheet in workbook.sheets_metadata:
            if sheet.name not in surveys:
                raise Fault("the workbook is damaged: its sheets' names cannot be read")
            if sheet.typ == SheetTypeEnum.WorkSheet:
                is_hidden = sheet.visible != SheetVisibleEnum.Visible
                yield Sheet(
                    sheet.name, is_hidden, _lines(workbook, sheet.name, surveys[sheet.name])
                )


def _require_memory(size_bytes: int) -> None:
    """Where Python would raise an error, calamine ends the process."""
    try:
        mmap.mmap(-1, size_bytes + MIB).close()
    except OSError:
        raise Fault(
            f"the workbook needs about {size_bytes // MIB:,} MiB of memory, which is more than "
            "there is; save it as CSV"
        ) from None


def _lines(workbook: CalamineWorkbook, name: str, surveyed: SheetSurvey) -> Iterator[str]:
    specials = (surveyed.unpack(int(each)) for each in np.sort(surveyed.special))
    special = next(specials, None)
    with _calamine_faults():
        sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
        if not sheet.start:
            return
        margin = [""] * sheet.start[1]  # rows start at the top, but at the first filled column
        for number, row in enumerate(sheet.iter_rows(), 1):
            values = margin + row
            cells = list(map(plain, values))
            while special and special[0] <= number:
                _, column, index = special
                if 0 < column <= len(cells):
                    cells[column - 1] = surveyed.shows[index](values[column - 1])
                special = next(specials, None)
            line = ",".join(
                ['"' + c.replace('"', '""') + '"' if _NEEDS_QUOTES.search(c) else c for c in cells]
            )
            if len(line) > MAX_ROW_CHARACTERS:
                raise Fault(ROW_TOO_LONG, number)
            yield line


@contextmanager
def _calamine_faults() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in Rust arrives as a class that cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if not is_panic and not isinstance(error, CalamineError | OverflowError | ValueError):
            raise
        raise Fault(f"the workbook is damaged ({printable(str(error)[:200])})") from None
