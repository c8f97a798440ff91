"""Score the models for any cell on cell types that played no part in them, or build them.

    python benchmarks/any_cell score [--split val] [--types NAME ...]
    python benchmarks/any_cell cars
    python benchmarks/any_cell month
    python benchmarks/any_cell peer --python OTHER_PYTHON
    python benchmarks/any_cell build

`score` leaves each type out of the chemistry and out of the tuning, though not out of LEAST. It
exits with 1 if a target is missed. `cars` runs `any-nmc` on three real cars, and `month` runs
`any-lfp` on a simulated battery. `peer` scores PyBatterySE. `build` makes the packaged chemistries,
noise levels and models from all types; a new build voids the saved states of a released model.
`--work` gets the picture of the month, and the tuned levels. Delete those after a change.
"""

import argparse
import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd
from cell_types import CHEMISTRIES, DATA_SETS, SOC, cell_type
from data_sets import locate, run
from month import month
from peer import peer
from tuning import tune

import batlight
from batlight.cell.chemistry import FOLDER
from batlight.io import TIME
from batlight.runs import checkpoint
from batlight_plugins.soc.data.stretches import Recording
from batlight_plugins.soc.heads.adaptive.head import DATA_SHEET, SLOW_TEST
from batlight_plugins.soc.heads.adaptive.learner import LEVELS_FILE, Levels
from batlight_plugins.soc.heads.adaptive.network import any_cell_network
from batlight_plugins.soc.suites.service import MODEL, run_service_suite
from models import baselines, chemistry_of, expected

SCORED = {"lg_hg2": "nmc", "samsung_30t": "nmc", "calce_a123": "lfp", "plett_a123": "lfp"}
EXTRA = {"tju_nca": "nmc", "calce_lco": "nmc"}  # they have no slow test, and no targets
# The MAE as logged, woken and with an offset, and the error of the aged cell's capacity.
TARGETS = {
    ("nmc", DATA_SHEET): (2.0, 4.0, 3.0, 4.0),
    ("nmc", SLOW_TEST): (1.0, 2.0, 1.5, 2.0),
    ("lfp", DATA_SHEET): (3.0, np.inf, np.inf, np.inf),
    ("lfp", SLOW_TEST): (np.inf,) * 4,
}
COVERAGE_PERCENT = {"nmc": (85, 97), "lfp": (85, 100)}
CARS = {"car1": (120, 96), "car3": (120, 88), "car4": (134, 88)}  # Ah, and cells in series
# A few types that agree must not hide how cells differ. Their resistances differ by a factor of
# three, and they hold 93 to 106 % of their rated capacity. So these levels have a lower limit.
LEAST = {DATA_SHEET: {"fast": 1.5, "curve": 0.5, "depth_points": 4.0}, SLOW_TEST: {"fast": 1.5}}
CAR_4_ROWS = 14_900  # then its pack fails


def levels_for(
    chemistry: str, types: list[str], source: str, work: Path, plain: bool = False
) -> Levels:
    if chemistry == "lfp" and source == SLOW_TEST:  # too few types have a slow test and drives
        return levels_for(chemistry, types, DATA_SHEET, work, plain)._replace(curve=Levels().curve)
    if not (path := work / f"{' '.join(types)}, {source}{', plain' * plain}.json").exists():
        levels = tune(chemistry, types, source, plain)
        work.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(levels._asdict()))
    tuned = json.loads(path.read_text())
    floors = {} if plain else LEAST[source]
    return Levels(**{name: max(value, floors.get(name, 0)) for name, value in tuned.items()})


def score(name: str, source: str, split: str, work: Path) -> bool:
    """Whether the targets are met."""
    chemistry = (SCORED | EXTRA)[name]
    others = [other for other in CHEMISTRIES[chemistry] if other != name]
    known = expected(name, others, source)
    networks = {
        label: any_cell_network(
            chemistry, known, levels_for(chemistry, others, source, work, plain)
        )
        for label, plain in ((MODEL, False), ("ekf_same_cell", True))
    }
    logs = [
        Recording(name=str(n), role=split, table=log, soc_percent=log[SOC].to_numpy(), group="")
        for n, log in enumerate(getattr(cell_type(name), split))
    ]
    spec = replace(networks[MODEL].spec, options={"guard": True})
    suite = run_service_suite(networks | baselines(spec, name, others, source), logs)
    own = pd.DataFrame({case: scores[MODEL] for case, scores in suite.items()})
    table = pd.DataFrame({k: {m: v[m]["mae"] for m in v} for k, v in suite.items()})
    shown = ["coverage_percent", "width", "untrusted_percent", "silently_wrong_percent"]
    sohs = np.array([log["last_soh_percent"] for log in own.loc["per_cell", "aged"].values()])
    print(f"\n{name}, from a {source}\n{pd.concat([table, own.loc[shown].astype(float)]).round(2)}")
    print(f"Aged to 80 %, the SOH ends at {sohs.round(1)}: {abs(sohs - 80).mean():.1f} off")
    figures = *table.loc[MODEL, ["logged", "woken", "offset"]], abs(sohs - 80).mean()
    held = own.loc["coverage_percent"].astype(float).between(*COVERAGE_PERCENT[chemistry])
    return np.less_equal(figures, TARGETS[chemistry, source]).all() and held.all()


def cars() -> bool:
    model, folder, rows = batlight.load("any-nmc"), locate("ev_faults")["ev_faults"], {}
    logs = {name: batlight.read(folder / f"{name}.parquet") for name in CARS}
    logs["car4"], half = logs["car4"][:CAR_4_ROWS], len(logs["car3"]) // 2
    logs |= {"car3, first half": logs["car3"][:half], "car3, second half": logs["car3"][half:]}
    for name, log in logs.items():
        ah, series = CARS[name[:4]]
        found = model.estimate_with_notes(log, rated_capacity_ah=ah, series=series)[0]
        own = np.interp(found[TIME], log[TIME], log["bms_soc_percent"])
        off = found[SOC] - np.polyval(np.polyfit(own, found[SOC], 1), own)
        rows[name] = {"SOH": found["soh_percent"].iloc[-1], "Off the line": off.abs().mean()}
        rows[name]["Not trusted, in %"] = 100 - 100 * found["trusted"].mean()
    print((table := pd.DataFrame(rows).T).round(1))
    agree = np.ptp(table["SOH"].iloc[-2:]) <= 2
    return agree and table["SOH"].between(90, 115).all() and (table["Off the line"] <= 2).all()


def build(work: Path) -> None:
    tuned = {}
    for name, types in CHEMISTRIES.items():
        chemistry_of(types).save(FOLDER / f"{name}.json")
        levels = {
            source: levels_for(name, types, source, work) for source in (DATA_SHEET, SLOW_TEST)
        }
        tuned[name] = {source: own._asdict() for source, own in levels.items()}
        network = any_cell_network(name, chemistry_of(types), levels[DATA_SHEET])
        content = {checkpoint.KEY: checkpoint.describe(network)}
        content["state_dict"] = {f"network.{k}": v for k, v in network.state_dict().items()}
        checkpoint.write(content, Path(__file__).parents[2] / f"models/any-{name}.ckpt")
    LEVELS_FILE.write_text(json.dumps(tuned, indent=2) + "\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["score", "cars", "month", "peer", "build"])
    parser.add_argument("--split", default="test", choices=["train", "val", "test"])
    parser.add_argument("--types", nargs="+", default=[*SCORED, *EXTRA], choices=SCORED | EXTRA)
    parser.add_argument("--work", type=Path, default="runs/any_cell")
    parser.add_argument("--python", type=Path, default=sys.executable)
    options = parser.parse_args()
    pd.set_option("display.width", 100, "display.max_columns", None)
    if options.action == "cars":
        return int(not cars())
    locate(*DATA_SETS)
    if options.action != "score":
        others = {
            "build": partial(build, options.work),
            "month": partial(month, options.work / "lfp_month.png"),
            "peer": partial(peer, options.python),
        }
        others[options.action]()
        return 0
    met = [
        score(name, source, options.split, options.work) or name in EXTRA
        for name in options.types
        for source in (DATA_SHEET, SLOW_TEST)[: 1 + (name in SCORED)]
        if getattr(cell_type(name), options.split)
    ]
    return int(not all(met))


if __name__ == "__main__":
    run(main)
