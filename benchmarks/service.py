"""Time the estimator for service: `estimate` on days at 1 Hz and on a sparse year, and its fit.

    python benchmarks/service.py [--fit]

The fit needs `lg_hg2_days`. Exits with 1 if a target is missed.
"""

import argparse
import statistics
import tempfile
import time

import numpy as np
import pandas as pd
from data_sets import locate, run

import batlight
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE

MODEL, DAY_S, REPEATS = "lg-hg2-bms", 24 * 3600, 5
TARGET_DAY_S, TARGET_YEAR_S, TARGET_FIT_S = 2.0, 10.0, 600.0


def days(count: int, period_s: float = 1.0) -> pd.DataFrame:
    """A made-up cell that is drained and charged every six hours."""
    time_s = np.arange(0, count * DAY_S, period_s)
    phase = 2 * np.pi * time_s / (6 * 3600)
    ampere = -np.sin(phase) + np.random.default_rng(0).normal(0, 0.5, len(time_s))
    volt = 3.8 + 0.3 * np.cos(phase) + 0.03 * ampere
    return pd.DataFrame({TIME: time_s, VOLTAGE: volt, CURRENT: ampere, SURFACE_TEMPERATURE: 20.0})


def estimate_s(log: pd.DataFrame, name: str = MODEL) -> float:
    model, times = batlight.load(name), []
    for _ in range(1 + REPEATS):  # the first may compile
        start = time.perf_counter()
        model.estimate_with_notes(log, rated_capacity_ah=3.0)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def fit_s() -> float:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        batlight.fit(MODEL, run_dir=folder, quiet=True)
    return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fit", action="store_true", help="also time the whole fit")
    fits = parser.parse_args().fit
    if fits:
        locate("lg_hg2_days")
    day_s = estimate_s(days(1))
    results = {"estimate, one day": (day_s, TARGET_DAY_S)}
    results["estimate, ten days"] = estimate_s(days(10)), 10 * day_s
    results["estimate, a year at two minutes"] = estimate_s(days(365, 120.0)), TARGET_YEAR_S
    results["any-nmc, one day"] = estimate_s(days(1), "any-nmc"), TARGET_DAY_S
    if fits:
        results["fit, with its test and report"] = fit_s(), TARGET_FIT_S
    for name, (seconds, target_s) in results.items():
        print(f"{name:32}{seconds:8.2f} s   target {target_s:.2f} s")
    return int(any(seconds > target_s for seconds, target_s in results.values()))


if __name__ == "__main__":
    run(main)
