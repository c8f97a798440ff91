"""Score the current limits on pulse tests, and the energy and the times on whole tests.

    python benchmarks/limits.py pulses [--split val]
    python benchmarks/limits.py energy [--split val]
    python benchmarks/limits.py charges [--split val]

LG HG2 has the model `lg-hg2-bms`. Each other cell has a model from its slow test. No model has seen
a pulse test. Each action exits with 1 if a target is missed.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from data_sets import locate, run

import batlight
from batlight.inference import Estimator
from batlight.io import CURRENT, TIME, VOLTAGE

RATED_AH = {"lg_hg2": 3.0, "samsung_30t": 3.0, "dmegc": 2.6}
SLOW_TESTS = {"samsung_30t": ("samsung_30t_tests", "slow_25degC.parquet")}
SLOW_TESTS["dmegc"] = "dmegc", "R1/c20.bdf.parquet"
CELSIUS = {"n20": -20, "n10": -10, "0": 0, "10": 10, "25": 25, "40": 40}
# These logs served to develop the method. The test is all others.
VALIDATION = {"lg_hg2": (25, -10), "samsung_30t": (), "dmegc": ("R1",)}
FULL_VOLT = 4.2
WARM_CELSIUS = 10
SETTLING_S = 300


def folder_of(name: str) -> Path:
    return locate(name)[name]


@cache
def model_of(cell: str) -> Estimator:
    if cell not in SLOW_TESTS:
        return batlight.load("lg-hg2-bms")
    dataset, file = SLOW_TESTS[cell]
    data = {"data.files": str(folder_of(dataset) / file), "data.rated_capacity_ah": RATED_AH[cell]}
    with tempfile.TemporaryDirectory() as work:
        return batlight.load(batlight.fit("my_cells_soc", data, run_dir=f"{work}/run", quiet=True))


def logs(cell: str, dataset: str, pattern: str, split: str) -> Iterator[tuple[int, pd.DataFrame]]:
    for name, celsius in CELSIUS.items():
        if (celsius in VALIDATION[cell]) == (split == "val"):
            for path in sorted(folder_of(dataset).glob(pattern.format(name))):
                yield celsius, batlight.read(path)


def stretches(holds: np.ndarray) -> np.ndarray:
    """The first row and the stop of each."""
    return np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)


def pulses_of(cell: str, log: pd.DataFrame) -> Iterator[dict[str, float]]:
    """The limit just before each pulse, if the voltage at its end is the voltage limit."""
    model, (time_s, volt, ampere) = model_of(cell), log[[TIME, VOLTAGE, CURRENT]].to_numpy().T
    stream, done = model.stream(voltage_limits=(2.0, 4.5)), 0
    for first, stop in stretches(np.abs(ampere) > 0.05):
        size, sign = np.abs(ampere[first + 2 : stop]), np.sign(ampere[stop - 1])
        if not (9 < time_s[stop - 1] - time_s[first] < 11 and len(size) and first):
            continue
        if size.mean() < 0.98 * RATED_AH[cell] or np.ptp(size) > 0.02 * size.mean():
            continue
        stream.update(log[done:first])
        limits, done = (volt[stop - 1], 4.5) if sign < 0 else (2.0, volt[stop - 1]), first
        asked = model.stream(voltage_limits=limits)
        asked.load_state_dict(stream.state_dict())
        side, latest = "discharge" if sign < 0 else "charge", asked.latest
        # The simple way: the voltage at rest, and the model's resistance with nothing learned.
        pulse = pd.DataFrame({TIME: [0, 1e-3, 10], CURRENT: [0, sign, sign]})
        pulse = pulse.join(log.filter(like="celsius").iloc[[first] * 3].reset_index(drop=True))
        ohm = np.ptp(model.cell.simulate(pulse, latest["soc_percent"])[VOLTAGE].iloc[[0, -1]])
        yield {
            "limit": latest[f"{side}_limit_ampere"] / size.mean(),
            "safe": latest[f"{side}_safe_ampere"] / size.mean(),
            "baseline": abs(volt[stop - 1] - volt[first - 1]) / ohm / size.mean(),
        }


def pulses(split: str) -> bool:
    files = {
        "lg_hg2": ("lg_hg2", "{}degC/*HPPC*"),
        "samsung_30t": ("samsung_30t_tests", "pulses_{}degC.*"),
    }
    rows = pd.DataFrame(
        {"cell": cell, "warm": celsius >= WARM_CELSIUS} | pulse
        for cell, where in files.items()
        for celsius, log in logs(cell, *where, split)
        for pulse in pulses_of(cell, log)
    )
    table = rows.groupby(["cell", "warm"]).agg(
        pulses=("limit", "size"),
        error=("limit", lambda share: 100 * (share - 1).abs().median()),
        baseline=("baseline", lambda share: 100 * (share - 1).abs().median()),
        holds=("safe", lambda share: 100 * (share <= 1).mean()),
        safe=("safe", lambda share: 100 * share.median()),
    )
    print(table.round(1))
    allowed = np.where(table.index.get_level_values("warm"), 5, 10)
    return ((table["error"] <= allowed) & (table["holds"] >= 95) & (table["safe"] >= 75)).all()


def discharge_errors(cell: str, log: pd.DataFrame) -> dict[str, float]:
    """The limit is the voltage at which the discharge ends."""
    log = log.iloc[: log[VOLTAGE].to_numpy().argmin() + 1]
    rows = model_of(cell).estimate(log, voltage_limits=(log[VOLTAGE].iloc[-1], FULL_VOLT))
    start_s = log[TIME][log[CURRENT] < -0.05].iloc[0]
    rows, end_s = rows[rows[TIME] >= start_s + SETTLING_S], log[TIME].iloc[-1]
    used_wh = (-log[CURRENT] * log[VOLTAGE] * log[TIME].diff().fillna(0)).cumsum() / 3600
    left_wh = used_wh.iloc[-1] - np.interp(rows[TIME], log[TIME], used_wh)
    held_ah = rows["soc_percent"] / 100 * RATED_AH[cell]
    simple_s = 3600 * held_ah / np.interp(rows[TIME], log[TIME], -log[CURRENT]).clip(0.05)
    simple_wh = held_ah * model_of(cell).cell.ocv(50)
    errors = {
        "energy": (rows["energy_watt_hour"] - left_wh) / used_wh.iloc[-1],
        "energy, baseline": (simple_wh - left_wh) / used_wh.iloc[-1],
        "time": (rows["time_to_empty_second"] - end_s + rows[TIME]) / (end_s - start_s),
        "time, baseline": (simple_s - end_s + rows[TIME]) / (end_s - start_s),
    }
    return {name: 100 * values.abs().mean() for name, values in errors.items()}


def energy(split: str) -> bool:
    rows = [
        {"tests": "lg_hg2, 1C", "warm": celsius >= WARM_CELSIUS} | discharge_errors("lg_hg2", log)
        for celsius, log in logs("lg_hg2", "lg_hg2", "{}degC/*Cap_1C*", split)
    ]
    for folder in sorted(folder_of("dmegc").glob("R?")):
        if (folder.name in VALIDATION["dmegc"]) == (split == "val"):
            steady = [batlight.read(folder / f"{rate}.bdf.parquet") for rate in ("c2", "1c", "2c")]
            cycles = pd.read_parquet(folder / "random.parquet").groupby("cycle_count")
            kinds = {"steady": steady, "random": [log for _, log in cycles]}
            rows += [
                {"tests": f"dmegc, {kind}", "warm": True} | discharge_errors("dmegc", log)
                for kind, own in kinds.items()
                for log in own
            ]
    print((table := pd.DataFrame(rows).groupby(["tests", "warm"]).mean()).round(1))
    allowed = np.where(table.index.get_level_values("warm"), 3, 6)
    return table[["energy", "time"]].le(allowed, axis=0).all(axis=None)


def charges(split: str) -> bool:
    errors = []
    for cell in ("lg_hg2", "samsung_30t"):
        for path in sorted(folder_of(f"{cell}_days").glob(f"{split}_*.parquet")):
            log = pd.read_parquet(path).drop(columns="soc_percent")
            rows = model_of(cell).estimate(log, voltage_limits=(2.8, FULL_VOLT))
            for start_s, end_s in log[TIME].to_numpy()[stretches(log[CURRENT] > 0.01) - [0, 1]]:
                own = rows[rows[TIME].between(start_s + SETTLING_S, end_s)]
                if (
                    end_s - start_s > 4 * SETTLING_S
                    and log[log[TIME] == end_s][VOLTAGE].max() > 4.18
                ):
                    lacking_ah = (1 - own["soc_percent"] / 100) * RATED_AH[cell]
                    times = {"time": own["time_to_full_second"]}
                    times["baseline"] = 3600 * lacking_ah / own["step_current_ampere"]
                    shares = (pd.DataFrame(times).sub(end_s - own[TIME], axis=0)) / (
                        end_s - start_s
                    )
                    errors.append({"cell": cell, "charges": 1} | dict(100 * shares.abs().mean()))
    table = (
        pd.DataFrame(errors)
        .groupby("cell")
        .agg({"charges": "sum", "time": "mean", "baseline": "mean"})
    )
    print(table.round(1))
    return (table["time"] <= 10).all()


def main() -> int:
    actions = {"pulses": pulses, "energy": energy, "charges": charges}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=actions)
    parser.add_argument("--split", choices=["val", "test"], default="test")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    return int(not actions[options.action](options.split))


if __name__ == "__main__":
    run(main)
