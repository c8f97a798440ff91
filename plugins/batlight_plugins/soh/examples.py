"""Logs of simulated 2 Ah cells that age past a knee."""

from pathlib import Path

import numpy as np
import pandas as pd

from batlight_plugins.soh.simulated_cell import RATED_CAPACITY_AH, SimulatedCell


def ageing_log(name: str, count: int, period_s: float = 60.0) -> pd.DataFrame:
    """`count` cycles, evenly spread over the cell's life."""
    cell = SimulatedCell(name)
    return cell.log(np.linspace(1, len(cell.soh_percent), count, dtype=int), period_s)


def write_logs(folder: Path) -> list[str]:
    (folder / "cells").mkdir()
    for name in (f"cell{number}" for number in range(1, 11)):
        ageing_log(name, 25).round(4).to_csv(folder / f"cells/{name}.csv", index=False)
    ageing_log("new", 60).round(4).to_csv(folder / "new_cell.csv", index=False)
    data = f"--data.files cells --data.rated_capacity_ah {RATED_CAPACITY_AH:g}"
    return [
        f"batlight fit --config my_cells_soh_charge {data} --run_dir runs/charge",
        "batlight estimate runs/charge new_cell.csv -o soh.csv --report soh.html",
        f"batlight fit --config my_cells_soh {data} --run_dir runs/discharge",
    ]
