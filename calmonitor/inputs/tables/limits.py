"""How large a table may be. Past a limit it is refused at once, before it can fill the memory."""

MAX_FILE_BYTES = 20 * 10**9
# A workbook's text is held in memory whole.
MAX_WORKBOOK_UNPACKED_BYTES = 10**9
# So is a JSON value. JSON Lines are read in chunks.
MAX_JSON_BYTES = 200 * 10**6
# Room for a column per class of ImageNet-21k.
MAX_COLUMNS = 25_000
MAX_CELL_CHARACTERS = 1_000_000
MAX_ROW_BYTES = 16_000_000
# The header is looked for in this many rows from the top.
HEAD_ROWS = 100
# Unless `extras` names them, only this many other columns are kept.
MAX_EXTRAS = 50


def rows_per_block(columns: int) -> int:
    return max(1, min(100_000, 2_000_000 // max(columns, 1)))
