"""Parquet files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from batlight.errors import BatlightError
from batlight.io.formats import limits
from batlight.io.formats.header import HeaderFinder
from batlight.io.formats.raw import Part, RawTable, typed_columns

_REPEATED_SHARE = 0.05


def read_parquet(path: Path, finder: HeaderFinder, most_values: float) -> Iterator[RawTable]:
    """One table, or several of about `most_values` each."""
    try:
        with pyarrow.parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            about = file.metadata
            limits.check_shape(about.num_rows, about.num_columns)
            groups = map(about.row_group, range(about.num_row_groups))
            limits.check_size(sum(group.total_byte_size for group in groups), path.stat().st_size)
            for rows, first, repeated in _parts(file, most_values):
                yield RawTable(
                    columns=typed_columns(rows, finder.options.decimal, finder.text_columns),
                    container="Parquet",
                    parts=[Part(0, "row", first + 1)],
                    repeated_rows=repeated,
                    is_last=first + len(rows) == about.num_rows,
                )
    except (OSError, pa.ArrowException) as error:
        raise BatlightError(
            f"It is not a complete Parquet file ({error}). Copy it again."
        ) from error


def _parts(file: Any, most_values: float) -> Iterator[tuple[pa.Table, int, int]]:
    """The rows of each, the number of the first, and how many it repeats."""
    size = most_values / max(file.metadata.num_columns, 1)
    if file.metadata.num_rows <= size:
        yield file.read(), 0, 0
        return
    tail, done = list[pa.RecordBatch](), 0
    for batch in file.iter_batches(int(size)):
        repeated = sum(map(len, tail))
        yield pa.Table.from_batches([*tail, batch]), done - repeated, repeated
        tail, done = [batch[-int(size * _REPEATED_SHARE) :]], done + len(batch)
