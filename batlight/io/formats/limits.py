"""Limits that refuse a file before it can fill the memory or the disk."""

from batlight.errors import BatlightError

MAX_BYTES = 2**33  # of a file, and of what it unpacks to
MAX_WORKBOOK_BYTES = 2**31  # unpacked; a workbook is held in memory whole
MAX_EXPANSION = 200  # times the packed size, for all that unpacks to more than HARMLESS_BYTES
HARMLESS_BYTES = 2**26
MAX_ARCHIVES = 2  # one inside the other
MAX_STRUCT_DEPTH = 8
MAX_VALUES = 500_000_000
MAX_SHEET_CELLS = 50_000_000
MAX_COLUMNS = 2000
MAX_LINE_CHARACTERS = 2**20
HEADER_WITHIN_LINES = 2000


def check_size(size: int, packed_size: int | None = None, most: int = MAX_BYTES) -> None:
    verb = "holds" if packed_size is None else "unpacks to"
    if size > most:
        raise BatlightError(f"It {verb} more than the limit of {most / 2**30:g} GiB. Split it.")
    if packed_size is not None and size > max(HARMLESS_BYTES, MAX_EXPANSION * packed_size):
        raise BatlightError(
            f"It unpacks to more than the limit of {MAX_EXPANSION} times its size. "
            "If you trust it, unpack it or save it as CSV."
        )


def check_shape(rows: int, columns: int, most_values: int = MAX_VALUES) -> None:
    if columns > MAX_COLUMNS:
        raise BatlightError(
            f"It has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Remove some."
        )
    if rows * columns > most_values:
        raise BatlightError(
            f"It has {rows:,} rows of {columns:,} columns, and the limit is {most_values:,} "
            "values. Split it."
        )
