"""The limits on an input file. docs/posting.md states them."""

from bb_mq.limits import MIB

MAX_DEPTH_LEVELS = 200
MAX_ROW_CHARACTERS = 4 * MIB
MAX_TABLE_COLUMNS = 32_768
MAX_HEADER_SEARCH_LINES = 1000

# A gzip file may unpack to the larger of these. Real ballots shrink far less than a bomb does.
MAX_UNPACKED_BYTES = 256 * MIB
MAX_UNPACKED_BYTES_PER_BYTE = 500
