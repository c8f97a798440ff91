"""Drives of a cell with two RC pairs, Arrhenius resistances, and self-heating."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from batlight.data import check_disjoint
from batlight.errors import BatlightError
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.common.formula_cell import FormulaCell
from batlight_plugins.soc.data.datamodule import WindowDataModule
from batlight_plugins.soc.data.drive_profiles import battery_watt, speeds
from batlight_plugins.soc.data.stretches import Recording, Role

RATED_CAPACITY_AH = 3.0
CUTOFF_VOLT = 2.8

_OHMS = np.array([0.020, 0.008, 0.012])  # in series, and of each RC pair, at 25 °C
_TIME_CONSTANTS_S = (15.0, 250.0)
_ACTIVATION_KELVIN = 2200.0
_KELVIN_PER_WATT = 8.0
_THERMAL_S = 400.0
_NOISE = {VOLTAGE: 0.001, CURRENT: 0.005, SURFACE_TEMPERATURE: 0.05}
_WATT_PER_AMPERE = 4500.0  # 1,250 cells of 3.6 V
_MAX_S = 5 * 3600


class SimulatedDrive(WindowDataModule):
    """A simulated 3 Ah cell that drives laps of a profile, from full until it is empty.

    A profile is `urban`, `rural`, `highway` or `aggressive`, which are made up anew for each
    recording, or the name of a speed table, such as `udds`. `urban+udds` alternates between two.

    Args:
        root: The folder of speed tables. By default `$BATLIGHT_DATA/drive_cycles`.
        temperatures: Ambient temperatures in °C.
        train_profiles: Profiles to train on.
        val_profiles: Profiles that choose the checkpoint.
        test_profiles: Profiles that are only scored.
        unseen_profiles: Profiles that only the stress suite scores.
        score_period_s: How often the estimate is scored. It must divide `period_s`.
    """

    description = "a simulated cell"

    def __init__(
        self,
        *,
        root: str | Path | None = None,
        temperatures: Sequence[float] = (-10, 10, 25, 45),
        train_profiles: Sequence[str] = (
            "urban+highway",
            "highway+urban",
            "aggressive+urban",
            "urban+urban+aggressive",
            "highway+aggressive",
        ),
        val_profiles: Sequence[str] = ("urban+aggressive+highway",),
        test_profiles: Sequence[str] = ("urban", "aggressive"),
        unseen_profiles: Sequence[str] = ("rural",),
        score_period_s: float | None = 1.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            rated_capacity_ah=RATED_CAPACITY_AH, score_period_s=score_period_s, **kwargs
        )
        if len(set(temperatures)) < len(temperatures) or not all(
            -30 <= celsius <= 80 for celsius in temperatures
        ):
            raise BatlightError("data.temperatures must differ, and lie from -30 to 80 degC.")
        self.root, self.temperatures = root, temperatures
        self.profiles: dict[Role, Sequence[str]] = {
            "train": train_profiles,
            "val": val_profiles,
            "test": test_profiles,
            "unseen": unseen_profiles,
        }
        check_disjoint(self.profiles, "profile")

    def simulate(
        self, current_a: np.ndarray, celsius: float, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, np.ndarray]:
        return discharge(current_a, celsius, rng)

    def load_recordings(self) -> Iterator[Recording]:
        for celsius in self.temperatures:
            for role, profiles in self.profiles.items():
                for profile in profiles:
                    name = f"{celsius:g}degC/{profile}"
                    rng = np.random.default_rng(list(name.encode()))
                    laps = np.concatenate([speeds(p, rng, self.root) for p in profile.split("+")])
                    current_a = -battery_watt(np.resize(laps, _MAX_S)) / _WATT_PER_AMPERE
                    table, soc_percent = self.simulate(current_a, celsius, rng)
                    yield Recording(
                        name=name,
                        role=role,
                        table=table,
                        soc_percent=soc_percent,
                        group=f"{celsius:g} degC",
                    )


def discharge(
    current_a: np.ndarray,
    ambient_celsius: float,
    rng: np.random.Generator,
    capacity_scale: float = 1.0,
    resistance_scale: float = 1.0,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The measurements and true SOC of a full cell, a row per second, until it is empty."""
    charge_ah = (current_a.cumsum() - current_a / 2 - current_a[0] / 2) / 3600
    soc = 1 + charge_ah / (capacity_scale * RATED_CAPACITY_AH)
    ohms = resistance_scale * _OHMS
    heat_watt = current_a**2 * ohms.sum() * _arrhenius(np.float64(ambient_celsius))
    celsius = ambient_celsius + _KELVIN_PER_WATT * _lag(heat_watt, _THERMAL_S)
    cell = FormulaCell(RATED_CAPACITY_AH, ohms, _TIME_CONSTANTS_S, factor=_resistance_factor)
    voltage = cell.voltage(100 * soc.clip(0, None), current_a, celsius, 1.0)
    empty = (_lag(voltage - CUTOFF_VOLT, 10.0) < 0) | (soc < 0.02)
    rows = np.append(empty, True).argmax()
    signals = {VOLTAGE: voltage, CURRENT: current_a, SURFACE_TEMPERATURE: celsius}
    table = pd.DataFrame({name: rng.normal(x[:rows], _NOISE[name]) for name, x in signals.items()})
    return table.assign(**{TIME: np.arange(float(rows))}), 100 * soc[:rows]


def _lag(values: np.ndarray, time_constant_s: float) -> np.ndarray:
    decay = np.exp(-1 / time_constant_s)
    return lfilter([1 - decay], [1, -decay], values)


def _resistance_factor(soc_percent: np.ndarray, celsius: np.ndarray) -> np.ndarray:
    return _arrhenius(celsius) * (1 + np.exp(-0.08 * soc_percent))


def _arrhenius(celsius: np.ndarray | np.float64) -> np.ndarray:
    return np.exp(_ACTIVATION_KELVIN * (1 / (celsius + 273.15) - 1 / 298.15))
