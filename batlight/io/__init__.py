"""Read, write and cache cell tables. Nothing here imports torch."""

from batlight.io.array_store import ArrayStore
from batlight.io.cache import cached_table, files_signature
from batlight.io.cached_reading import CachedReader
from batlight.io.dataset_source import DatasetSource
from batlight.io.datasets import PublicDataset
from batlight.io.download import RemoteFile
from batlight.io.formats.encodings import open_text
from batlight.io.joining import (
    bare_name,
    by_cell,
    in_order,
    join_tables,
    natural_key,
    without_repeats,
)
from batlight.io.named_columns import SHEET, Wanted, read_columns
from batlight.io.options import ReadOptions
from batlight.io.reader import Reader
from batlight.io.reading import Reading, progress, read_file, read_table
from batlight.io.table import (
    AMBIENT_TEMPERATURE,
    CURRENT,
    CYCLE,
    EXTREME_VOLTAGES,
    SURFACE_TEMPERATURE,
    TIME,
    UNIX_TIME,
    VOLTAGE,
    cell_number,
    cell_voltage,
    numeric_columns,
)

__all__ = ["CURRENT", "CYCLE", "SURFACE_TEMPERATURE", "TIME", "UNIX_TIME", "VOLTAGE"]
__all__ += ["AMBIENT_TEMPERATURE", "SHEET", "Wanted", "progress", "read_columns", "without_repeats"]
__all__ += ["ReadOptions", "Reader", "Reading", "numeric_columns", "read_file", "read_table"]
__all__ += ["bare_name", "by_cell", "in_order", "join_tables", "natural_key", "open_text"]
__all__ += ["ArrayStore", "CachedReader", "cached_table", "files_signature"]
__all__ += ["EXTREME_VOLTAGES", "cell_number", "cell_voltage"]
__all__ += ["DatasetSource", "PublicDataset", "RemoteFile"]
