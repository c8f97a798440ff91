"""tju-nca-soh on a cycler's raw logs, against the rebuilt curves of the same cycles.

    python benchmarks/raw_charges.py

It needs `tju_raw` and `tju_charge`. It prints the MAE from whole charges and from
pieces of 15 %, and exits with 1 if a raw log is over 0.15 points worse than the rebuilt one.
"""

import numpy as np
import pandas as pd
from data_sets import locate, run

import batlight
from batlight.data import counted_ah
from batlight.io import CURRENT, CYCLE, TIME, VOLTAGE

RATED_AH, PIECES = 3.5, 8
TEST_CELL = "NCA_CY25-1_1_01"  # the other two cells were trained on


def every(seconds: int, log: pd.DataFrame) -> pd.DataFrame:
    """The log as a BMS would sample it. The cycler logs at the end of each interval."""
    times = np.arange(0, log[TIME].iloc[-1], seconds)
    rows = log.iloc[np.searchsorted(log[TIME], times)]
    return rows.assign(**{TIME: times, VOLTAGE: np.interp(times, log[TIME], log[VOLTAGE])})


def piece(rows: pd.DataFrame, volt: float) -> pd.DataFrame:
    """15 % of one cycle's charge, from where it reaches this voltage."""
    rows = rows[(rows[CURRENT] > 0.2 * RATED_AH)].drop_duplicates(TIME)
    percent = 100 * counted_ah(rows[TIME].to_numpy(), rows[CURRENT].to_numpy()) / RATED_AH
    start = np.interp(volt, np.maximum.accumulate(rows[VOLTAGE]), percent)
    places = np.r_[start, percent[(percent > start) & (percent < start + 15)], start + 15]
    return pd.DataFrame({name: np.interp(places, percent, rows[name]) for name in rows})


def main() -> int:
    data = locate("tju_raw", "tju_charge")
    model, errors = batlight.load("tju-nca-soh"), []
    labels = pd.read_parquet(data["tju_charge"] / "capacity.parquet").set_index(["cell", CYCLE])
    for path in sorted(data["tju_raw"].glob("*.bdf.parquet")):
        cell, raw = path.name.partition(".")[0], pd.read_parquet(path)
        rebuilt = pd.read_parquet(data["tju_charge"] / path.name)
        truth = 100 * labels.loc[cell, "capacity_ampere_hour"] / RATED_AH
        truth = truth[truth.index.isin(raw[CYCLE])]
        logs = {"rebuilt": rebuilt, "raw": raw} | {f"{s} s": every(s, raw) for s in (1, 10, 60)}
        for name, log in logs.items():
            cycles = [rows for cycle, rows in log.groupby(CYCLE) if cycle in truth]
            volts = np.linspace(3.65, 3.93, PIECES)
            cases = {"whole charges": [pd.concat(cycles)]}
            cases["pieces of 15 %"] = [pd.concat(piece(rows, v) for rows in cycles) for v in volts]
            for case, tables in cases.items():
                rows = pd.concat(model.estimate_with_notes(table)[0] for table in tables)
                mae = (rows["soh_percent"] - rows[CYCLE].map(truth)).abs().mean()
                errors += [(case, "all three cells", name, mae)]
                errors += [(case, "the test cell", name, mae)] * (cell == TEST_CELL)
    table = (
        pd.DataFrame(errors)
        .pivot_table(3, [0, 1], 2, sort=False)
        .rename_axis(index=["", ""], columns="")
    )
    print(table.round(2).to_string())
    return int((table.max(axis=1) > table["rebuilt"] + 0.15).any())


if __name__ == "__main__":
    run(main)
