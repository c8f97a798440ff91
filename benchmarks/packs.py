"""Score the cells of packs: on simulated packs with a truth, and on real cars.

    python benchmarks/packs.py simulated [--packs NAME ...]
    python benchmarks/packs.py cars
    python benchmarks/packs.py speed

`simulated` fits a model to each slow test. Each action exits with 1 if a target is missed.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from data_sets import locate, run

import batlight
from batlight.inference import Estimator
from batlight.io import TIME, VOLTAGE, cell_voltage

RATED_AH = {"nmc": 5.153, "lfp": 2.303}
PACKS = ("nmc_1", "nmc_2", "nmc_3", "lfp_1", "lfp_2")
CAUSES = {"capacity": "low_capacity", "resistance": "high_resistance", "leak": "self_discharge"}
ERRORS = {"pack SOC": 1.5, "relative SOC": 0.2, "capacity": 2.0, "relative capacity": 0.5}
MIN_COVERAGE_PERCENT = 85
CAR_AH = {1: 120, 2: 120, 3: 120, 4: 134}
CAR_4_ROWS = 14_900  # then its pack fails
MAX_CAR_S = 5.0
DAY_S = 86400


def relative(values: Any) -> Any:
    return values - np.median(values, -1, keepdims=True)


def bounds(table: pd.DataFrame, name: str, unit: str) -> tuple[Any, Any]:
    return table[f"{name}_lower_{unit}"].to_numpy(), table[f"{name}_upper_{unit}"].to_numpy()


def held(values: Any, lower: Any, upper: Any) -> float:
    return 100 * np.mean((lower <= values) & (values <= upper))


class Truth:
    def __init__(self, folder: Path, name: str) -> None:
        self.rows = pd.read_parquet(folder / f"truth/{name}.parquet")
        self.cells = pd.read_csv(folder / f"truth/{name}.csv")
        self.late = self.rows[self.rows[TIME] >= DAY_S]
        self.socs = self.late.filter(like="cell_").to_numpy()
        self.ah = self.cells["capacity_ah"].to_numpy()

    def at_its_times(self, table: pd.DataFrame, column: str) -> np.ndarray:
        return np.interp(self.late[TIME], table[TIME], table[column])

    def errors(self, soc: np.ndarray, socs: np.ndarray, ah: np.ndarray) -> dict[str, float]:
        differences = (
            soc - self.late["soc_percent"],
            relative(socs) - relative(self.socs),
            100 * (ah / self.ah - 1),
            100 * (ah / np.median(ah) - self.ah / np.median(self.ah)),
        )
        return {k: np.abs(v).mean() for k, v in zip(ERRORS, differences, strict=True)}


def of_the_filter(model: Estimator, log: pd.DataFrame, truth: Truth) -> dict[str, Any]:
    (rows, _, curves), cells = model.estimates(log), model.estimate_cells(log)
    assert curves is not None
    # A cell's difference changes slowly, so the curves' few rows serve for it.
    each = curves.filter(like="cell_")
    apart = each.sub(each.median(axis=1), axis=0).assign(**{TIME: curves[TIME]})
    socs = np.stack([truth.at_its_times(apart, column) for column in each], 1)
    soc, ah = truth.at_its_times(rows, "soc_percent"), cells["capacity_ampere_hour"].to_numpy()
    band = (truth.at_its_times(rows, f"soc_{side}_percent") for side in ("lower", "upper"))
    of_cells = [
        (truth.socs[-1], "soc", "percent"),
        (relative(truth.socs[-1]), "soc_difference", "percent"),
        (truth.ah, "capacity", "ampere_hour"),
        (100 * (truth.ah / np.median(truth.ah) - 1), "capacity_difference", "percent"),
        (truth.cells["leak_percent_per_day"], "self_discharge", "percent_per_day"),
    ]
    planted = truth.cells["fault"].map(CAUSES).fillna("")
    found = cells["finding"].str.replace("imbalance", "").str.strip()
    return truth.errors(soc, socs, ah) | {
        "pack held": held(truth.late["soc_percent"], *band),
        "cells held": min(held(values, *bounds(cells, *column)) for values, *column in of_cells),
        "capacity width": np.median(
            np.diff(bounds(cells, "capacity_difference", "percent"), axis=0)
        ),
        "missed": " ".join(planted[(planted != "") & (found != planted)]),
        "accused": int(((planted == "") & (found != "")).sum()),
    }


def of_single_cells(model: Estimator, log: pd.DataFrame, truth: Truth) -> dict[str, float]:
    shared = log.drop(columns=log.filter(like="cell_"))
    tables = [model.estimate(shared.assign(**{VOLTAGE: log[k]})) for k in log.filter(like="cell_")]
    socs = np.stack([truth.at_its_times(table, "soc_percent") for table in tables], 1)
    sohs = np.stack([truth.at_its_times(table, "soh_percent") for table in tables], 1)
    stored, room = (np.min(part * sohs, 1) for part in (socs, 100 - socs))
    ah = sohs[-1] / 100 * model.network.spec.rated_capacity_ah
    return truth.errors(100 * stored / (stored + room), socs, ah)


def of_lowest_voltage(model: Estimator, log: pd.DataFrame, truth: Truth) -> dict[str, float]:
    assert model.cell is not None
    socs = np.linspace(0, 100, 201)
    read = np.interp(log.filter(like="cell_").min(axis=1), model.cell.ocv(socs), socs)
    soc = truth.at_its_times(log.assign(soc=read), "soc")
    return {"pack SOC": np.abs(soc - truth.late["soc_percent"]).mean()}


def simulated(names: list[str]) -> bool:
    folder, models, scores = locate("sim_packs")["sim_packs"], {}, {}
    methods = {"filter": of_the_filter, "each alone": of_single_cells, "lowest": of_lowest_voltage}
    for name in names:
        if (chemistry := name[:3]) not in models:
            data = {"data.files": str(folder / f"slow_{chemistry}.parquet")}
            data |= {"data.rated_capacity_ah": RATED_AH[chemistry]}
            with tempfile.TemporaryDirectory() as work:
                fitted = batlight.fit("my_cells_soc", data, run_dir=f"{work}/run", quiet=True)
                models[chemistry] = batlight.load(fitted)
        log, truth = batlight.read(folder / f"logs/{name}.parquet"), Truth(folder, name)
        scores |= {
            (k, name): method(models[chemistry], log, truth) for k, method in methods.items()
        }
    table = pd.DataFrame(scores).T.infer_objects().sort_index()
    print(table.round(2).to_string(na_rep=""))
    own = table.loc["filter"]
    nmc, lfp = (own[own.index.str.startswith(chemistry)] for chemistry in RATED_AH)
    exact = (nmc[list(ERRORS)].mean() <= pd.Series(ERRORS)).all() and not nmc["missed"].any()
    covers = (own[["pack held", "cells held"]].mean() >= MIN_COVERAGE_PERCENT).all()
    resistance = not lfp["missed"].str.contains("resistance").any()
    return exact and covers and resistance and not own["accused"].any()


def car(number: int) -> pd.DataFrame:
    log = batlight.read(locate("ev_faults")["ev_faults"] / f"car{number}.parquet")
    return log[:CAR_4_ROWS] if number == 4 else log


def cars() -> bool:
    model, found = batlight.load("any-nmc"), {}
    for number, ah in CAR_AH.items():
        cells = model.estimate_cells(car(number), rated_capacity_ah=ah).set_index("cell")
        found[number] = cells["finding"][cells["finding"] != ""]
        apart = (found[number] == "imbalance").sum()
        shown = found[number].index[(found[number] != "imbalance") | (apart < 5)]
        print(f"\nCar {number}: {apart} cells are out of balance.")
        if len(shown):
            print(cells.loc[shown].filter(regex="^(soc|capacity)_diff|finding").round(1).T)
    log, agree = car(3), []
    halves = log[: len(log) // 2], log[len(log) // 2 :]
    first, second = (model.estimate_cells(half, rated_capacity_ah=CAR_AH[3]) for half in halves)
    print("\nThe halves of car 3: the share of the cells whose intervals overlap; the correlation")
    for name, unit in [
        *((f"{k}_difference", "percent") for k in ("soc", "capacity", "resistance")),
        ("capacity", "ampere_hour"),
        ("resistance", "ohm"),
    ]:
        (low, high), (other_low, other_high) = (bounds(t, name, unit) for t in (first, second))
        agree.append(np.mean((low <= other_high) & (other_low <= high)))
        correlation = first[f"{name}_{unit}"].corr(second[f"{name}_{unit}"])
        print(f"{name:<24}{agree[-1]:.0%}  {correlation:.2f}")
    named = found[2].get(83) == "self_discharge" and {*found[3].get([82, 3], [])} == {"imbalance"}
    return named and (found[4] == "imbalance").all() and min(agree) == 1


def speed() -> bool:
    model, log = batlight.load("any-nmc"), car(3)
    volts, span_s = log.filter(regex="^cell_"), log[TIME].iloc[-1] + DAY_S
    wide = pd.concat([volts] * 10, axis=1).set_axis(map(cell_voltage, range(1, 881)), axis=1)
    logs = {
        "start-up": log[:100],
        "car 3": log,
        "ten times the cells": pd.concat([log.drop(columns=[*volts, VOLTAGE]), wide], axis=1),
        "ten times the days": pd.concat(
            [log.assign(**{TIME: log[TIME] + n * span_s}) for n in range(10)], ignore_index=True
        ),
    }
    seconds = []
    for name, table in logs.items():
        start = time.perf_counter()
        model.estimate_cells(table, rated_capacity_ah=CAR_AH[3])
        seconds.append(time.perf_counter() - start)
        print(f"{name}: {seconds[-1]:.2f} s")
    return seconds[1] < MAX_CAR_S and max(seconds[2:]) <= 10 * seconds[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["simulated", "cars", "speed"])
    parser.add_argument("--packs", nargs="+", choices=PACKS, default=list(PACKS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if options.action == "simulated":
        return int(not simulated(options.packs))
    return int(not {"cars": cars, "speed": speed}[options.action]())


if __name__ == "__main__":
    run(main)
