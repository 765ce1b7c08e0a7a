"""A first pass over a workbook's XML, before calamine is trusted with it.

calamine makes room for a sheet's whole rectangle and for a copy of a shared string in every cell,
and ends the process if it cannot. So both are measured first. The same pass finds what calamine
drops: a number's format, such as leading zeros, and an error such as #N/A.
"""

import posixpath
import re
import zipfile
from array import array
from collections.abc import Callable
from typing import IO

from bb_mq.inputs import bounds
from bb_mq.inputs.files.packing import Budget
from bb_mq.inputs.files.zips import Zip, member_blocks, zip_faults
from bb_mq.inputs.messages import Fault, printable, quoted
from bb_mq.inputs.workbooks.cells import BUILT_IN_FORMATS, Show, cell_format
from bb_mq.inputs.xml.parser import feed, local_name, new_parser, too_deep
from bb_mq.limits import MAX_BODY_BYTES, MIB

Attributes = dict[str, str]

_REFERENCE = re.compile(r"([A-Za-z]{1,3})([0-9]{1,7})")
_MAX_FORMATS = 65_536
_STRINGS, _STYLES = "xl/sharedstrings.xml", "xl/styles.xml"
_FIELD_BITS = 20


class Part:
    """Reads one XML file of a workbook. A subclass takes what it needs from `start` and `end`."""

    def __init__(self, start: Callable[[str, Attributes], None] | None = None) -> None:
        self.text: list[str] = []  # since the last tag
        self.text_bytes = 0
        self._start = start or self.start
        self._depth = 0
        self._quiet_bytes = 0

    def start(self, name: str, attributes: Attributes) -> None:
        pass

    def end(self, name: str) -> None:
        pass

    def read(self, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> None:
        parser = new_parser(None)
        parser.StartElementHandler = self._on_start
        parser.EndElementHandler = self._on_end
        parser.CharacterDataHandler = self.text.append
        try:
            for block in member_blocks(archive, info):
                self._quiet_bytes += len(block)
                feed(parser, block)
                if self._quiet_bytes > MAX_BODY_BYTES:
                    raise Fault(f"a cell is larger than the limit of {MAX_BODY_BYTES // MIB} MiB")
                self.check()
            feed(parser, b"", last=True)
        except Fault as fault:
            raise Fault(f"{printable(info.filename)}: {fault}") from None

    def check(self) -> None:
        if self.text_bytes > bounds.MAX_WORKBOOK_TEXT_BYTES:
            raise Fault(
                f"it has more than the limit of {bounds.MAX_WORKBOOK_TEXT_BYTES // MIB} MiB of "
                "text; save it as CSV"
            )

    def _on_start(self, name: str, attributes: Attributes) -> None:
        self._depth += 1
        if self._depth > bounds.MAX_DEPTH_LEVELS:
            raise too_deep()
        self._quiet_bytes = 0
        self.text.clear()
        self._start(local_name(name) if ":" in name else name, attributes)

    def _on_end(self, name: str) -> None:
        self._depth -= 1
        self.end(local_name(name) if ":" in name else name)


class _Strings(Part):
    def __init__(self) -> None:
        super().__init__()
        self.lengths = array("L")

    def start(self, name: str, attributes: Attributes) -> None:
        if name == "si":
            self.lengths.append(0)
        declared = int(attributes.get("uniqueCount", 0)) if name == "sst" else 0
        if max(declared, len(self.lengths)) > bounds.MAX_SHEET_CELLS:
            raise Fault(f"it has more than the limit of {bounds.MAX_SHEET_CELLS:,} strings")

    def end(self, name: str) -> None:
        if name == "t" and self.lengths:
            size = len("".join(self.text).encode())
            self.lengths[-1] += size
            self.text_bytes += size


class _Styles(Part):
    def __init__(self) -> None:
        super().__init__()
        self.shows: dict[str, Show] = {}  # by the number of a cell's style
        self._codes = dict(BUILT_IN_FORMATS)
        self._count: int | None = None

    def start(self, name: str, attributes: Attributes) -> None:
        if name == "numFmt" and self._count is None:
            self._codes[attributes.get("numFmtId", "")] = attributes.get("formatCode", "")[:100]
        elif name == "cellXfs":
            self._count = 0
        elif name == "xf" and self._count is not None:
            if show := cell_format(self._codes.get(attributes.get("numFmtId", ""), "")):
                self.shows[str(self._count)] = show
            self._count += 1
        if max(len(self._codes), self._count or 0) > _MAX_FORMATS:
            raise Fault(f"it has more than the limit of {_MAX_FORMATS:,} styles")


class SheetSurvey(Part):
    """`special` packs a row, a column and an index in `shows`, for each cell that is not plain."""

    def __init__(self, strings: _Strings, styles: _Styles) -> None:
        super().__init__()
        self.special = array("Q")
        self.shows: list[Show] = []
        self._indexes: dict[str, int] = {}
        self._lengths = strings.lengths
        self._styles = styles.shows
        self._columns: dict[str, int] = {}
        self._cell: Attributes = {}
        self._row = self._column = self._rows = self._width = self._filled = 0
        self._lacks_result = False

    @staticmethod
    def unpack(special: int) -> tuple[int, int, int]:
        rest, index = divmod(special, 1 << _FIELD_BITS)
        return *divmod(rest, 1 << _FIELD_BITS), index

    def start(self, name: str, attributes: Attributes) -> None:
        if name == "c":
            self._cell = attributes
            reference = attributes.get("r")
            if reference is None:
                self._column += 1
                return
            found = _REFERENCE.fullmatch(reference)
            if not found:
                raise Fault(f"{quoted(reference)} is no cell's address")
            self._column = self._columns.get(found[1]) or self._column_of(found[1])
            self._row = int(found[2])
        elif name == "row":
            self._row, self._column = int(attributes.get("r", self._row + 1)), 0
        elif name == "f":
            self._lacks_result = True

    def end(self, name: str) -> None:
        if name == "v" or name == "t":
            self._value("".join(self.text))
        elif name == "c" and self._lacks_result:
            raise Fault(
                f"the formula in row {self._row}, column {self._column} has no saved result; "
                "open the workbook in a spreadsheet, and save it again"
            )

    def check(self) -> None:
        super().check()
        if self._rows * self._width > bounds.MAX_SHEET_CELLS:
            raise self._too_large(f"{bounds.MAX_SHEET_CELLS:,} cells")

    def finish(self) -> None:
        allowed = self._filled * bounds.MAX_CELLS_PER_FILLED_CELL
        if self._rows * self._width > max(allowed, bounds.MAX_SPARSE_SHEET_CELLS):
            raise self._too_large(f"{bounds.MAX_CELLS_PER_FILLED_CELL} cells for each filled one")

    @property
    def memory_bytes(self) -> int:
        """About the most that calamine asks for. Its lists double as they grow."""
        cells = 32 * self._rows * self._width + 80 * self._filled
        return cells + 48 * len(self._lengths) + self.text_bytes

    def _value(self, text: str) -> None:
        kind = self._cell.get("t", "n")
        if text or kind == "str":
            self._lacks_result = False
        self._filled += 1
        if self._row > self._rows:
            self._rows = self._row
        if self._column > self._width:
            self._width = self._column
        if self._row < 1 or self._filled > bounds.MAX_SHEET_CELLS:
            raise Fault("its cells are not where a sheet's can be")
        if kind == "s" and text:
            if not 0 <= (index := int(text)) < len(self._lengths):
                raise Fault(f"row {self._row} names a string that the workbook lacks")
            self.text_bytes += self._lengths[index]
        elif kind == "n":
            if (style := self._cell.get("s", "0")) in self._styles:
                self._mark(style, self._styles[style])
        elif kind == "e":
            self._mark(f"error {text[:20]}", lambda _: text[:20])
        else:
            self.text_bytes += len(text)

    def _mark(self, name: str, show: Show) -> None:
        self.check()
        if name not in self._indexes:
            if len(self.shows) > _MAX_FORMATS:
                raise Fault(f"it has more than the limit of {_MAX_FORMATS:,} styles")
            self._indexes[name] = len(self.shows)
            self.shows.append(show)
        place = self._row << _FIELD_BITS | min(self._column, bounds.MAX_TABLE_COLUMNS + 1)
        self.special.append((place << _FIELD_BITS | self._indexes[name]) % (1 << 64))

    def _column_of(self, letters: str) -> int:
        column = 0
        for letter in letters.upper():
            column = 26 * column + ord(letter) - ord("A") + 1
        self._columns[letters] = column
        return column

    def _too_large(self, limit: str) -> Fault:
        return Fault(
            f"the sheet spans {self._rows:,} rows and {self._width:,} columns, which is past the "
            f"limit of {limit}; save it as CSV"
        )


def survey(file: IO[bytes], budget: Budget) -> dict[str, SheetSurvey]:
    """Each sheet's survey, by its name."""
    if sum(1 for _ in Zip(file, Budget()).paths()) > bounds.MAX_WORKBOOK_PARTS:
        raise Fault(f"the workbook has more than the limit of {bounds.MAX_WORKBOOK_PARTS:,} parts")
    with zip_faults():
        archive = zipfile.ZipFile(file)
    parts = {info.filename.replace("\\", "/").lower(): info for info in archive.infolist()}
    if len(parts) < len(archive.infolist()):
        raise Fault("the workbook is damaged: two of its parts have the same name")
    budget.spend_bytes(sum(info.file_size for info in parts.values()))

    def read(path: str, part: Part) -> None:
        if path in parts:
            part.read(archive, parts[path])

    def elements(path: str, wanted: str) -> list[Attributes]:
        found: list[Attributes] = []

        def start(name: str, attributes: Attributes) -> None:
            if name == wanted:
                found.append({local_name(key): value for key, value in attributes.items()})
                if len(found) > bounds.MAX_WORKBOOK_PARTS:
                    raise Fault(f"it names more than {bounds.MAX_WORKBOOK_PARTS:,} parts")

        read(path, Part(start))
        return found

    read("_rels/.rels", Part())
    links = elements("xl/_rels/workbook.xml.rels", "Relationship")
    targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
    strings, styles = _Strings(), _Styles()
    read(_STRINGS, strings)
    read(_STYLES, styles)
    sheets: dict[str, SheetSurvey] = {}
    unread = set(parts)
    for sheet in elements("xl/workbook.xml", "sheet"):
        name, target = sheet.get("name", ""), targets.get(sheet.get("id"), "")
        path = target if target.startswith("xl/") else posixpath.join("/xl", target)[1:]
        if path not in unread or name in sheets:
            raise Fault(f"the workbook is damaged: the sheet {quoted(name)} has no part of its own")
        unread.remove(path)
        read(path, surveyed := SheetSurvey(strings, styles))
        surveyed.finish()
        budget.spend_bytes(surveyed.text_bytes)
        sheets[name] = surveyed
    return sheets
