"""Estimates from a cell table."""

import copy
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from batlight import compat
from batlight.cell import CellModel
from batlight.data import Battery, Estimates
from batlight.data.battery import HORIZON_S
from batlight.errors import BatlightError
from batlight.inference.estimation import estimation_of, no_cells
from batlight.inference.stream import Stream
from batlight.nn import Cells, Model
from batlight.nn.extended import extended
from batlight.runs.checkpoint import Checkpoint


class Estimator:
    """A trained network with the sampler and the target that it was trained with."""

    def __init__(self, network: Model) -> None:
        self.network, self.sampler, self.target = network, network.spec.sampler, network.spec.target

    @property
    def cell(self) -> CellModel | None:
        """A copy of the cell model, which predicts the voltage. None if the model has none."""
        return copy.deepcopy(self.network.cell)

    @compat.with_initial_alias
    def estimate(
        self,
        table: pd.DataFrame,
        *,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        reference_column: str | None = None,
        series: int = 1,
        voltage_limits: tuple[float, float] | None = None,
        horizon_s: float = HORIZON_S,
        max_current_ampere: float | None = None,
    ) -> pd.DataFrame:
        """Estimate from one cell's BDF table, with bounds if the model has intervals.

        The column `trusted` says whether to trust each estimate. Warnings give the cause where it
        is false, and name what was left out. If the table has the voltages of a pack's cells, the
        estimates are what the pack can use.

        Args:
            table: As `batlight.read` gives it.
            initial: A guess at the value in the first row, if the target takes one.
            rated_capacity_ah: The cell's, if it is not the model's. The current is scaled to the
                same C-rate.
            reference_column: The reference that a fusion takes as feedback.
            series: The number of cells in series whose sum the voltage is.
            voltage_limits: The lowest and the highest voltage of one cell. They add the limits of
                current and power, the energy and the times that are left, and a value to display.
            horizon_s: For how long those currents can flow.
            max_current_ampere: No such limit is higher than this.
        """
        battery = Battery(rated_capacity_ah, series, voltage_limits, horizon_s, max_current_ampere)
        rows, notes, _ = self._run(table, battery, initial, reference_column)[0]
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return rows

    @compat.with_initial_alias
    def check(
        self,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        reference_column: str | None = None,
        series: int = 1,
        voltage_limits: tuple[float, float] | None = None,
        horizon_s: float = HORIZON_S,
        max_current_ampere: float | None = None,
    ) -> None:
        """Refuse options that `estimate` would refuse for any table."""
        battery = Battery(rated_capacity_ah, series, voltage_limits, horizon_s, max_current_ampere)
        self._check(battery, initial, reference_column)

    @compat.with_initial_alias
    def stream(
        self,
        *,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        series: int = 1,
        voltage_limits: tuple[float, float] | None = None,
        horizon_s: float = HORIZON_S,
        max_current_ampere: float | None = None,
    ) -> Stream:
        """A new stream for one cell or pack. The arguments are those of `estimate`."""
        battery = Battery(rated_capacity_ah, series, voltage_limits, horizon_s, max_current_ampere)
        self._check(battery, None, None)
        return Stream(self.network, initial, battery)

    @compat.with_initial_alias
    def estimate_with_notes(
        self,
        table: pd.DataFrame,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        reference_column: str | None = None,
        series: int = 1,
        voltage_limits: tuple[float, float] | None = None,
        horizon_s: float = HORIZON_S,
        max_current_ampere: float | None = None,
    ) -> tuple[pd.DataFrame, list[str]]:
        """Like `estimate`, but it returns its notes and does not warn."""
        battery = Battery(rated_capacity_ah, series, voltage_limits, horizon_s, max_current_ampere)
        return self._run(table, battery, initial, reference_column)[0][:2]

    @compat.with_initial_alias
    def estimates(
        self,
        table: pd.DataFrame,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        reference_column: str | None = None,
        series: int = 1,
        voltage_limits: tuple[float, float] | None = None,
        horizon_s: float = HORIZON_S,
        max_current_ampere: float | None = None,
    ) -> Estimates:
        """The `table` and the `notes` of `estimate`, and the `curves` if the model gives any."""
        battery = Battery(rated_capacity_ah, series, voltage_limits, horizon_s, max_current_ampere)
        return self._run(table, battery, initial, reference_column)[0]

    def estimate_cells(
        self,
        table: pd.DataFrame,
        *,
        initial: float | None = None,
        rated_capacity_ah: float | None = None,
        series: int = 1,
    ) -> pd.DataFrame:
        """A row for each cell of a pack, at the end of its log: its state, and its `finding`.

        The arguments and the warnings are those of `estimate`.
        """
        battery = Battery(rated_capacity_ah=rated_capacity_ah, series=series)
        estimates, cells = self._run(table, battery, initial, None)
        if cells is None:
            raise no_cells(self.network)
        for note in estimates.notes:
            warnings.warn(note, stacklevel=2)
        return cells.table

    def _check(self, battery: Battery, initial: float | None, reference_column: str | None) -> None:
        if reference_column is not None and not self.network.feedback_steps:
            raise BatlightError("This model takes no feedback, and so no reference.")
        self.sampler.check_size(battery.rated_capacity_ah, battery.series)
        self.target.checked_initial(initial)
        extended(self.network, battery)

    def _run(
        self,
        table: pd.DataFrame,
        battery: Battery,
        initial: float | None = None,
        reference_column: str | None = None,
    ) -> tuple[Estimates, Cells | None]:
        self._check(battery, initial, reference_column)
        estimation = estimation_of(self.network, battery, table, initial, reference_column)
        result, notes = estimation.add(table), estimation.notes()
        assert result is not None
        return result._replace(notes=notes), estimation.cells()


def split_keywords(given: Mapping[str, Any]) -> tuple[Battery, float | None, str | None]:
    """The keywords of `Estimator.estimate` as the battery, `initial` and `reference_column`."""
    own = dict(given)
    initial, reference_column = own.pop("initial", None), own.pop("reference_column", None)
    return Battery(**own), initial, reference_column


def load(model: str | Path, *, allow: Iterable[type] = ()) -> Estimator:
    """Open a run folder, a checkpoint or a packaged model. `allow` lists classes beyond plugins."""
    return Estimator(Checkpoint.read(model).build_network(allow))
