"""The limits on an input file. docs/posting.md states them."""

from bb_mq.limits import MIB

MAX_DEPTH_LEVELS = 200
MAX_XML_NAMES = 10_000
MAX_ROW_CHARACTERS = 4 * MIB
MAX_TABLE_COLUMNS = 32_768
MAX_HEADER_SEARCH_LINES = 1000

# A packed file may unpack to the larger of these, all its levels taken together. Real ballots
# shrink far less than a bomb does.
MAX_UNPACKED_BYTES = 256 * MIB
MAX_UNPACKED_BYTES_PER_BYTE = 500
MAX_ARCHIVE_LEVELS = 4
MAX_ARCHIVE_FILES = 3_000_000  # Belenios writes two for each ballot

# A sheet is held in memory as a full rectangle, so its empty cells cost as much as the others.
MAX_SHEET_CELLS = 20_000_000
MAX_SPARSE_SHEET_CELLS = 2_000_000
MAX_CELLS_PER_FILLED_CELL = 50
MAX_WORKBOOK_PARTS = 10_000
MAX_WORKBOOK_TEXT_BYTES = 512 * MIB
