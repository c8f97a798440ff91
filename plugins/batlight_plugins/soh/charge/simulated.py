"""The charges of simulated cells, for the demo and the tests."""

from typing import Any

import numpy as np

from batlight.errors import require_positive
from batlight_plugins.soh.cells import Cell
from batlight_plugins.soh.charge.datamodule import ChargeDataModule
from batlight_plugins.soh.simulated_cell import RATED_CAPACITY_AH, SimulatedCell, cell_names


class SimulatedCharges(ChargeDataModule):
    """The charges of simulated cells. The label is the true capacity.

    Args:
        cells: Their number. Every fifth is tested.
        cycles: The logged cycles of each, evenly spaced over its life.
        validating_cells: Further cells, which choose the checkpoint and calibrate the intervals.
    """

    description = "simulated ageing cells"

    def __init__(
        self, *, cells: int = 40, cycles: int = 60, validating_cells: int = 0, **kwargs: Any
    ) -> None:
        require_positive(cycles=cycles)
        super().__init__(rated_capacity_ah=RATED_CAPACITY_AH, **kwargs)
        self.cells, self.cycles = cell_names(cells), cycles
        self.cells["val"] = [f"sim-{cells + n}" for n in range(1, validating_cells + 1)]

    def load_cell(self, name: str) -> Cell:
        cell = SimulatedCell(name)
        cycles = np.unique(np.linspace(1, len(cell.soh_percent), self.cycles, dtype=int))
        return Cell(table=cell.log(cycles), soh_percent=cell.soh_percent[cycles].to_dict())
