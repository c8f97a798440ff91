"""Score how often `lg-hg2-bms` is silently wrong, and how often it raises a false alarm.

    python benchmarks/trust.py [--split val]

It needs `lg_hg2_days`, `samsung_30t_days`, `stanford_m50t` and `calce_a123`.
Exits with 1 if a target is missed.
"""

import argparse
from collections import Counter

import data_sets
import pandas as pd

import batlight
from batlight.data import STATUS
from batlight.data.trust import causes_in
from batlight.io import TIME
from batlight_plugins.soc.suites import faults
from batlight_plugins.soc.suites.cases import CASES, runs
from batlight_plugins.soc.suites.rows import SECONDS, outputs_at_rows
from batlight_plugins.soc.suites.service import scores

MAX_SILENT_PERCENT, MAX_FALSE_ALARM_PERCENT = 5.0, 2.0
OTHER_CELLS_AH = {"calce_a123": 1.1, "samsung_30t_days": 3.0, "stanford_m50t": 4.85}
SHOWN = ["mae", "coverage_percent", "width", "untrusted_percent", "silently_wrong_percent"]
MODEL = batlight.load("lg-hg2-bms")


def logs_of(name: str, splits: list[str]) -> dict[str, pd.DataFrame]:
    folder = data_sets.locate(name)[name]
    files = {path.name: path.name.split("_")[0] for path in sorted(folder.glob("*.parquet"))}
    if (folder / "logs.csv").exists():
        files = pd.read_csv(folder / "logs.csv", index_col="file")["split"].to_dict()
    return {file: pd.read_parquet(folder / file) for file in files if files[file] in splits}


def scored(logs: dict[str, pd.DataFrame], case: str = "logged", begins: bool = False) -> dict:
    """The means over the logs. If a fault `begins` in the log, its first minutes are left out."""
    per_log, seconds = {}, Counter[str]()
    for name, log in logs.items():
        per_run, log = [], MODEL.sampler.with_temperature(log)[0]
        for run in runs(
            log, log["soc_percent"].to_numpy(), case, MODEL.network.spec.rated_capacity_ah
        ):
            rows = outputs_at_rows(MODEL.network, run)
            if begins:
                since_s = (run[TIME] - run[TIME].min() - faults.START_S).to_numpy()[rows.index]
                rows = rows[(since_s < 0) | (since_s > faults.GRACE_S)]
            per_run.append(scores(MODEL.network, rows))
            for status, time_s in rows.groupby(STATUS)[SECONDS].sum().items():
                seconds.update(
                    {c.name: time_s for c in causes_in(int(status), MODEL.network.causes)}
                )
        per_log[name] = pd.DataFrame(per_run)[SHOWN].mean()
    table = pd.DataFrame(per_log).T
    worst = {"worst log": table["silently_wrong_percent"].max()}
    return (
        table.mean().to_dict() | worst | {"main cause": max(seconds, key=seconds.get, default="")}
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--split", nargs="+", default=["test"], choices=["train", "val", "test"])
    splits = parser.parse_args().split
    data_sets.locate("lg_hg2_days", *OTHER_CELLS_AH)
    own = logs_of("lg_hg2_days", splits)
    results = {case: scored(own, case) for case in CASES}
    for name, ah in OTHER_CELLS_AH.items():
        logs = logs_of(name, splits)
        results[name] = scored(
            {k: MODEL.sampler.as_if_rated_alike(log, ah) for k, log in logs.items()}
        )
    results["calce_a123, no --capacity"] = scored(logs_of("calce_a123", splits))
    for name, fault in faults.FAULTS.items():
        results[name] = scored({k: fault(log) for k, log in own.items()}, begins="stuck" in name)
    table = pd.DataFrame.from_dict(results, orient="index")
    print(table.rename(columns=lambda k: k.replace("_percent", " %")).round(2).to_string())
    alarms = table["untrusted_percent"][list(CASES)] >= MAX_FALSE_ALARM_PERCENT
    return int(alarms.any() or (table["silently_wrong_percent"] >= MAX_SILENT_PERCENT).any())


if __name__ == "__main__":
    data_sets.run(main)
