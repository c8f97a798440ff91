"""The SOH of each cycle in a folder of cycler files."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from batlight.data import Split, find_cycles
from batlight.errors import BatlightError, errors_about, require_positive
from batlight.io import CURRENT, CYCLE, ArrayStore, join_tables
from batlight_plugins.common.capacity_counting import count_capacities, label_percent, outliers
from batlight_plugins.common.own_files.base import OwnFiles
from batlight_plugins.common.own_files.catalogue import Cells
from batlight_plugins.soh.capacity_table import RatedCapacities
from batlight_plugins.soh.cells import Cell
from batlight_plugins.soh.label_table import LabelTable, with_cycles_between

_DENSE_CYCLES = 10  # between check-ups further apart, an outlier cannot be told from a knee
_PLAUSIBLE_PERCENT = (15.0, 150.0)  # of the best cycle


class SohLabelledFiles(OwnFiles):
    """Each cell's files, joined. A cycle's label is the charge of its discharge, or is given.

    Args:
        labels: A table with the columns `cell`, `cycle_count` or a date, and `capacity_ampere_hour`
            or `soh_percent`. Cycles between two of its rows train, but are not scored.
        rated_capacities_ah: By a pattern of their names, such as `B*`, the rated capacity of cells
            that differ from `rated_capacity_ah`.
        cutoff_volt: Count each discharge down to this voltage, and leave out those that end above
            it. By default each counts in full, unless it ends well before the cell's deepest.
        outlier_points: Leave out a cycle whose SOH is further than this from those around it.
        min_soh_percent: Leave out cycles with less.
    """

    interpolates = False  # whether cycles between two counted labels train too

    def __init__(
        self,
        *,
        labels: str | None = None,
        rated_capacities_ah: dict[str, float] | None = None,
        cutoff_volt: float | None = None,
        outlier_points: float = 5.0,
        min_soh_percent: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_positive(outlier_points=outlier_points)
        require_positive(cutoff_volt=1 if cutoff_volt is None else cutoff_volt)
        if self.splitter.by not in ("cell", "time"):
            raise BatlightError("For SOH, data.split_by must be cell or time.")
        self.labels = labels
        self.rated_ah = RatedCapacities(self.spec.rated_capacity_ah, rated_capacities_ah)
        self._label_table: LabelTable | None = None
        self.label_cutoff_volt = None if self.label_column or labels else cutoff_volt
        self.cutoff_volt, self.outlier_points = cutoff_volt, outlier_points
        self.min_soh_percent = min_soh_percent
        self._labelled: dict[str, Cell] = {}

    def read_cells(self) -> Cells:
        if not self.labels:
            return super().read_cells()
        path = self.file(self.labels)
        options = self.catalogue.options
        self._label_table = LabelTable(path, self.rated_ah, options, self.label_column)
        self.catalogue.skipped = {path.resolve()}
        cells = super().read_cells()
        self.catalogue.notes[path.name] = self._label_table.notes
        return {name: cells[name] for name in self._label_table.assign(list(cells))}

    def check_cells(self, names: Sequence[str]) -> None:
        super().check_cells(names)
        if self._label_table:
            self._label_table.matches(names)

    def choose_cells(self) -> dict[Split, Sequence[str]]:
        files = self.read_cells()
        chosen, store = self.choose(files), ArrayStore()
        for name in (name for names in chosen.values() for name in names):
            with errors_about(f"Cell {name}"):
                cell = self._label(name, join_tables(files.pop(name)))
            self._labelled[name] = replace(cell, table=store.keep_table(cell.table))
        if self.splitter.by == "cell":
            return chosen
        early = [self._split_off_early_life(name) for name in chosen["train"]]
        return {"train": early, "val": [], "test": chosen["train"]}

    def load_cell(self, name: str) -> Cell:
        return self._labelled.pop(name)

    def _split_off_early_life(self, name: str) -> str:
        cell, early = self._labelled[name], f"{name} (early)"
        labels = list(cell.soh_percent.items())
        measured = [n for n, (cycle, _) in enumerate(labels) if cycle not in cell.interpolated]
        if len(measured) < 3:
            raise BatlightError(
                f"Cell {name} has {len(measured)} usable cycles: too few to split by time."
            )
        # Training ends with a measured label, or those after it would hold a tested one.
        first = measured[self.splitter.first_tested(len(measured)) - 1] + 1
        self._labelled[early] = replace(cell, soh_percent=dict(labels[:first]))
        self._labelled[name] = Cell(
            table=cell.table, soh_percent=dict(labels[first:]), interpolated=cell.interpolated
        )
        return early

    def _label(self, name: str, table: pd.DataFrame) -> Cell:
        rated_ah = self.rated_ah(name)
        self.look_for_gaps(table, rated_ah)
        table = table.assign(**{CYCLE: self.cycles_of(table, rated_ah)})
        if self._label_table:
            labels, reasons = self._label_table.soh_by_cycle(name, table), dict[int, str]()
        else:
            labels, reasons = self._from_log(table, rated_ah)
        low = labels.index[(labels < self.min_soh_percent) | (labels <= 0)]
        reasons |= dict.fromkeys(low, f"SOH under {self.min_soh_percent:g} %")
        if not self._label_table or labels.index.diff().to_series().median() <= _DENSE_CYCLES:
            reasons |= dict.fromkeys(labels.index[outliers(labels, self.outlier_points)], "outlier")
        labels, between = labels[~labels.index.isin(reasons)], set[int]()
        if len(labels) and (self.interpolates or self._label_table):
            labels, between = with_cycles_between(labels, table[CYCLE].unique())
            reasons = {c: why for c, why in reasons.items() if why == "outlier" or c not in between}
        if rated_ah != self.spec.rated_capacity_ah:  # the same C-rates
            table[CURRENT] = table[CURRENT] * self.spec.rated_capacity_ah / rated_ah
        return Cell(
            table=table,
            soh_percent=labels.to_dict(),
            interpolated=between,
            dropped=dict(Counter(reasons.values())),
            dropped_cycles={int(cycle): reasons[cycle] for cycle in sorted(reasons)},
        )

    def cycles_of(self, table: pd.DataFrame, rated_ah: float) -> np.ndarray:
        return find_cycles(table, rated_ah)

    def _from_log(self, table: pd.DataFrame, rated_ah: float) -> tuple[pd.Series, dict[int, str]]:
        capacities_ah, reasons = count_capacities(table, rated_ah, self.cutoff_volt)
        labels = 100 * capacities_ah / rated_ah
        if self.label_column:
            percent = label_percent(table, self.label_column, self.label_unit, rated_ah)
            cycles = percent.groupby(table[CYCLE], sort=False)
            # A capacity that runs through the cycle is a counter, and needs a whole discharge.
            if self.label_unit in ("Ah", "mAh") and (cycles.nunique() > 2).any():
                labels = cycles.max() - cycles.min()
            else:
                labels, reasons = cycles.last(), {}
            reasons = dict.fromkeys(labels.index[~(labels > 0)], "no label") | reasons
            labels = labels[~labels.index.isin(reasons)]
        if labels.empty:
            raise BatlightError(
                f"No cycle gives a label: {dict(Counter(reasons.values()))}. Check "
                "data.rated_capacity_ah and data.cutoff_volt, and what `batlight inspect` shows. "
                "Or give a table of capacities with data.labels."
            )
        low, high = _PLAUSIBLE_PERCENT
        if not low < (best := labels.quantile(0.9)) < high:
            suspect = "data.label_unit" if self.label_column else "the unit of the current"
            raise BatlightError(
                f"Its SOH would be {best:.3g} % at best. Check data.rated_capacity_ah, "
                f"{rated_ah:g}, and {suspect}."
            )
        return labels, reasons
