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

from batlight.errors import BatlightError
from batlight.fleet.place import Place

VERSION = 1  # of a fleet's folder

_STATE, _NAME = b"batlight.state", "ledger.json"


@dataclass(kw_only=True)
class Entry:
    """One file that was read."""

    name: str
    digest: str  # of its bytes
    notes: list[str]  # on its reading
    layout: str  # a digest of its column names
    understood: dict[str, str]  # the units and the sign, which must be those of its like
    rows: int
    span: list[float] = field(default_factory=list)  # a `Span`, if it is a log
    samples: list[list[float]] = field(default_factory=list)  # a few of its rows
    named: list[float] = field(default_factory=list)  # the date in its name, if that is used
    saved_table: str = ""  # a file's name; only for a model that does not stream
    # Only for a model that streams:
    repeated: int = 0  # its first rows, which an earlier file has too
    shift_s: float = 0.0  # from its own clock to the battery's
    guessed: bool = False  # whether the pause before it is a guess
    steps: int = 0
    trusted_steps: int = 0
    days: list[dict[str, Any]] = field(default_factory=list)  # the last estimate of each
    estimate_notes: list[str] = field(default_factory=list)


@dataclass(kw_only=True)
class Result:
    """Where a battery stands."""

    latest: dict[str, Any] = field(default_factory=dict)  # its columns of the summary
    warnings: list[str] = field(default_factory=list)  # which every run prints
    notes: list[list[str]] = field(default_factory=list)  # the last of each kind, after its file
    causes: list[str] = field(default_factory=list)  # the notes that say why it is not trusted
    findings: list[str] = field(default_factory=list)  # on the cells of a pack, in plain words
    kinds: list[str] = field(default_factory=list)  # the names of those findings
    faults: int = 0  # the number of cells with a fault


@dataclass(kw_only=True)
class Ledger:
    version: int = VERSION
    settings: str = ""
    stamps: dict[str, list[str]] = field(default_factory=dict)  # by file: its stamp and digest
    entries: list[Entry] = field(default_factory=list)  # in the order of their estimates
    done: int = 0  # so many of them have their estimates
    result: Result | None = None  # None while it is being replaced
    cells: dict[str, list[Any]] = field(default_factory=dict)  # the table of a pack's cells

    @staticmethod
    def exists(folder: Place) -> bool:
        return (folder / _NAME).exists()

    @classmethod
    def read(cls, folder: Place) -> "Ledger":
        """Empty if there is none."""
        try:
            plain = json.loads((folder / _NAME).read())
            if plain["version"] > VERSION:
                raise BatlightError("Its saved state is from a newer batlight. Upgrade batlight.")
            plain["entries"] = [Entry(**entry) for entry in plain["entries"]]
            return cls(**plain | {"result": plain["result"] and Result(**plain["result"])})
        except FileNotFoundError:
            return cls()
        except (KeyError, TypeError, ValueError):
            raise BatlightError(
                "Its saved state is damaged. To start again from the files that it has now, add "
                "--restart with the battery's name."
            ) from None

    def write(self, folder: Place) -> None:
        (folder / _NAME).write(json.dumps(self, default=vars).encode())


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
