"""Days of a simulated 2 Ah cell that drives, rests and charges."""

from pathlib import Path

import numpy as np
import pandas as pd

from batlight.io import CURRENT, SURFACE_TEMPERATURE, TIME, VOLTAGE
from batlight_plugins.common.formula_cell import FormulaCell

CAPACITY_AH = 2.0
PERIOD_S = 2.0


def ocv(soc_percent: np.ndarray) -> np.ndarray:
    share = soc_percent / 100
    return 3.35 + 0.55 * share + 0.25 * share**3 - 0.25 * np.exp(-12 * share)


def ohm(celsius: float) -> float:
    return 0.03 * np.exp((25 - celsius) / 35)


def day(
    seed: int,
    celsius: float = 25.0,
    trips: int = 2,
    capacity_ah: float = CAPACITY_AH,
    top_percent: float = 95.0,
) -> pd.DataFrame:
    """Each trip is a drive, half an hour's rest, a charge and another rest."""
    rng, parts = np.random.default_rng(seed), []
    rest, points_per_ampere = np.zeros(900), 100 * PERIOD_S / 3600 / capacity_ah
    for _ in range(trips):
        load = rng.uniform(0.8, 2) * rng.normal(-1, 1.2, 2000).repeat(rng.integers(2, 15, 2000))
        depth = rng.uniform(55, top_percent - 15)
        drive = load[: np.argmax(-load.cumsum() * points_per_ampere > depth)]
        parts += [drive, rest, np.full(1500, -drive.sum() / 1500), rest]
    ampere = np.concatenate([rest[:30], *parts])
    soc_percent = top_percent + points_per_ampere * ampere.cumsum()
    cell = FormulaCell(capacity_ah, ohm(celsius) * np.array([1, 0.4, 0.4]), (25.0, 300.0), ocv)
    volt = cell.voltage(soc_percent, ampere, celsius, PERIOD_S)
    return pd.DataFrame(
        {
            TIME: PERIOD_S * np.arange(len(ampere)),
            VOLTAGE: volt + rng.normal(0, 0.001, len(volt)),
            CURRENT: ampere,
            SURFACE_TEMPERATURE: celsius + rng.normal(0, 0.05, len(volt)),
            "soc_percent": soc_percent,
        }
    )


def write(folder: Path) -> list[str]:
    (folder / "drives").mkdir()
    for number, celsius in enumerate([0, 35, 20, 10, 25], 1):
        log = day(number, celsius)
        log["pressure"] = 100 + 0.1 * log.soc_percent + 0.3 * (log[SURFACE_TEMPERATURE] - 25)
        log.round(4).to_csv(folder / f"drives/day{number}.csv", index=False)
    later = day(6, 15, trips=3, capacity_ah=0.9 * CAPACITY_AH).drop(columns="soc_percent")
    later.round(4).to_csv(folder / "new_day.csv", index=False)
    data = "--data.files drives --data.rated_capacity_ah 2 --data.label_column soc_percent"
    return [
        "batlight estimate any-nmc new_day.csv --capacity 2 -o first_soc.csv",
        "batlight inspect drives/day1.csv",
        f"batlight fit --config my_cells_soc {data} --run_dir runs/soc",
        "batlight estimate runs/soc new_day.csv -o soc.csv --report soc.html",
        "batlight export runs/soc --format c -o firmware --period 2",
        f"batlight fit --config my_cells_pressure {data} --run_dir runs/pressure",
    ]
