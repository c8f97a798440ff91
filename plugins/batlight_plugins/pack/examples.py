"""Two weeks of a simulated pack of 14 cells, four of which stand out."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from batlight.cell.chemistry import Chemistry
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


def write(folder: Path) -> list[str]:
    example_pack().log.to_csv(folder / "pack.csv", index=False)
    outputs = "-o pack_soc.csv --cells cells.csv --report pack.html"
    return [
        "batlight inspect pack.csv",
        f"batlight estimate any-nmc pack.csv --capacity {CAPACITY_AH:g} {outputs}",
    ]
