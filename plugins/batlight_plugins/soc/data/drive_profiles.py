"""Speed against time, made up or from a table, and the power that a car needs to follow it."""

from pathlib import Path

import numpy as np
import pandas as pd

from batlight.errors import BatlightError, suggest
from batlight.io import PublicDataset
from batlight_plugins.common.archives import blaming, walk

SPEED_TABLES = PublicDataset("drive_cycles")
# Top speed in m/s, acceleration in m/s², the longest cruise in s, and the chance to stop next.
MADE_UP = {
    "urban": (15.0, 1.2, 40.0, 0.5),
    "rural": (24.0, 1.0, 90.0, 0.2),
    "highway": (33.0, 0.7, 200.0, 0.03),
    "aggressive": (35.0, 2.5, 30.0, 0.25),
}
_MADE_UP_S = 1800

_MASS_KG = 1600.0
_DRAG_N_PER_MPS2 = 0.4
_ROLLING_N = 150.0
_EFFICIENCY = 0.88
_RECOVERED_SHARE = 0.6  # of the braking power
_AUXILIARY_WATT = 400.0


def speeds(name: str, rng: np.random.Generator, root: str | Path | None) -> np.ndarray:
    """One lap in m/s, a value per second."""
    if name in MADE_UP:
        return _made_up(rng, *MADE_UP[name])
    try:
        folder = SPEED_TABLES.locate(root)
    except BatlightError as error:
        raise BatlightError(f"{name!r} is none of {', '.join(MADE_UP)}. {error}") from error
    tables = {file.name[:-4]: file for file in walk(folder) if file.name.lower().endswith(".csv")}
    if name not in tables:
        raise BatlightError(f"There is no profile {name!r}. {suggest(name, [*MADE_UP, *tables])}")
    with blaming(tables[name]), tables[name].open("rb") as file:
        table = pd.read_csv(file, encoding="utf-8-sig")
        time_s, speed = (np.asarray_chkfinite(table[c], float) for c in ("cycSecs", "cycMps"))
        return np.interp(np.arange(time_s[0], time_s[-1] + 1), time_s, speed)


def _made_up(
    rng: np.random.Generator, top: float, acceleration: float, cruise_s: float, stop_chance: float
) -> np.ndarray:
    corners_s, corners = [0.0, 10.0], [0.0, 0.0]
    while corners_s[-1] < _MADE_UP_S or corners[-1]:
        stops = rng.random() < stop_chance or corners_s[-1] >= _MADE_UP_S
        speed = 0.0 if stops else top * rng.uniform(0.5, 1)
        reached_s = corners_s[-1] + abs(speed - corners[-1]) / (acceleration * rng.uniform(0.5, 1))
        corners_s += [reached_s, reached_s + rng.uniform(5, 30 if stops else cruise_s)]
        corners += [speed, speed]
    return np.interp(np.arange(corners_s[-1]), corners_s, corners)


def battery_watt(speed: np.ndarray) -> np.ndarray:
    """What the car draws each second; negative while it brakes."""
    force = _MASS_KG * np.gradient(speed) + _DRAG_N_PER_MPS2 * speed**2 + _ROLLING_N
    wheels = force * speed
    return np.where(wheels > 0, wheels / _EFFICIENCY, wheels * _RECOVERED_SHARE) + _AUXILIARY_WATT
