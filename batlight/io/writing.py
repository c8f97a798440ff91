"""Write a table as CSV or Parquet."""

import gzip
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write
from batlight.io.spool import Spool

SUFFIXES = (".csv", ".csv.gz", ".parquet")
BDF_SUFFIXES = (*SUFFIXES, ".bdf", ".bdf.gz")

_FORMULA = r"^([=+@\t\r-])"


def check_destination(
    path: Path, sources: list[Path], overwrite: bool, suffixes: tuple[str, ...] = SUFFIXES
) -> None:
    if not path.name.lower().endswith(suffixes):
        raise BatlightError(f"{path} must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}.")
    if path.exists():
        if any(source.exists() and path.samefile(source) for source in sources):
            raise BatlightError(f"{path} is one of the inputs. Name another output.")
        if not overwrite or path.is_dir():
            raise BatlightError(f"{path} already exists. Name another output, or add --force.")


def write_table(table: pd.DataFrame | Spool, path: Path) -> None:
    """In a CSV, text that a spreadsheet would run as a formula gets an apostrophe before it."""
    like, parts = (table.like, table) if isinstance(table, Spool) else (table, [table])
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        if path.suffix.lower() == ".parquet":
            schema = pa.Schema.from_pandas(like, preserve_index=False)
            with pyarrow.parquet.ParquetWriter(file, schema) as writer:
                for part in parts:
                    writer.write_table(pa.Table.from_pandas(part, schema, preserve_index=False))
            return
        names = pd.DataFrame(columns=_as_text(like.columns))
        with gzip.open(file, "wb", 6) if path.suffix.lower() == ".gz" else nullcontext(file) as out:
            out.write(names.to_csv(index=False, lineterminator="\n").encode())
            for part in parts:
                texts = part.select_dtypes(exclude=["number", "datetime", "bool"])
                part = part.assign(**{name: _as_text(texts[name]) for name in texts})
                rows = pa.Table.from_pandas(part, preserve_index=False)
                pyarrow.csv.write_csv(rows, out, pyarrow.csv.WriteOptions(include_header=False))


def _as_text(values: pd.Series | pd.Index) -> pd.Series | pd.Index:
    return values.astype("string").str.replace(_FORMULA, r"'\1", regex=True)
