"""Time and peak memory of a fit as the number of cells grows. Linux only.

python benchmarks/scale.py

Each simulated cell is a file of 150 discharges at 1 Hz; NASA-L has 14 such cells. "Private" is the
memory that the system cannot take back: it leaves out the pages of mapped files.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from batlight.io import CURRENT, CYCLE, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.soh.discharge.simulated import SimulatedAgeing

COUNTS = (14, 70, 140)
RECIPE = """
extends: soh_nasa
data:
  class_path: soh_files
  init_args: {files: cells, rated_capacity_ah: 2.0}
trainer: {max_epochs: 1}
"""


def write_cell(number: int, folder: Path) -> int:
    """Gives the table's size in bytes."""
    cycles = []
    for cycle, own in SimulatedAgeing(cycles=150).load_cell(str(number)).table.groupby(CYCLE):
        time_s = np.arange(own[TIME].iloc[0], own[TIME].iloc[-1])
        names = (VOLTAGE, CURRENT, SURFACE_TEMPERATURE)
        signals = {name: np.interp(time_s, own[TIME], own[name]) for name in names}
        cycles.append(pd.DataFrame({TIME: time_s, **signals, CYCLE: cycle}))
    table = pd.concat(cycles, ignore_index=True)
    table.to_parquet(folder / f"cell{number}.parquet")
    return int(table.memory_usage().sum())


def fit(folder: Path, budget_mb: str) -> str:
    command = [sys.executable, "-m", "batlight", "fit", "--config", "scale.yaml"]
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"BATLIGHT_CACHE": cache, "BATLIGHT_MEMORY_MB": budget_mb}
        start, private_kb = time.perf_counter(), 0
        process = subprocess.Popen(command, cwd=folder, env=variables, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            found = re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            private_kb = max(private_kb, int(found[1]) if found else 0)
            time.sleep(0.02)
        seconds = time.perf_counter() - start
    if process.returncode:
        raise SystemExit("The fit failed.")
    return f"{seconds:.0f} s, {private_kb / 2**20:.2f} GB"


def main() -> None:
    print("| Cells | Their tables | Time and private memory | The same, all in memory |")
    with tempfile.TemporaryDirectory() as name:
        folder, sizes = Path(name), list[int]()
        (folder / "cells").mkdir()
        (folder / "scale.yaml").write_text(RECIPE)
        for count in COUNTS:
            sizes += [write_cell(number, folder / "cells") for number in range(len(sizes), count)]
            results = " | ".join(fit(folder, budget_mb) for budget_mb in ("", "1000000"))
            print(f"| {count} | {sum(sizes) / 2**30:.2f} GB | {results} |", flush=True)


if __name__ == "__main__":
    main()
