"""Score `my_field_soc`: on laboratory days that were made into field logs, and on real cars.

    python benchmarks/field_logs.py nmc [--split val]
    python benchmarks/field_logs.py lfp [--split val]
    python benchmarks/field_logs.py cars

`nmc` and `lfp` need the data sets of benchmarks/any_cell, as each cell type is left out of its
chemistry. `cars` needs `ev_faults`. Further arguments, such as trainer.max_epochs=4, change the
recipe. Exits with 1 if a target is missed.
"""

import argparse
import copy
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

sys.path.append(str(Path(__file__).with_name("any_cell")))

import numpy as np
import pandas as pd
import torch
import yaml
from cell_types import CHEMISTRIES, DATA_SETS, SOC, cell_type
from data_sets import locate, run

import batlight
from batlight.cell.chemistry import Chemistry
from batlight.inference import Estimator
from batlight.io import CURRENT, TIME, VOLTAGE
from batlight.nn import Model
from batlight_plugins.soc.baselines import counting_network
from batlight_plugins.soc.data.stretches import Recording
from batlight_plugins.soc.field.datamodule import BMS_SOC, FieldFiles
from batlight_plugins.soc.field.scores import from_straight_line
from batlight_plugins.soc.heads.bms.tracker import Tracker
from batlight_plugins.soc.suites.cases import AGED_CAPACITY, asleep
from batlight_plugins.soc.suites.service import MODEL, run_service_suite
from models import chemistry_of

TYPES = {"nmc": ("lg_hg2", "samsung_30t"), "lfp": ("calce_a123", "plett_a123")}
OFFSET_C_RATE = 0.01
KINDS = {"field": (-np.inf, np.inf), "never_full": (15, 90)}  # the SOCs that the logs keep
# For NMC: the MAE as logged, woken and with an offset, and the error of the aged cell's capacity.
TARGETS = {"field": (0.6, 1.0, 0.8, 1.5), "never_full": (2.0, 2.5, 2.2, 3.0)}
COVERAGE_PERCENT = {"nmc": (85, 97), "lfp": (85, 100)}
CARS = {"car1": (120.0, 96), "car3": (120.0, 88), "car4": (134.0, 88)}  # Ah, and cells in series
CAR_4_ROWS = 14_900  # then its pack fails
CAR_SOH, CAR_POINTS, CAR_FIT_S = (90, 115), 2.0, 300.0


def field_logs(name: str, kind: str, seed: int) -> dict[str, pd.DataFrame]:
    """Of a cell of 1 Ah, with a reference. The offset comes last, as it would hide the rests."""
    rng, logs = np.random.default_rng(seed), {}
    for number, log in enumerate(cell_type(name).train):
        (log,) = asleep(log[rng.integers(len(log) // 2) :], 1.0)
        log = log[log[SOC].between(*KINDS[kind])]
        logs[f"log {number}"] = log.assign(**{CURRENT: log[CURRENT] + OFFSET_C_RATE})
    return logs


def fitted(files: object, rated_ah: float, overrides: dict) -> tuple[Estimator, dict, float]:
    start, data = time.process_time(), {"data.files": files, "data.rated_capacity_ah": rated_ah}
    with tempfile.TemporaryDirectory() as folder:
        done = batlight.fit("my_field_soc", data | overrides, run_dir=folder, quiet=True)
        return batlight.load(done), done.metrics, time.process_time() - start


def baselines(network: Model, logs: dict[str, pd.DataFrame], chemistry: str) -> dict[str, Model]:
    """They are fitted to the same recovered SOC. The filter alone has its untrained levels."""
    steps = {"period_s": network.spec.period_s, "max_gap_s": network.spec.max_gap_s, "guard": True}
    data = FieldFiles(files="", rated_capacity_ah=1, chemistry=chemistry, split_by="time", **steps)
    data.use_tables(logs)
    data.setup("fit")
    models = {name: counting_network(name, data) for name in ("ekf_2rc", "coulomb_counting")}
    if network.learns:
        models["filter alone"] = alone = copy.deepcopy(network)
        alone.head.tracker = Tracker().eval()
        for weights in (*alone.head.readout.parameters(), alone.head.log_sizes):
            torch.nn.init.zeros_(weights)
    return models


def score_once(name: str, chemistry: str, kind: str, seed: int, flags: argparse.Namespace) -> dict:
    logs = {key: log.drop(columns=SOC) for key, log in field_logs(name, kind, seed).items()}
    expected = chemistry_of([other for other in CHEMISTRIES[chemistry] if other != name])
    overrides = {"data.chemistry": chemistry, "seed_everything": seed} | dict(flags.overrides)
    with mock.patch.object(Chemistry, "named", return_value=expected):
        network = fitted(logs, 1.0, overrides)[0].network
        models = {MODEL: network} | baselines(network, logs, chemistry)
    scored = [
        Recording(name=str(n), role="test", table=log, soc_percent=log[SOC].to_numpy(), group="")
        for n, log in enumerate(getattr(cell_type(name), flags.split))
    ]
    table = {}
    for case, methods in run_service_suite(models, scored).items():
        table[case] = {method: scores["mae"] for method, scores in methods.items()}
        shown = "coverage_percent", "width", "untrusted_percent", "silently_wrong_percent"
        table[case] |= {key: methods[MODEL][key] for key in shown}
        if case == "aged":
            last = np.array(
                [own["last_soh_percent"] for own in methods[MODEL]["per_cell"].values()]
            )
            table[case]["error of the last SOH"] = np.abs(last - 100 * AGED_CAPACITY).mean()
    return table


def score(name: str, chemistry: str, kind: str, flags: argparse.Namespace) -> bool:
    """Whether the targets are met. The seed also chooses where each log begins."""
    tables = [pd.DataFrame(score_once(name, chemistry, kind, s, flags)) for s in range(flags.seeds)]
    by_row = pd.concat(tables).groupby(level=0, sort=False)
    table = by_row.mean()
    table.loc["model's deviation over seeds"] = by_row.std().loc[MODEL]
    print(f"\n{name}, {kind}\n{table.round(2).to_string(na_rep='')}", flush=True)
    figures = (
        *table.loc[MODEL, ["logged", "woken", "offset"]],
        table["aged"]["error of the last SOH"],
    )
    held = table.loc["coverage_percent"].between(*COVERAGE_PERCENT[chemistry]).all()
    return held and (chemistry == "lfp" or np.less_equal(figures, TARGETS[kind]).all())


def score_car(name: str, overrides: dict) -> bool:
    rated_ah, series = CARS[name]
    log = batlight.read(locate("ev_faults")["ev_faults"] / f"{name}.parquet")
    log = log[: CAR_4_ROWS if name == "car4" else None][[TIME, VOLTAGE, CURRENT, BMS_SOC]]
    model, metrics, seconds = fitted({name: log}, rated_ah, overrides | {"data.series": series})
    whole, *halves = (
        model.estimate_with_notes(part, series=series)[0]
        for part in (log, log[: len(log) // 2], log[len(log) // 2 :])
    )
    known = log.dropna(subset=BMS_SOC)
    own = pd.Series(np.interp(whole[TIME], known[TIME], known[BMS_SOC]), whole.index)
    soh, first, second = (rows["soh_percent"].iloc[-1] for rows in (whole, *halves))
    row = {"SOH": soh, "first half": first, "second half": second}
    row["SOH by the curve"] = metrics["scale"]["curve_soh_percent"]
    row["off the line"] = distance = from_straight_line(whole[SOC], own)
    row |= {"not trusted / %": 100 * (~whole["trusted"]).mean()}
    row |= {"voltage / mV": metrics["test"]["mae"], "CPU time / s": seconds}
    print(pd.DataFrame(row, [name]).round(2).to_string(), flush=True)
    met = CAR_SOH[0] <= soh <= CAR_SOH[1] and distance <= CAR_POINTS and seconds <= CAR_FIT_S
    return met and (name != "car3" or abs(first - second) <= CAR_POINTS)


def override(text: str) -> tuple[str, object]:
    key, value = text.split("=")
    return key, yaml.safe_load(value)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", choices=(*TYPES, "cars"))
    parser.add_argument("overrides", nargs="*", type=override, metavar="KEY=VALUE")
    parser.add_argument("--split", choices=("val", "test"), default="test")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="", help="run only those whose names hold this text")
    flags = parser.parse_intermixed_args()
    if flags.data == "cars":
        met = {k: score_car(k, dict(flags.overrides)) for k in CARS if flags.only in k}
    else:
        locate(*DATA_SETS)
        runs = {f"{name}, {kind}": (name, kind) for kind in KINDS for name in TYPES[flags.data]}
        met = {
            k: score(n, flags.data, kind, flags) for k, (n, kind) in runs.items() if flags.only in k
        }
    missed = [name for name, good in met.items() if not good]
    print(f"A target is missed by: {'; '.join(missed)}." if missed else "All targets are met.")
    return int(bool(missed))


if __name__ == "__main__":
    run(main)
