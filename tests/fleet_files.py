"""Small fleets of simulated batteries."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import batlight
from batlight.io import TIME, UNIX_TIME
from batlight_plugins.soc.examples import day

START_S = 1_767_225_600
FLAGS = ("any-nmc", "logs", "-o", "out", "--capacity=2")


@cache
def whole_log(seed=0, capacity_ah=2.0):
    """About three hours at 14 s, so that the cuts between its files fall within a step."""
    log = day(seed, trips=1, capacity_ah=capacity_ah).drop(columns="soc_percent")
    return log.iloc[::7].round(4).reset_index(drop=True)


def dated(log):
    return log.assign(**{TIME: log[TIME] + START_S}).rename(columns={TIME: UNIX_TIME})


def pieces(log, count=3):
    return [log.iloc[rows] for rows in np.array_split(np.arange(len(log)), count)]


def write(table, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)


def write_fleet(batteries=2, files=(0, 1, 2), folder="logs"):
    for seed in range(batteries):
        for number in files:
            write(pieces(dated(whole_log(seed)))[number], f"{folder}/b{seed}/day{number}.csv")


def summary(output="out"):
    return pd.read_csv(f"{output}/summary.csv", dtype={"battery": str}).set_index("battery")


def estimates(battery="b0", output="out"):
    return pd.read_parquet(f"{output}/estimates/{battery}")


def assert_same(output, other):
    """To the bit."""
    pd.testing.assert_frame_equal(summary(output), summary(other), check_exact=True)
    assert summary(output)["error"].isna().all()
    for name in summary(output).index:
        pd.testing.assert_frame_equal(
            estimates(name, output), estimates(name, other), check_exact=True
        )


def assert_like(table, expected):
    assert len(table) == len(expected)
    pd.testing.assert_frame_equal(table[list(expected)], expected, atol=2e-3, check_dtype=False)


def plain(log, **given):
    return batlight.load("any-nmc").estimate_with_notes(log, rated_capacity_ah=2, **given)[0]
