"""Days in the life of a simulated pack: what its BMS logs, and the truth of each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from batlight.cell import CellModel
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE, cell_voltage

PERIOD_S = 10.0

_DAY_S = 86400
_REST_ROWS = 12  # before and after each trip
_CHARGE_C_RATE = 0.3
_NOISE_VOLT, _NOISE_C_RATE, _OFFSET_C_RATE = 0.001, 0.003, 0.003


@dataclass(frozen=True, kw_only=True)
class Unit:
    """One cell of the pack, against the cell model."""

    size: float = 1.0  # a factor on the capacity
    points: float = 0.0  # that add to its first SOC
    joint_ohm: float = 0.0
    leak_percent_per_day: float = 0.0
    kelvin: float = 0.0  # by which it is warmer than the sensor, while the pack is in use


class Simulated(NamedTuple):
    log: pd.DataFrame
    socs: np.ndarray  # (rows, cells)
    capacities_ah: np.ndarray


def healthy_units(count: int, rng: np.random.Generator, gradient_kelvin: float = 3.0) -> list[Unit]:
    """The middle of the pack is the warmest."""
    warmth = gradient_kelvin * np.sin(np.linspace(0, np.pi, count))
    return [
        Unit(
            size=rng.normal(1, 0.012),
            points=rng.normal(0, 0.7),
            leak_percent_per_day=rng.uniform(0.02, 0.04),
            kelvin=kelvin,
        )
        for kelvin in warmth
    ]


def simulate_pack(
    cell: CellModel, units: Sequence[Unit], days: int, rng: np.random.Generator, celsius: float = 22
) -> Simulated:
    """Two trips a day, and a charge at night if it is under half. The BMS sleeps in between."""
    time_s, c_rate = _use(days, rng)
    rated_ah, step_s = cell.rated_capacity_ah, np.diff(time_s, prepend=0)
    counted = (c_rate * PERIOD_S / 36).cumsum()
    socs, volts = [], {}
    for number, unit in enumerate(units, 1):
        leaked = unit.leak_percent_per_day * time_s / _DAY_S
        socs.append(80 + unit.points + counted / unit.size - leaked)
        volt = cell.voltage(socs[-1], c_rate * rated_ah / unit.size, celsius + unit.kelvin, step_s)
        volt += unit.joint_ohm * c_rate * rated_ah + rng.uniform(-_NOISE_VOLT, _NOISE_VOLT)
        volts[cell_voltage(number)] = rng.normal(volt, _NOISE_VOLT).round(3)
    ampere = rated_ah * rng.normal(c_rate + _OFFSET_C_RATE, _NOISE_C_RATE)
    pack = {TIME: time_s, VOLTAGE: np.sum([*volts.values()], 0).round(2), CURRENT: ampere.round(3)}
    log = pd.DataFrame(pack | {SURFACE_TEMPERATURE: celsius} | volts)
    return Simulated(log, np.stack(socs, 1), rated_ah * np.array([unit.size for unit in units]))


def _use(days: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the C-rate up to each. The SOC starts at 80 %."""
    times, loads, soc, rest = [], [], 80.0, np.zeros(_REST_ROWS)
    for start_h in (24 * day + hour for day in range(days) for hour in (0, 9, 14)):
        if start_h % 24 < 14:
            load = rng.normal(-0.5, 0.5, 400).repeat(rng.integers(1, 5, 400))
            load = load[: np.argmax(load.cumsum() * PERIOD_S / 36 < -rng.uniform(10, 17))]
        elif soc < 50:
            rows = (rng.uniform(80, 92) - soc) / (_CHARGE_C_RATE * PERIOD_S / 36)
            load = np.full(int(rows), _CHARGE_C_RATE)
        else:
            continue
        soc += load.sum() * PERIOD_S / 36
        loads.append(np.r_[rest, load, rest])
        times.append(3600 * start_h + PERIOD_S * np.arange(len(loads[-1])))
    return np.concatenate(times), np.concatenate(loads)
