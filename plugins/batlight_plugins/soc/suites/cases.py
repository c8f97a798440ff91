"""The six cases of the service suite. Each changes a log, and leaves its labels alone."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from batlight.io import CURRENT, TIME, VOLTAGE

LABEL = "target"
_WAKES = 8
_WOKEN_S = 3600.0
OFFSET_C_RATE = 1 / 30
AGED_CAPACITY = 0.8
_ROWS_PER_GLITCH = 2000
_GLITCHES = ((CURRENT, 655.35), (VOLTAGE, 0.0), (VOLTAGE, 65.535), ("_celsius", -127.0))
SLEEP_C_RATE = 1 / 300  # a smaller current is a rest
_AWAKE_S = 60.0  # at the start of each rest

# From a log and the rated capacity, the runs that each start from a reset state.
Case = Callable[[pd.DataFrame, float], list[pd.DataFrame]]


def woken(log: pd.DataFrame, rated_ah: float) -> list[pd.DataFrame]:
    """In a log of under two hours, each start is followed for half of the log.

    The log's own start is not used. It usually has a rested, full cell, which is easy.
    """
    time_s = log[TIME]
    span_s = min(_WOKEN_S, (time_s.max() - time_s.min()) / 2)
    starts = np.linspace(time_s.min(), time_s.max() - span_s, 2 * _WAKES + 1)[1::2]
    return [log[time_s.between(start, start + span_s)] for start in starts]


def offset(log: pd.DataFrame, rated_ah: float) -> list[pd.DataFrame]:
    ampere = OFFSET_C_RATE * rated_ah
    return [log.assign(**{CURRENT: log[CURRENT] + sign * ampere}) for sign in (1, -1)]


def aged(log: pd.DataFrame, rated_ah: float) -> list[pd.DataFrame]:
    return [log.assign(**{CURRENT: AGED_CAPACITY * log[CURRENT]})]


def glitches(log: pd.DataFrame, rated_ah: float) -> list[pd.DataFrame]:
    rng, log = np.random.default_rng(0), log.copy()  # every model meets the same ones
    rows = rng.choice(len(log), -(-len(log) // _ROWS_PER_GLITCH), replace=False)
    for number, (ending, value) in enumerate(_GLITCHES):
        column = log.columns.str.endswith(ending).nonzero()[0][:1]
        log.iloc[rows[number :: len(_GLITCHES)], column] = value
    return [log]


def asleep(log: pd.DataFrame, rated_ah: float) -> list[pd.DataFrame]:
    rests = log[CURRENT].abs() < SLEEP_C_RATE * rated_ah
    since_s = log[TIME] - log[TIME].groupby(rests.ne(rests.shift()).cumsum()).transform("first")
    return [log[~(rests & rests.shift(-1, fill_value=False) & (since_s > _AWAKE_S))]]


CASES: dict[str, Case] = {"logged": lambda log, rated_ah: [log]}
CASES |= {case.__name__: case for case in (woken, offset, aged, glitches, asleep)}


def runs(table: pd.DataFrame, labels: np.ndarray, case: str, rated_ah: float) -> list[pd.DataFrame]:
    """Rows without a label are left out, as they are in training."""
    log = table.assign(**{LABEL: labels}).dropna(subset=[TIME, LABEL])
    return [run for run in CASES[case](log, rated_ah) if len(run)]
