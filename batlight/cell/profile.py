"""The currents and temperatures that a cell model is run on."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from batlight.data import ASSUMED_CELSIUS, REST_C_RATE
from batlight.data.guard import CELSIUS_LIMITS
from batlight.errors import BatlightError
from batlight.io import AMBIENT_TEMPERATURE, CURRENT, SURFACE_TEMPERATURE, TIME, numeric_columns

MAX_RAMP_S = 120.0


class Profile(NamedTuple):
    time_s: np.ndarray
    ampere: np.ndarray
    celsius: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Profile":
        """The temperature is the surface's, else the ambient one, else 25 °C."""
        found = numeric_columns(table, [TIME, CURRENT], [SURFACE_TEMPERATURE, AMBIENT_TEMPERATURE])
        if found.empty:
            raise BatlightError("The table has no rows.")
        for name in (TIME, CURRENT):
            _refuse(~np.isfinite(found[name]), f"{name} is not a number. Remove or fill that row.")
        _refuse(found[TIME].diff() < 0, f"{TIME} goes backwards. Correct it, or split the table.")
        celsius = pd.Series(ASSUMED_CELSIUS, found.index)
        for name in (SURFACE_TEMPERATURE, AMBIENT_TEMPERATURE):
            if name in found and found[name].notna().any():
                celsius = found[name].interpolate(limit_direction="both")
                failed = found[name].notna() & ~celsius.between(*CELSIUS_LIMITS)
                _refuse(failed, f"{name} is no cell's temperature in degC. Correct or empty it.")
                break
        else:
            for name in table.filter(regex="(?i)temp").columns[:1]:
                advice = f"To use {name!r}, fill it and name it {SURFACE_TEMPERATURE}."
                warnings.warn(f"{ASSUMED_CELSIUS:g} degC is assumed. {advice}", stacklevel=3)
        return cls(found[TIME].to_numpy(), found[CURRENT].to_numpy(), celsius.to_numpy())

    def durations(self, one_c_ampere: float) -> tuple[np.ndarray, np.ndarray]:
        """For how long the current flows before each row, and for how long the cell sleeps.

        A long pause between a row at rest and a row under load is a sleep, and not a slow ramp.
        """
        pause_s = np.diff(self.time_s, prepend=self.time_s[0])
        rests = np.abs(self.ampere) < REST_C_RATE * one_c_ampere
        sleeps = (pause_s > MAX_RAMP_S) & np.diff(rests, prepend=rests[0])
        return pause_s * ~sleeps, pause_s * sleeps


def _refuse(faulty: pd.Series, message: str) -> None:
    if faulty.any():
        raise BatlightError(f"In row {faulty.idxmax()}, counted from 0, {message}")
