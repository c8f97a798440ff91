"""Time and peak memory of reading large CSV files, and the start-up of the light commands.

python benchmarks/read.py [--estimate]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

PIECE_ROWS = 500_000
SYNTAX = {"BDF": ",", "Arbin": ",", "Maccor": "\t"}


def columns(kind: str, rows: np.ndarray) -> dict[str, object]:
    """Hour-long charges and discharges at 1 Hz."""
    rng, charging = np.random.default_rng(rows[0]), rows // 3600 % 2 == 0
    soc = np.where(charging, rows % 3600, 3600 - rows % 3600) / 3600
    current = np.where(charging, 2, -2) + rng.normal(0, 1e-3, len(rows))
    voltage = (3.3 + 0.8 * soc + 0.03 * current).round(6)
    cycle, celsius = rows // 7200, rng.normal(25, 1, len(rows)).round(3)
    if kind == "BDF":
        return {
            "test_time_second": rows + 0.125,
            "voltage_volt": voltage,
            "current_ampere": current.round(6),
            "cycle_count": cycle,
            "surface_temperature_celsius": celsius,
        }
    stamps = pa.array(pd.to_datetime(1_700_000_000 + rows, unit="s").as_unit("s"))
    if kind == "Arbin":
        return {
            "Data Point": rows,
            "Date Time": pc.strftime(stamps, "%m/%d/%Y %H:%M:%S"),
            "Test Time (s)": rows + 0.125,
            "Step Time (s)": rows % 3600 + 0.125,
            "Cycle Index": cycle,
            "Step Index": 1 + charging,
            "Current (A)": current.round(6),
            "Voltage (V)": voltage,
            "Capacity (Ah)": (2 * soc).round(6),
            "Aux_Temperature_1 (C)": celsius,
        }
    clock = pc.strftime(pa.array(rows.astype("datetime64[s]")), "%H:%M:%S")
    return {
        "Rec#": rows,
        "Cyc#": cycle,
        "TestTime": pc.binary_join_element_wise(
            pa.array(rows // 86400).cast("string"), clock, "d "
        ),
        "Amps": np.abs(current).round(6),
        "Volts": voltage,
        "State": np.where(charging, "C", "D"),
        "DPt Time": pc.strftime(stamps, "%m/%d/%Y %I:%M:%S %p"),
    }


def write(path: Path, kind: str, count: int) -> None:
    with path.open("wb") as file:
        for start in range(0, count, PIECE_ROWS):
            table = pa.table(columns(kind, np.arange(start, min(start + PIECE_ROWS, count))))
            options = pyarrow.csv.WriteOptions(
                include_header=not start, delimiter=SYNTAX[kind], quoting_style="none"
            )
            pyarrow.csv.write_csv(table, file, options)


def measure(*arguments: object) -> tuple[float, float]:
    """Seconds and gigabytes of a whole command."""
    start, command = time.perf_counter(), [sys.executable, "-m", "batlight", *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    ) / 1e9


def estimate(path: Path) -> None:
    print("| Rows | Time | Peak memory |\n| --- | --- | --- |")
    for count in (3_000_000, 10_000_000, 30_000_000):
        write(path, "BDF", count)
        output = "-o", path.with_suffix(".parquet"), "--force"
        seconds, peak = measure("estimate", "lg-hg2-bms", path, *output)
        print(f"| {count:,} | {seconds:.0f} s | {peak:.2f} GB |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--estimate", action="store_true", help="measure `estimate` on long logs")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cell.csv")
        if parser.parse_args().estimate:
            return estimate(path)
        write(path, "Arbin", 200)
        for arguments in (["--help"], ["inspect", "--help"], ["inspect", path]):
            seconds = statistics.median(measure(*arguments)[0] for _ in range(5))
            print(f"batlight {' '.join(map(str, arguments))}: {seconds:.2f} s")
        print("| Layout | Rows | File | Time | Peak memory |\n| --- | --- | --- | --- | --- |")
        for kind in SYNTAX:
            for count in (2_500_000, 5_000_000, 10_000_000):
                write(path, kind, count)
                (seconds, peak), size = measure("inspect", path), path.stat().st_size / 1e9
                print(
                    f"| {kind} | {count:,} | {size:.2f} GB | {seconds:.1f} s | {peak:.2f} GB |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
