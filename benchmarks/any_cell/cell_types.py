"""The logs of each cell type, with a reference SOC and the current of a cell of 1 Ah."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

import batlight
from batlight.io import (
    AMBIENT_TEMPERATURE,
    CURRENT,
    SURFACE_TEMPERATURE,
    TIME,
    VOLTAGE,
    PublicDataset,
)
from batlight_plugins.soc.data.slow_test import slow_test_labels

SOC = "soc_percent"
DATA_SETS = ["lg_hg2_days", "lg_hg2", "samsung_30t_days", "samsung_30t_tests", "stanford_m50t"]
DATA_SETS += ["dmegc", "polisoc", "calce_a123", "plett_a123", "tju_raw", "calce_cs2"]
# The types from which a chemistry is made. Plett's terms allow only scoring.
CHEMISTRIES = {
    "nmc": ["lg_hg2", "samsung_30t", "m50t", "dmegc", "polisoc_nmc"],
    "lfp": ["calce_a123", "polisoc_lfp", "prada"],
}


@dataclass
class CellType:
    rated_ah: float
    train: list[pd.DataFrame]
    slow: pd.DataFrame | None = None  # at about 25 °C
    val: list[pd.DataFrame] = field(default_factory=list)
    test: list[pd.DataFrame] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.slow is not None:
            labels = slow_test_labels(self.slow, self.rated_ah)
            self.slow = self._alike(self.slow.assign(**{SOC: labels}))
        for logs in (self.train, self.val, self.test):
            logs[:] = map(self._alike, logs)

    def _alike(self, log: pd.DataFrame) -> pd.DataFrame:
        celsius = log.get(SURFACE_TEMPERATURE, log.get(AMBIENT_TEMPERATURE, 25.0))
        columns = {CURRENT: log[CURRENT] / self.rated_ah, SURFACE_TEMPERATURE: celsius}
        return log[[TIME, VOLTAGE]].assign(**columns, **{SOC: log[SOC]}).astype(float)


def _read(dataset: str, pattern: str, read: Callable = pd.read_parquet) -> list[pd.DataFrame]:
    return [read(path) for path in sorted(PublicDataset(dataset).locate().glob(pattern))]


def _days(dataset: str, slow: pd.DataFrame) -> CellType:
    splits = {name: _read(dataset, f"{name}_*.parquet") for name in ("train", "val", "test")}
    return CellType(3.0, slow=slow, **splits)


def _listed(dataset: str, rated_ah: float, slow: str) -> CellType:
    """Slow tests are kept apart, as they are no service."""
    files = _read(dataset, "logs.csv", pd.read_csv)[0].query("~file.str.startswith('ocv')")
    splits = {k: [_read(dataset, f)[0] for f in own["file"]] for k, own in files.groupby("split")}
    return CellType(rated_ah, slow=_read(dataset, slow)[0], **splits)


def _from_full(log: pd.DataFrame, rated_ah: float) -> pd.DataFrame:
    charge_ah = (log[CURRENT] * log[TIME].diff().fillna(0)).cumsum() / 3600
    return log.assign(**{SOC: 100 + 100 * charge_ah / rated_ah})


def _dmegc() -> CellType:
    drives = [log for _, log in _read("dmegc", "R1/random.parquet")[0].groupby("cycle_count")]
    logs = [*drives[:4], *_read("dmegc", "R1/pulses.*"), *_read("dmegc", "R1/1c.*")]
    return CellType(2.6, [_from_full(log, 2.6) for log in logs], _read("dmegc", "R1/c20.*")[0])


def _first_cycles(dataset: str, rated_ah: float) -> CellType:
    """Each is a charge to full, and then a discharge."""
    logs = _read(dataset, "*.bdf.parquet", _quietly)
    logs = [_from_full(log.query("cycle_count == cycle_count.min()"), rated_ah) for log in logs]
    logs = [log.assign(**{SOC: log[SOC] + 100 - log[SOC].max()}) for log in logs]
    return CellType(rated_ah, [], test=logs)


def _polisoc(folder: str, rated_ah: float) -> CellType:
    def read(path: Path) -> pd.DataFrame:
        fields = loadmat(path, simplify_cells=True)["Meas"]
        columns = {TIME: "Time", VOLTAGE: "Voltage", SURFACE_TEMPERATURE: "Temperature"}
        log = pd.DataFrame({name: np.asarray(fields[key], float) for name, key in columns.items()})
        return _from_full(log.assign(**{CURRENT: -fields["TrueCurrent"]}), rated_ah)

    return CellType(rated_ah, _read("polisoc", f"{folder}/*DST*.mat", read))


def _simulated_slow_test(parameters: str, low_volt: float, high_volt: float) -> pd.DataFrame:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    steps = [f"Discharge at C/20 until {low_volt} V", f"Charge at C/20 until {high_volt} V"]
    solution = pybamm.Simulation(
        pybamm.lithium_ion.SPMe(),
        parameter_values=pybamm.ParameterValues(parameters),
        experiment=pybamm.Experiment(steps, period="1 minute"),
    ).solve(initial_soc=1)
    names = {TIME: "Time [s]", VOLTAGE: "Voltage [V]", CURRENT: "Current [A]"}
    log = pd.DataFrame({name: solution[key].entries for name, key in names.items()})
    return log.assign(**{CURRENT: -log[CURRENT], SURFACE_TEMPERATURE: 25.0})


def _quietly(path: Path) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):  # the reader's notes on the units
        return batlight.read(path)


_LOADERS = {
    "lg_hg2": lambda: _days("lg_hg2_days", *_read("lg_hg2", "25degC/*C20*.mat", _quietly)),
    "samsung_30t": lambda: _days("samsung_30t_days", *_read("samsung_30t_tests", "slow_25degC.*")),
    "m50t": lambda: _listed("stanford_m50t", 4.85, "ocv_discharge_n0.*"),
    "dmegc": _dmegc,
    "polisoc_nmc": lambda: _polisoc("NMC", 7.95),
    "tju_nca": lambda: _first_cycles("tju_raw", 3.5),
    "calce_lco": lambda: _first_cycles("calce_cs2", 1.1),
    "calce_a123": lambda: _listed("calce_a123", 1.1, "ocv_charge_20degC.*"),
    "plett_a123": lambda: _listed("plett_a123", 2.05, "ocv_discharge_25degC.*"),
    "polisoc_lfp": lambda: _polisoc("LFP", 25.0),
    "prada": lambda: CellType(2.3, [], _simulated_slow_test("Prada2013", 2.0, 3.6)),
}


@cache
def cell_type(name: str) -> CellType:
    return _LOADERS[name]()
