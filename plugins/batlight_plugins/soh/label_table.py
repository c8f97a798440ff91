"""SOH labels from a table of their own, and labels for the cycles between two of them."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.errors import BatlightError, shortlist
from batlight.io import CYCLE, TIME, UNIX_TIME, ReadOptions
from batlight_plugins.soh.capacity_table import CELL, SOH, match_cells, read_capacities

_MAX_OUTSIDE_S = 14 * 86400.0  # a check-up this long before or after a log still belongs to it
_MAX_MOVE_CYCLES = 2  # a check-up that the log lacks counts for a cycle this near


class LabelTable:
    """The rows of `data.labels`, by cell. `notes` says what was assumed or left out."""

    def __init__(
        self,
        source: Path | pd.DataFrame,
        rated_ah: Callable[[str], float],
        options: ReadOptions,
        column: str | None,
    ) -> None:
        try:
            options = ReadOptions(date_order=options.date_order, time_zone=options.time_zone)
            reading = read_capacities(source, rated_ah, options, column)
        except BatlightError as error:
            text = str(error).replace("--date-order", "--data.read.date_order")
            raise BatlightError(f"data.labels: {text}") from error
        self.name, self.notes, self._table = reading.path.name, reading.notes, reading.table
        self._by_cell: dict[str, pd.DataFrame] = {}

    def matches(self, cells: Sequence[str]) -> dict[str, str]:
        """Find the cell for each name in the table. Refuse a table that has none of the cells."""
        if CELL not in self._table:
            if len(cells) > 1:
                raise BatlightError(f"data.labels: {self.name} needs a column named cell.")
            self._table[CELL] = cells[0]
        names = list(self._table[CELL].unique())
        if not (matches := match_cells(names, cells)):
            raise BatlightError(
                f"data.labels: no cell in {self.name} matches a file. It names "
                f"{shortlist(names, 4)}, and the files hold {shortlist(cells, 4)}."
            )
        return matches

    def assign(self, cells: Sequence[str]) -> list[str]:
        """Share the rows among these cells, and give those that have labels."""
        matches = self.matches(cells)
        self._by_cell = dict(list(self._table.groupby(self._table[CELL].map(matches))))
        if strays := [name for name in self._table[CELL].unique() if name not in matches]:
            self.notes.append(f"These cells match no file: {shortlist(strays, 12)}.")
        if bare := shortlist([cell for cell in cells if cell not in self._by_cell], 12):
            self.notes.append(f"These cells have no label, and are left out: {bare}.")
        return [cell for cell in cells if cell in self._by_cell]

    def soh_by_cycle(self, cell: str, log: pd.DataFrame) -> pd.Series:
        """A label with a time gets the cycle of the log that is nearest to it."""
        rows = self._by_cell[cell]
        if CYCLE in rows:
            return rows[SOH].groupby(rows[CYCLE].round().astype(int)).median()
        clock = UNIX_TIME if UNIX_TIME in rows else TIME
        if clock not in log or log[clock].isna().all():
            raise BatlightError(f"{self.name} gives dates, and its log has none. Give cycles.")
        middles = log.groupby(CYCLE)[clock].median().dropna().sort_values()
        near = rows[clock].between(middles.min() - _MAX_OUTSIDE_S, middles.max() + _MAX_OUTSIDE_S)
        if not near.any():
            raise BatlightError(f"All its dates in {self.name} lie far outside of its log.")
        if not near.all():
            self.notes.append(f"Labels of {cell} that lie outside of its log: {(~near).sum()}.")
        nearest = np.interp(rows[clock][near], middles, np.arange(len(middles))).round().astype(int)
        return rows[SOH][near].groupby(middles.index[nearest].to_numpy()).median()


def with_cycles_between(measured: pd.Series, cycles: Iterable[int]) -> tuple[pd.Series, set[int]]:
    """Label a log's `cycles`, and tell which labels are interpolated between two measured ones."""
    logged = np.unique(list(cycles))
    labels = measured[measured.index.isin(logged)].to_dict()
    for cycle, value in measured[~measured.index.isin(logged)].items():
        nearest = int(logged[np.abs(logged - cycle).argmin()])
        if abs(nearest - cycle) <= _MAX_MOVE_CYCLES:
            labels.setdefault(nearest, value)
    inside = logged[(logged > measured.index.min()) & (logged < measured.index.max())]
    between = [int(cycle) for cycle in inside if cycle not in labels]
    measured = measured.sort_index()
    labels |= zip(between, np.interp(between, measured.index, measured), strict=True)
    return pd.Series(labels, dtype=float).sort_index(), set(between)
