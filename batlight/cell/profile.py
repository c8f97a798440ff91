"""The currents and temperatures that a cell model is run on."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from batlight.data import ASSUMED_CELSIUS, MAX_BRIDGED_S, MIN_GAP_S, REST_C_RATE, charge_steps
from batlight.data.guard import CELSIUS_LIMITS
from batlight.errors import BatlightError
from batlight.io import AMBIENT_TEMPERATURE, CURRENT, SURFACE_TEMPERATURE, TIME, numeric_columns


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

    def steps(self, rated_capacity_ah: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Before each row: the charge, the seconds of current, and the seconds of sleep."""
        pause_s = np.diff(self.time_s, prepend=self.time_s[0])
        charge_ah, rested, unknown = charge_steps(self.time_s, self.ampere, rated_capacity_ah)
        loaded = np.abs(self.ampere) > REST_C_RATE * rated_capacity_ah
        if (switched := rested & np.diff(loaded, prepend=loaded[0])).any():
            warnings.warn(
                f"The load starts or stops in a pause of over {MIN_GAP_S:g} s, first before row "
                f"{switched.argmax()}. The cell rests in each such pause. If it "
                "should not, add a row at the time at which the current changes.",
                stacklevel=3,
            )
        # A profile gives a constant current by its two ends.
        if (changed := unknown & (np.diff(self.ampere, prepend=0) != 0)).any():
            warnings.warn(
                f"The table pauses under load for over {MAX_BRIDGED_S:g} s, first before row "
                f"{changed.argmax()}. The mean of the two currents is counted, so the SOC after it "
                "may be wrong. Add rows there, or split the table.",
                stacklevel=3,
            )
        return charge_ah, pause_s * ~rested, pause_s * rested


def _refuse(faulty: pd.Series, message: str) -> None:
    if faulty.any():
        raise BatlightError(f"In row {faulty.idxmax()}, counted from 0, {message}")
