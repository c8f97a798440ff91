"""Capacities of simulated 2 Ah cells that age past a knee."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from batlight.io import CYCLE
from batlight_plugins.soh.simulated_cell import RATED_CAPACITY_AH, SimulatedCell


def capacities(cells: int | Sequence[str], step: int = 1) -> pd.DataFrame:
    """Make a table with every `step`-th cycle. `cells` are names, or a number of cells."""
    names = [f"c{n}" for n in range(cells)] if isinstance(cells, int) else cells
    percent = {name: SimulatedCell(name).measured_percent()[::step] for name in names}
    table = pd.concat(percent, names=["cell", CYCLE]) / (100 / RATED_CAPACITY_AH)
    return table.rename("capacity_ampere_hour").reset_index()


def write_capacities(folder: Path) -> list[str]:
    capacities(40, 5).round(4).to_csv(folder / "capacities.csv", index=False)
    running = capacities([f"running{number}" for number in range(1, 5)], 5)
    last = running.cell.str[-1].astype(int) * 80
    running[running[CYCLE] <= last].round(4).to_csv(folder / "running.csv", index=False)
    data = f"--data.files capacities.csv --data.rated_capacity_ah {RATED_CAPACITY_AH:g}"
    data += " --model.end_of_life_percent 80"
    return [
        f"batlight fit --config my_cells_life {data} --run_dir runs/life",
        "batlight estimate runs/life running.csv -o life.csv --report life.html",
    ]
