"""The largest table of designs."""

MOST_ROWS = 2_000_000
MOST_COLUMNS = 1000
MOST_BYTES = 250 * 10**6
# A workbook's XML is about eight times as large as the same table in CSV.
MOST_UNPACKED_BYTES = 8 * MOST_BYTES
# The header must be among this many rows that are not empty.
HEADER_ROWS = 100
# So many rows below it may have units and descriptions.
UNIT_ROWS = 3
