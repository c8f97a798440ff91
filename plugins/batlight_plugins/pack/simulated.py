"""Simulated cells in series, no two alike."""

from typing import Any

import numpy as np
import pandas as pd

from batlight.data import Pack
from batlight.errors import require_fraction
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.soc.data.simulated import SimulatedDrive
from batlight_plugins.soc.data.simulated_cell import discharge

_CHANNELS = {VOLTAGE: "cell{}_voltage_volt", SURFACE_TEMPERATURE: "cell{}_temperature_celsius"}


class SimulatedPack(SimulatedDrive):
    """A new pack for each recording, driven until a cell is empty. The label is the mean SOC.

    The pack's voltage is the cells' sum, and its temperature their mean. Each cell has the channels
    `cell1_voltage_volt` and `cell1_temperature_celsius`, and so on.

    Args:
        cells: How many are in series.
        capacity_spread: The largest share by which a cell's capacity differs from the rated one.
        resistance_spread: The same for its resistances.
    """

    description = "a simulated pack"

    def __init__(
        self,
        *,
        cells: int = 16,
        capacity_spread: float = 0.03,
        resistance_spread: float = 0.05,
        **kwargs: Any,
    ) -> None:
        require_fraction(capacity_spread=capacity_spread, resistance_spread=resistance_spread)
        super().__init__(pack=Pack(cells=cells, channels=list(_CHANNELS.values())), **kwargs)
        self.cells, self.spreads = cells, np.array([capacity_spread, resistance_spread])

    def simulate(
        self, current_a: np.ndarray, celsius: float, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, np.ndarray]:
        scales = 1 + self.spreads * rng.uniform(-1, 1, (self.cells, 2))
        cells = [discharge(current_a, celsius, rng, *scale) for scale in scales]
        tables, labels = zip(*cells, strict=True)
        rows = min(map(len, tables))
        signals = {name: np.stack([table[name][:rows] for table in tables]) for name in _CHANNELS}
        columns = {
            pattern.format(number): values
            for name, pattern in _CHANNELS.items()
            for number, values in enumerate(signals[name], 1)
        }
        pack = {
            TIME: tables[0][TIME][:rows],
            CURRENT: tables[0][CURRENT][:rows],
            VOLTAGE: signals[VOLTAGE].sum(0),
            SURFACE_TEMPERATURE: signals[SURFACE_TEMPERATURE].mean(0),
        }
        return pd.DataFrame(pack | columns), np.mean([soc[:rows] for soc in labels], 0)
