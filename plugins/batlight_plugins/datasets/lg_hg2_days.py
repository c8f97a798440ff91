"""Whole days of the LG HG2 cell: each drive, and the rests and the charge that followed it."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.errors import AbsentError
from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE, DatasetSource, progress
from batlight_plugins.datasets.by_hand import LG_HG2
from batlight_plugins.datasets.kollmeyer_files import COUNTED_AH, Test, find_tests, read_test

_RATED_AH = 3.0
_DRIVE_PERIOD_S = 1
_CHARGE_PERIOD_S = 10  # the cycler logged a charge once a minute
_RESET_AH = 0.15  # a larger step of the counter is a reset
_JUMP_AMPERE = 0.5  # with a larger step of the current, the voltage jumps too
_JUMP_S = 1e-6

# By split, its drives in order, each with the number of the charge after it.
_SPLITS = {
    "train": {f"Mixed{n}": charge for n, charge in enumerate([7, 8, 10, 11, 12, 13, 14], start=1)},
    "val": {"Mixed8": 15},
    "test": {"UDDS": 3, "LA92": 5, "US06": 6},
}
# By temperature, the drives of each test number. They are listed, so that a copy with more files
# gives the same days. None has a gap over 70 s, and each charge returns its Ah within 0.05.
_DRIVES = {
    -20: {610: "LA92 Mixed1 Mixed2 UDDS US06", 611: "Mixed3 Mixed4 Mixed5 Mixed6 Mixed7 Mixed8"},
    -10: {
        596: "LA92 UDDS",
        601: "Mixed1 Mixed2 US06",
        602: "Mixed5",
        604: "Mixed3 Mixed6 Mixed7 Mixed8",
    },
    0: {589: "LA92 Mixed1 Mixed2 UDDS US06", 590: "Mixed4 Mixed5 Mixed6 Mixed7 Mixed8"},
    10: {567: "Mixed1 Mixed2 US06", 571: "Mixed4 Mixed5 Mixed6 Mixed7 Mixed8", 576: "UDDS"},
    25: {551: "LA92 Mixed1 Mixed2 UDDS US06", 552: "Mixed3 Mixed4 Mixed5 Mixed6 Mixed7 Mixed8"},
    40: {556: "LA92 Mixed1 Mixed2 UDDS US06"},
}


def read_rows(test: Test) -> pd.DataFrame:
    """The rows of a test with a rising clock, and a counter that runs from 0 without resets."""
    rows = read_test(test.file).dropna()
    rows = rows[rows[TIME] > rows[TIME].cummax().shift(fill_value=-np.inf)]
    steps_ah = rows[COUNTED_AH].diff().fillna(0)
    counted_ah = steps_ah.mask(steps_ah.abs() > _RESET_AH, 0).cumsum()
    return rows.assign(**{TIME: rows[TIME] - rows[TIME].iloc[0], COUNTED_AH: counted_ah})


def resample(rows: pd.DataFrame, period_s: int) -> pd.DataFrame:
    """A row at the end of each whole period. Its current is the period's mean, by the counter."""
    edges_s = np.arange(rows[TIME].iloc[-1] // period_s + 1) * period_s
    table = pd.DataFrame({name: np.interp(edges_s, rows[TIME], rows[name]) for name in rows})
    return table.assign(**{CURRENT: 3600 * table[COUNTED_AH].diff() / period_s})[1:]


def read_drive(test: Test) -> pd.DataFrame:
    rows = read_rows(test)
    table = resample(rows, _DRIVE_PERIOD_S)
    volt_seconds = (rows[VOLTAGE] * rows[TIME].diff().fillna(0)).cumsum()
    at_ends = np.interp(table[TIME], rows[TIME], volt_seconds)
    return table.assign(**{VOLTAGE: np.diff(at_ends, prepend=0) / _DRIVE_PERIOD_S})


def read_charge(test: Test) -> pd.DataFrame:
    rows = read_rows(test)
    table = resample(rows, _CHARGE_PERIOD_S)
    # The current changes just after a row, so the voltage of the next row holds from there.
    early = rows.assign(**{TIME: rows[TIME].shift() + _JUMP_S})
    points = pd.concat([rows, early[rows[CURRENT].diff().abs() > _JUMP_AMPERE]]).sort_values(TIME)
    return table.assign(**{VOLTAGE: np.interp(table[TIME], points[TIME], points[VOLTAGE])})


def join_trips(trips: Iterable[tuple[Test, Test]]) -> pd.DataFrame:
    parts, end_s = [], -float(_DRIVE_PERIOD_S)
    for drive_test, charge_test in trips:
        drive, charge = read_drive(drive_test), read_charge(charge_test)
        drive["soc_percent"] = 100 * (1 + drive[COUNTED_AH] / _RATED_AH)
        lowest, share = drive.soc_percent.iloc[-1], charge[COUNTED_AH] / charge[COUNTED_AH].iloc[-1]
        charge["soc_percent"] = lowest + (100 - lowest) * share
        for part in (drive, charge):
            parts.append(part.assign(**{TIME: part[TIME] + end_s}))
            end_s = parts[-1][TIME].iloc[-1]
    day = pd.concat(parts, ignore_index=True)
    signals = day[[VOLTAGE, CURRENT, SURFACE_TEMPERATURE, "soc_percent"]]
    return day[[TIME]].join(signals.round(4).astype("float32"))


def trips_by_day(root: Path) -> Iterator[tuple[str, list[tuple[Test, Test]]]]:
    test = partial(_named_test, root, {found.name: found for found in find_tests(root)})
    for celsius, drives in _DRIVES.items():
        prefixes = {drive: f"{celsius}degC/{n}" for n in drives for drive in drives[n].split()}
        for split, charges in _SPLITS.items():
            trips = [
                (test(f"{prefixes[drive]}_{drive}"), test(f"{prefixes[drive]}_Charge{charge}"))
                for drive, charge in charges.items()
                if drive in prefixes
            ]
            if trips:
                yield f"{split}_{celsius}degC".replace("-", "n"), trips


def _named_test(root: Path, tests: Mapping[str, Test], name: str) -> Test:
    if name not in tests:
        raise AbsentError(
            f"{root} lacks the .mat file of the test {name.replace('-', 'n')}.",
            f"The days need the whole data set, with its charges. {LG_HG2.by_hand}",
        )
    return tests[name]


def convert(root: Path, folder: Path) -> None:
    for name, trips in progress(list(trips_by_day(root)), "Converting", "days"):
        join_trips(trips).to_parquet(folder / f"{name}.parquet", index=False)


SOURCE = DatasetSource(
    description="The drives of lg_hg2, joined with their rests and charges",
    citation=LG_HG2.citation,
    terms=LG_HG2.terms,
    size_mb=6.2,
    built_from="lg_hg2",
    convert=convert,
)
