"""Simulated cells that are charged, rested and discharged until well past a knee.

They serve the demo, the examples and the tests. Errors on them say nothing of real cells.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.data import Split, evenly_spaced
from batlight.errors import BatlightError
from batlight.io import CURRENT, CYCLE, SURFACE_TEMPERATURE, TIME, VOLTAGE

RATED_CAPACITY_AH = 2.0

_FULL_VOLT = 4.2  # of the constant-voltage phase
_TAPER_C_RATE = 0.05  # ends that phase
_REST_S = 1800.0  # after each charge
_LAST_PERCENT = 62.0  # the SOH at which a record ends
_MAX_CYCLES = 3000  # more than any cell lives


class SimulatedCell:
    """Its properties follow from its name. A cell that fades fast at first has an early knee."""

    def __init__(self, name: str) -> None:
        self._seed = list(name.encode())
        rng = np.random.default_rng(self._seed)
        first, self.ohm, self.celsius, stress = rng.uniform((98, 0.04, 15, -1), (102, 0.05, 35, 1))
        knee = 500 * np.exp(-0.5 * stress + rng.normal(0, 0.06))
        cycles = np.arange(1, _MAX_CYCLES)
        fade = 9 * (cycles / 500) ** 0.6 * np.exp(0.4 * stress)
        fade = fade + 3 * np.logaddexp(0, (cycles - knee) / (0.08 * knee))
        lived = first - fade > _LAST_PERCENT
        self.soh_percent = pd.Series(first - fade, cycles)[lived]  # the truth, by cycle

    def measured_percent(self) -> pd.Series:
        """Give the SOH as a cycler measures it: with noise, and with recoveries after rests."""
        rng, count = np.random.default_rng([1, *self._seed]), len(self.soh_percent)
        rests = (rng.random(count) < 0.02) * rng.uniform(0.5, 1.5, count)
        recovery = np.convolve(rests, 0.7 ** np.arange(15))[:count]
        return self.soh_percent + recovery + rng.normal(0, 0.1, count)

    def log(self, cycles: Iterable[int], period_s: float = 30.0) -> pd.DataFrame:
        """Each cycle is a CC-CV charge from empty at its own rate, a rest and a 1C discharge."""
        tables = []
        for cycle in cycles:
            rng = np.random.default_rng([2, cycle, *self._seed])
            health = self.soh_percent[cycle] / 100
            volt, ampere = self._cycle(health, rng.uniform(0.4, 0.8), period_s)
            time_s = 86400.0 * cycle + period_s * np.arange(len(volt))
            columns = {TIME: time_s, VOLTAGE: rng.normal(volt, 0.0005), CURRENT: ampere}
            tables.append(pd.DataFrame(columns | {SURFACE_TEMPERATURE: self.celsius, CYCLE: cycle}))
        return pd.concat(tables, ignore_index=True)

    def _cycle(
        self, health: float, c_rate: float, period_s: float
    ) -> tuple[np.ndarray, np.ndarray]:
        ohm = self.ohm * (1 + 2 * (1 - health)) * np.exp((25 - self.celsius) / 40)
        soc, capacity_as = np.linspace(0, 1, 600), 3600 * health * RATED_CAPACITY_AH
        ocv = _open_circuit_volt(soc, health)
        c_rates = np.array([_TAPER_C_RATE, c_rate])
        current = ((_FULL_VOLT - ocv) / ohm).clip(*RATED_CAPACITY_AH * c_rates)
        reached_s = np.cumsum(capacity_as * soc[1] / current)
        charging = np.interp(np.arange(reached_s[0], reached_s[-1], period_s), reached_s, soc)
        ampere = np.interp(charging, soc, current)
        charge = np.minimum(np.interp(charging, soc, ocv) + ohm * ampere, _FULL_VOLT)
        resting_s = np.arange(period_s, _REST_S + period_s, period_s)
        rest = ocv[-1] - 0.06 * (1.1 - health) * -np.expm1(-np.sqrt(resting_s / 600))
        emptying = np.arange(1, 0, -RATED_CAPACITY_AH * period_s / capacity_as)[1:]
        discharge = np.interp(emptying, soc, ocv) - ohm * RATED_CAPACITY_AH
        volt = np.hstack([ocv[0], charge, rest, discharge, ocv[0]])
        return volt, np.hstack([0, ampere, 0 * rest, 0 * discharge - RATED_CAPACITY_AH, 0])


def _open_circuit_volt(soc: np.ndarray, health: float) -> np.ndarray:
    """As lithium is lost, the steps of the anode move and fade."""
    steps = sum(np.sin(np.pi * soc) * np.tanh((soc - at / health) / 0.05) for at in (0.2, 0.5))
    return 3.45 + 0.45 * soc + 0.295 * soc**3 - 0.4 * np.exp(-15 * soc) + 0.02 * health * steps


def cell_names(count: int) -> dict[Split, Sequence[str]]:
    """Name the cells of each split. Every fifth is tested."""
    if count < 2:
        raise BatlightError(f"data.cells must be at least 2, not {count}.")
    names, tested = np.array([f"sim-{n}" for n in range(1, count + 1)]), evenly_spaced(count, 0.2)
    return {"train": names[~tested].tolist(), "val": [], "test": names[tested].tolist()}


def ageing_log(name: str, count: int, period_s: float = 60.0) -> pd.DataFrame:
    """Log `count` cycles, evenly spread over the cell's life."""
    cell = SimulatedCell(name)
    return cell.log(np.linspace(1, len(cell.soh_percent), count, dtype=int), period_s)


def write_logs(folder: Path) -> list[str]:
    (folder / "cells").mkdir()
    for name in (f"cell{number}" for number in range(1, 11)):
        ageing_log(name, 25).round(4).to_csv(folder / f"cells/{name}.csv", index=False)
    ageing_log("new", 60).round(4).to_csv(folder / "new_cell.csv", index=False)
    data = f"--data.files cells --data.rated_capacity_ah {RATED_CAPACITY_AH:g}"
    return [
        f"batlight fit --config my_cells_soh_charge {data} --run_dir runs/charge",
        "batlight estimate runs/charge new_cell.csv -o soh.csv --report soh.html",
        f"batlight fit --config my_cells_soh {data} --run_dir runs/discharge",
    ]
