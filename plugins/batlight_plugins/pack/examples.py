"""Two weeks of a simulated pack of 14 cells, four of which stand out, and a small fleet."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from batlight.cell.chemistry import Chemistry
from batlight.io import TIME
from batlight_plugins.pack.in_use import Simulated, healthy_units, simulate_pack

CAPACITY_AH = 20.0
PLANTED = {
    3: {"size": 0.9},
    6: {"points": -4.0},
    9: {"leak_percent_per_day": 0.5},
    12: {"joint_ohm": 0.004},
}


def example_pack(days: int = 14) -> Simulated:
    rng = np.random.default_rng(0)
    units = [replace(u, **PLANTED.get(n, {})) for n, u in enumerate(healthy_units(14, rng), 1)]
    return simulate_pack(Chemistry.named("nmc").cell_model(CAPACITY_AH), units, days, rng)


def write_fleet(folder: Path) -> list[str]:
    """Six packs of four cells, with a file for each week. One has a weak cell, and one leaks."""
    cell, faults = Chemistry.named("nmc").cell_model(CAPACITY_AH), {2: PLANTED[3], 5: PLANTED[9]}
    for number in range(1, 7):
        rng = np.random.default_rng(number)
        first, *others = healthy_units(4, rng)
        units = [replace(first, **faults.get(number, {})), *others]
        aged = [replace(unit, size=unit.size * (1.03 - 0.03 * number)) for unit in units]
        log = simulate_pack(cell, aged, 14, rng).log
        (own := folder / "bikes" / f"bike{number}").mkdir(parents=True)
        for week, rows in log.groupby(log[TIME] // (7 * 86400)):
            rows.to_csv(own / f"week{week + 1:.0f}.csv", index=False)
    return [f"batlight fleet any-nmc bikes -o bikes_out --capacity {CAPACITY_AH:g}"]


def write(folder: Path) -> list[str]:
    example_pack().log.to_csv(folder / "pack.csv", index=False)
    outputs = "-o pack_soc.csv --cells cells.csv --report pack.html"
    return [
        "batlight inspect pack.csv",
        f"batlight estimate any-nmc pack.csv --capacity {CAPACITY_AH:g} {outputs}",
    ]
