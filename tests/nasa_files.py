"""Writes made-up cells in NASA's two layouts."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import scipy.io


def made_up_tests(number, capacities=(1.9, 1.8, 1.7, 1.6), charge_first=True):
    """A charge, an impedance test and a 2 A discharge, which logs on after its load, per cycle."""
    tests, start = [], datetime(2010, 7, 30, 22, 0, 35, 250_000)
    for index, capacity in enumerate(capacities):
        kinds = ["charge", "impedance"] * (charge_first or index > 0) + ["discharge"]
        for kind in kinds:
            vector = [*start.timetuple()[:5], start.second + start.microsecond / 1e6]
            data = {"Time": np.arange(3.0)}
            if kind == "discharge":
                loaded = np.linspace(4.0, 2.5, 20) - number / 1000
                data = {
                    "Voltage_measured": np.r_[4.2, loaded, 3.2, 3.3],
                    "Current_measured": np.r_[0, np.full(20, -2.0), 0, 0],
                    "Temperature_measured": np.linspace(24, 30 + index, 23),
                    "Current_load": np.full(23, 2.0 * (-1) ** index),
                    "Time": np.r_[0, 10 + np.arange(22) * 100.0 * (capacity or 1)],
                    "Capacity": np.array([]) if capacity is None else capacity,
                }
            tests.append({"type": kind, "time": np.array(vector, float), "data": data})
            start += timedelta(hours=2)
    return tests


def write_mat(path, tests):
    cycle = np.array([tuple(t.values()) for t in tests], [(key, object) for key in tests[0]])
    path.parent.mkdir(parents=True, exist_ok=True)
    scipy.io.savemat(path, {path.stem: {"cycle": cycle}})


def write_csv_layout(folder, cells, **csv_options):
    (folder / "data").mkdir(parents=True)
    rows = []
    for name, tests in cells.items():
        for test_id, test in enumerate(tests):
            data, file_name = dict(test["data"]), f"{len(rows) + 1:05d}.csv"
            capacity = data.pop("Capacity", None)
            notation = "{:.6e}" if test_id % 2 else "{:9.3f}"
            rows.append(
                {
                    "type": test["type"],
                    "start_time": f"[{' '.join(map(notation.format, test['time']))}]",
                    "battery_id": name,
                    "test_id": test_id,
                    "filename": file_name,
                    "Capacity": "[]" if isinstance(capacity, np.ndarray) else capacity,
                }
            )
            if test["type"] == "discharge":
                pd.DataFrame(data).to_csv(folder / "data" / file_name, index=False, **csv_options)
    pd.DataFrame(rows).to_csv(folder / "metadata.csv", index=False, **csv_options)
