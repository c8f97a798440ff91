"""A cell with two RC pairs, Arrhenius resistances, and self-heating."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.common.formula_cell import FormulaCell

RATED_CAPACITY_AH = 3.0
CUTOFF_VOLT = 2.8

_OHMS = np.array([0.020, 0.008, 0.012])  # in series, and of each RC pair, at 25 °C
_TIME_CONSTANTS_S = (15.0, 250.0)
_ACTIVATION_KELVIN = 2200.0
_KELVIN_PER_WATT = 8.0
_THERMAL_S = 400.0
_NOISE = {VOLTAGE: 0.001, CURRENT: 0.005, SURFACE_TEMPERATURE: 0.05}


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
