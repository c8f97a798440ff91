"""Simulated ageing cells, for the demo and for tests. Errors on them say nothing of real cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from batlight.errors import require_positive
from batlight.io import CURRENT, CYCLE, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.common.formula_cell import FormulaCell
from batlight_plugins.soh.cells import Cell
from batlight_plugins.soh.discharge.datamodule import CycleDataModule

RATED_CAPACITY_AH = 2.0
CUTOFF_VOLT = 3.0
PERIOD_S = 15.0


class SimulatedAgeing(CycleDataModule):
    """Cells that fade, grow in resistance and recover at rest, discharged at varying loads.

    The label is the true capacity. A loaded cell reaches its cut-off before it is empty, the sooner
    the older and colder it is, so Coulomb counting reads low.

    Args:
        train_cells: Any names; a cell's properties follow from its name.
        val_cells: Cells that choose the checkpoint. Without any, `val_fraction` applies.
        test_cells: Cells that are only scored.
        cycles: Discharges over each cell's life.
    """

    description = "simulated ageing cells"

    def __init__(
        self,
        *,
        train_cells: Sequence[str] | None = None,
        val_cells: Sequence[str] = (),
        test_cells: Sequence[str] = ("sim-a", "sim-b", "sim-c"),
        cycles: int = 40,
        **kwargs: Any,
    ) -> None:
        require_positive(cycles=cycles)
        self.cycles = cycles
        if train_cells is None:
            names = (f"sim-{number}" for number in range(1, 25))
            train_cells = [name for name in names if name not in val_cells]
        super().__init__(
            train_cells=train_cells,
            val_cells=val_cells,
            test_cells=test_cells,
            rated_capacity_ah=RATED_CAPACITY_AH,
            **kwargs,
        )

    def load_cell(self, name: str) -> Cell:
        rng = np.random.default_rng(list(name.encode()))
        initial, fade, knee, fresh_ohm, ambient_celsius = rng.uniform(
            (0.97, 0.15, 0.12, 0.05, 10), (1.03, 0.25, 0.22, 0.08, 35)
        )
        curves, soh_percent, start_s, recovered = [], {}, 0.0, 0.0
        for cycle, age in enumerate(np.linspace(0, 1, self.cycles)):
            long_rest = rng.random() < 0.06
            recovered = 0.6 * recovered + long_rest * rng.uniform(0.01, 0.03)
            health = initial - fade * age**0.7 - knee * age**3 + recovered
            ohm = fresh_ohm * (1 + 2 * (initial - health)) * np.exp((25 - ambient_celsius) / 40)
            curve = _discharge(rng, health * RATED_CAPACITY_AH, ohm, ambient_celsius)
            start_s += 3600 * (48 if long_rest else rng.uniform(4, 6))
            curves.append(curve | {TIME: curve[TIME] + start_s})
            soh_percent[cycle] = 100 * health
        columns = {key: np.concatenate([curve[key] for curve in curves]) for key in curves[0]}
        columns[CYCLE] = np.repeat(range(self.cycles), [len(curve[TIME]) for curve in curves])
        return Cell(table=pd.DataFrame(columns), soh_percent=soh_percent)


def _discharge(
    rng: np.random.Generator, capacity_ah: float, ohm: float, ambient_celsius: float
) -> dict[str, np.ndarray]:
    """Two samples of rest, then a constant load on a resistor and an RC pair, with noise."""
    load_a = rng.uniform(1.0, 2.5)
    time_s = np.arange(0, 3600 * capacity_ah / load_a + 3 * PERIOD_S, PERIOD_S)
    loaded_s = np.maximum(time_s - 1.5 * PERIOD_S, 0)
    cell = FormulaCell(capacity_ah, ohms=(ohm, ohm / 2), time_constants_s=[120.0])
    current = -load_a * (loaded_s > 0)
    soc = 1 - load_a * loaded_s / 3600 / capacity_ah
    celsius = ambient_celsius - 15 * load_a**2 * ohm * np.expm1(-loaded_s / 600)
    voltage = cell.voltage(100 * soc, current, celsius, np.diff(loaded_s, prepend=0))
    end = np.argmax(voltage < CUTOFF_VOLT) + 1
    return {
        VOLTAGE: rng.normal(voltage, 0.002)[:end],
        CURRENT: rng.normal(current, 0.002)[:end],
        SURFACE_TEMPERATURE: rng.normal(celsius, 0.1)[:end],
        TIME: time_s[:end],
    }
