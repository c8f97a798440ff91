"""Faults that a model must notice. Each changes a log, and leaves its labels alone."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE

START_S = 2000.0  # of a fault that begins in the log
GRACE_S = 900.0  # after that start; this time is not scored


def stuck(log: pd.DataFrame, column: str, value: float | None = None) -> pd.DataFrame:
    """From START_S on, at this value, or else at the last one."""
    sound = log[TIME] < log[TIME].min() + START_S
    value = log[column][sound].iloc[-1] if value is None else value
    return log.assign(**{column: log[column].where(sound, value)})


def scaled(log: pd.DataFrame, column: str, factor: float) -> pd.DataFrame:
    return log.assign(**{column: factor * log[column]})


def noisy(log: pd.DataFrame, volt: float) -> pd.DataFrame:
    """With this deviation of the voltage, which is then rounded to a millivolt."""
    noise = np.random.default_rng(0).normal(0, volt, len(log))
    return log.assign(**{VOLTAGE: (log[VOLTAGE] + noise).round(3)})


def spot_values(log: pd.DataFrame, every_s: float) -> pd.DataFrame:
    return log.groupby(np.floor(log[TIME] / every_s)).head(1)


FAULTS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "voltage stuck": partial(stuck, column=VOLTAGE),
    "voltage stuck, with noise": lambda log: noisy(stuck(log, VOLTAGE), 0.001),
    "current stuck at 0 A": partial(stuck, column=CURRENT, value=0.0),
    "current stuck at -1 A": partial(stuck, column=CURRENT, value=-1.0),
    "time in minutes": partial(scaled, column=TIME, factor=1 / 60),
    "current a thousandth": partial(scaled, column=CURRENT, factor=1e-3),
    "current reversed": partial(scaled, column=CURRENT, factor=-1),
    "current without its sign": lambda log: log.assign(**{CURRENT: log[CURRENT].abs()}),
    "temperature at 0 degC": lambda log: log.assign(**{SURFACE_TEMPERATURE: 0.0}),
}
FAULTS |= {f"every {s} s": partial(spot_values, every_s=s) for s in (30, 60, 120, 600)}
