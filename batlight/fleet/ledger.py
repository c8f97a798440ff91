"""What a battery's files have given so far.

The ledger is the only record of what is done. It is written after the files that it counts, and
before any of them is replaced. So a run that was killed leaves nothing that could count twice.
"""

import json
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from batlight.fleet.place import Place

_STATE = b"batlight.state"


@dataclass(kw_only=True)
class Entry:
    """One file that was read."""

    name: str
    digest: str  # of its bytes
    notes: list[str]  # on its reading
    layout: str  # a digest of its column names
    understood: dict[str, str]  # the units and the sign, which must be those of its like
    copy: str = ""  # the name of its saved table, for a model that does not stream
    # For a model that streams:
    span: list[float] = field(default_factory=list)
    rows: int = 0
    marks: list[int] = field(default_factory=list)  # hashes of its first, its last and all rows
    end_s: float = 0.0  # on the battery's clock
    steps: int = 0
    trusted_steps: int = 0
    days: list[dict[str, Any]] = field(default_factory=list)  # the last estimate of each
    remarks: list[str] = field(default_factory=list)  # the notes on its estimates


@dataclass(kw_only=True)
class Result:
    """Where a battery stands."""

    latest: dict[str, Any] = field(default_factory=dict)  # its columns of the summary
    notes: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)  # the notes that say why it is not trusted
    findings: list[str] = field(default_factory=list)  # on the cells of a pack, in plain words
    kinds: list[str] = field(default_factory=list)  # the names of those findings
    faults: int = 0  # the number of cells with a fault


@dataclass(kw_only=True)
class Ledger:
    settings: str = ""
    stamps: dict[str, list[str]] = field(default_factory=dict)  # by file: its stamp and digest
    entries: list[Entry] = field(default_factory=list)  # in the order of their estimates
    result: Result | None = None  # None while it is being replaced
    cells: dict[str, list[Any]] = field(default_factory=dict)  # the table of a pack's cells

    @classmethod
    def read(cls, folder: Place) -> "Ledger":
        """Empty if there is none. It raises ValueError or TypeError if it is damaged."""
        try:
            ledger = cls(**json.loads((folder / "ledger.json").read()))
        except FileNotFoundError:
            return cls()
        plain: Any = ledger
        ledger.entries = [Entry(**entry) for entry in plain.entries]
        ledger.result = plain.result and Result(**plain.result)
        return ledger

    def write(self, folder: Place) -> None:
        (folder / "ledger.json").write(json.dumps(self, default=vars).encode())


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Its rows, as JSON can hold them."""
    return pa.Table.from_pandas(table, preserve_index=False).to_pylist()


def write_part(place: Place, table: pd.DataFrame, state: dict[str, Any] | None = None) -> None:
    """A Parquet file. Its footer may hold the state of the stream after its last row."""
    rows = pa.Table.from_pandas(table, preserve_index=False)
    if state:
        rows = rows.replace_schema_metadata(rows.schema.metadata | {_STATE: json.dumps(state)})
    pyarrow.parquet.write_table(rows, buffer := pa.BufferOutputStream(), use_dictionary=False)
    place.write(buffer.getvalue().to_pybytes())


def read_part(place: Place) -> pd.DataFrame:
    return pd.read_parquet(pa.BufferReader(place.read()))


def state_in(place: Place) -> dict[str, Any]:
    return json.loads(pyarrow.parquet.read_schema(pa.BufferReader(place.read())).metadata[_STATE])
