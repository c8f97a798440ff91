"""A simulated month of an LFP battery that stores solar power, and is never full or empty."""

from pathlib import Path

import numpy as np
import pandas as pd
from cell_types import SOC, cell_type
from matplotlib.figure import Figure
from solar import SOH, solar_log

import batlight
from batlight.cell import CellModel
from batlight.cell.identify import identify
from batlight.io import CURRENT, TIME
from models import PERIOD_S, series_of

DAYS = 30


def month(picture: Path) -> None:
    """The simulated cell is fitted to Plett's, which `any-lfp` does not know."""
    plett = cell_type("plett_a123")
    identify(cell := CellModel(1.0), list(map(series_of, (*plett.train, plett.slow))), PERIOD_S)
    log = solar_log(cell, DAYS, np.random.default_rng(0))
    rows, _ = batlight.load("any-lfp").estimate_with_notes(
        log.drop(columns=SOC), rated_capacity_ah=1
    )
    counted, soc = [], 100.0
    for points in log[CURRENT] * PERIOD_S / 36:
        counted.append(soc := min(max(soc + points, 0), 100))
    true, counted = (np.interp(rows[TIME], log[TIME], own) for own in (log[SOC], counted))
    bounds = rows["soc_lower_percent"], rows["soc_upper_percent"]
    table = {"any-lfp": abs(rows[SOC] - true), "Counting": abs(counted - true)}
    table["Held, in %"] = 100 * ((bounds[0] <= true) & (true <= bounds[1]))
    table |= {"Width": bounds[1] - bounds[0], "Not trusted, in %": 100 * ~rows["trusted"]}
    days = rows[TIME] / 86_400
    print(pd.DataFrame(table).groupby(1 + (days // 10).clip(upper=2).astype(int)).mean().round(1))
    print(f"The SOH ends at {rows['soh_percent'].iloc[-1]:.1f} %, for a true {100 * SOH:.0f} %.")

    figure = Figure(figsize=(10, 3.2), dpi=90, layout="constrained")
    axes = figure.subplots()
    axes.fill_between(days, *bounds, alpha=0.25, linewidth=0)
    axes.plot(days, rows[SOC], linewidth=1, label="any-lfp, with its interval")
    axes.plot(days, counted, linewidth=1, label="counting")
    axes.plot(days, true, "k", linewidth=0.8, label="true")
    axes.set(xlabel="day", ylabel="SOC / %", xlim=(0, DAYS), ylim=(0, 102))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
