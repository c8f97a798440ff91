"""Speed and memory of `batlight fleet`. Linux only; run it on an idle machine.

python benchmarks/fleet.py

A simulated battery logs without a pause, every 10 s, into one dated CSV file a day. Each figure is
of the whole command, with its start. The memory is the peak of all its processes together.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil

from batlight.cell.chemistry import Chemistry
from batlight.io import CURRENT, SURFACE_TEMPERATURE, UNIX_TIME, VOLTAGE, cell_voltage

PERIOD_S, ROWS_A_DAY, CAPACITY_AH = 10, 8640, 20.0
KINDS = 10  # different batteries; the others are links to their files
DAYS, PACK_CELLS = 3, 14
_FIRST_DAY_S = 1_767_225_600


class Run(NamedTuple):
    seconds: float
    megabytes: float


def log(seed: int, days: int, cells: int) -> pd.DataFrame:
    """Each day has a changing discharge, a rest, a charge and a rest, of six hours each."""
    rng, quarter = np.random.default_rng(seed), ROWS_A_DAY // 4
    loads = rng.normal(-0.09, 0.2, (days, quarter // 6)).repeat(6, 1)
    loads += -0.09 - loads.mean(1, keepdims=True)
    c_rate = np.hstack([loads, 0 * loads, 0 * loads + 0.09, 0 * loads]).ravel()
    cell, size = Chemistry.named("nmc").cell_model(CAPACITY_AH), rng.uniform(0.8, 1)
    volts = {}
    for number, own in enumerate(rng.normal(size, 0.01, cells), 1):
        soc = 90 + (c_rate * PERIOD_S / 36).cumsum() / own
        volt = cell.voltage(soc, c_rate * CAPACITY_AH / own, 22, np.full(len(soc), PERIOD_S))
        volts[cell_voltage(number)] = rng.normal(volt, 0.001).round(3)
    columns = {UNIX_TIME: _FIRST_DAY_S + PERIOD_S * np.arange(len(c_rate))}
    columns[VOLTAGE] = np.sum([*volts.values()], 0).round(3)
    columns[CURRENT] = (CAPACITY_AH * rng.normal(c_rate, 0.002)).round(2)
    columns[SURFACE_TEMPERATURE] = rng.normal(22, 0.1, len(c_rate)).round(1)
    return pd.DataFrame(columns | (volts if cells > 1 else {}))


def write_kinds(folder: Path, cells: int) -> Path:
    folder.mkdir()
    for kind in range(KINDS):
        table = log(kind, DAYS + 1, cells)
        for day, rows in table.groupby(table.index // ROWS_A_DAY):
            rows.to_csv(folder / f"{kind}_{day}.csv", index=False)
    return folder


def link(kinds: Path, fleet: Path, batteries: int, days: range) -> Path:
    for number in range(batteries):
        (folder := fleet / f"battery_{number}").mkdir(parents=True, exist_ok=True)
        for day in days:
            (folder / f"day_{day}.csv").symlink_to(kinds / f"{number % KINDS}_{day}.csv")
    return fleet


def run(fleet: Path, workers: int, again: bool = False) -> Run:
    output = fleet.with_name("output")
    if not again:
        shutil.rmtree(output, ignore_errors=True)
    command = [sys.executable, "-m", "batlight", "fleet", "any-nmc", str(fleet), "-o", str(output)]
    command += [f"--capacity={CAPACITY_AH}", f"--workers={workers}"]
    start, peak = time.perf_counter(), 0
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}  # as each of several workers has
    process = psutil.Popen(
        command, env=one_thread, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.1)
    seconds = time.perf_counter() - start
    if process.returncode or pd.read_csv(output / "summary.csv")["error"].notna().any():
        raise SystemExit(f"This failed: {' '.join(command)}")
    return Run(seconds, peak / 2**20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batteries", type=int, default=1000)
    count = parser.parse_args().batteries

    def show(what: str, days: int, result: Run) -> Run:
        rate = f"{60 * days / result.seconds:,.0f}" if days else "-"
        print(f"| {what} | {result.seconds:.0f} | {rate} | {result.megabytes:.0f} |", flush=True)
        return result

    print("| Run | Seconds | Battery-days a minute | Memory / MB |")
    with tempfile.TemporaryDirectory() as name:
        root, few = Path(name), count // 10
        cells, packs = write_kinds(root / "cells", 1), write_kinds(root / "packs", PACK_CELLS)
        small = link(cells, root / "small", few, range(DAYS))
        large = link(cells, root / "large", count, range(DAYS))
        run(link(cells, root / "first", 2, range(1)), 1)  # it compiles the kernels, once for good
        show(f"{few:,} cells, {DAYS} days, 2 workers", few * DAYS, run(small, 2))
        one = show(f"{count:,} cells, {DAYS} days, 1 worker", count * DAYS, run(large, 1))
        two = show(f"{count:,} cells, {DAYS} days, 2 workers", count * DAYS, run(large, 2))
        link(cells, large, count, range(DAYS, DAYS + 1))
        show("The same again, with one new day", count, run(large, 2, again=True))
        show("The same again, with nothing new", 0, run(large, 2, again=True))
        written = sum(path.stat().st_size for path in (root / "output").rglob("*.*"))
        fleet = link(packs, root / "pack_fleet", few, range(DAYS))
        show(
            f"{few:,} packs of {PACK_CELLS} cells, {DAYS} days, 2 workers",
            few * DAYS,
            run(fleet, 2),
        )
    print(f"Two workers are {one.seconds / two.seconds:.2f} times as fast as one.")
    print(f"The output has {written / count / (DAYS + 1) / 1000:.0f} kB for each battery-day.")


if __name__ == "__main__":
    main()
