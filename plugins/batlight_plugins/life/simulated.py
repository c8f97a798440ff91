"""The lives of simulated cells, for the demo and the tests."""

from typing import Any

from batlight.data import Split
from batlight_plugins.life.datamodule import Life, LifeDataModule
from batlight_plugins.life.history import History
from batlight_plugins.soh.simulated_cell import RATED_CAPACITY_AH, SimulatedCell, cell_names


class SimulatedLives(LifeDataModule):
    """The measured capacities of simulated cells. Every third training cell is stopped early.

    Args:
        cells: Their number. Every fifth is tested.
    """

    description = "simulated ageing cells"

    def __init__(self, *, cells: int = 60, **kwargs: Any) -> None:
        super().__init__(rated_capacity_ah=RATED_CAPACITY_AH, **kwargs)
        self.cells = cell_names(cells)

    def load_lives(self) -> dict[Split, dict[str, Life]]:
        def life(name: str) -> Life:
            history = History.of(SimulatedCell(name).measured_percent())
            stopped = name in self.cells["train"][2::3]
            return self.life_of(history.until(400) if stopped else history)

        return {split: {name: life(name) for name in names} for split, names in self.cells.items()}
