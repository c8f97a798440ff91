"""Join the parts of a long file, which are interpreted one at a time."""

import re
from typing import Any

import numpy as np
import pandas as pd

from batlight.errors import BatlightError
from batlight.io.formats.raw import RawTable
from batlight.io.interpretation.interpret import Interpreted
from batlight.io.table import CELL, TIME, cell_number
from batlight.notes import note_kind

_IN_PARTS = "The file is long, so it is read in parts. A note on its reading counts in one part."


class WholeFileNeededError(BatlightError):
    """The parts of this file cannot be read one at a time."""


class Seams:
    """Checks that all parts are read alike, and gives them one clock. It keeps no rows."""

    def __init__(self) -> None:
        self._understanding: Any = None
        self._rows_after, self._last_s = 0, 0.0  # of the last row that was given
        self._said: set[str] = set()

    def new_rows(self, raw: RawTable, part: Interpreted) -> pd.DataFrame:
        """The rows of the part that no earlier part had."""
        table, size = part.table, len(raw.columns[0].values)
        if raw.is_last and not raw.repeated_rows:
            return table
        origins = np.arange(size) if part.origins is None else part.origins
        units = {role: (source.label, source.unit) for role, source in part.sources.items()}
        units.pop("date", None)  # one part may leave day and month in doubt
        cells = list(table[CELL].unique()) if CELL in table else []
        understanding = units, part.keeps_sign, cells, list(filter(cell_number, table))
        if len(cells) > 1 or (np.diff(origins) < 0).any():
            raise WholeFileNeededError("It holds several cells, or its rows must be sorted.")
        if raw.repeated_rows:
            (seam,) = np.nonzero(origins == raw.repeated_rows - 1 - self._rows_after)
            if understanding != self._understanding or not len(seam):
                raise WholeFileNeededError(
                    "Its parts seem to differ in a unit, the sign or the cell."
                )
            shift_s = self._last_s - table[TIME].iloc[seam[0]]
            table = table.iloc[seam[0] + 1 :].assign(**{TIME: lambda rows: rows[TIME] + shift_s})
        self._understanding, self._rows_after = understanding, size - 1 - origins[-1]
        self._last_s = table[TIME].iloc[-1] if len(table) else self._last_s
        return table.reset_index(drop=True)

    def new_notes(self, raw: RawTable, notes: list[str]) -> list[str]:
        """Those of a kind that no earlier part had."""
        new = [note for note in notes if note_kind(note) not in self._said]
        counts = any(re.search(r"\d", note) for note in new) and _IN_PARTS not in self._said
        new += [_IN_PARTS] if counts and (raw.repeated_rows or not raw.is_last) else []
        self._said |= {*map(note_kind, new), *new}
        return new
