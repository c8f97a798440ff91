"""Made-up daily logs of a six-module pack, in the layout of the real ones."""

import gzip

import numpy as np
import pandas as pd

DAYS = [f"2021-{month:02}-{day}" for month in (3, 4) for day in (10, 14, 15, 16, 17, 20, 21, 25)]


def day_log(day, minutes=range(0, 1440, 10)):
    rng, minutes = np.random.default_rng(pd.Timestamp(day).day_of_year), np.array(minutes)
    soc = 60 - 30 * np.sin(2 * np.pi * minutes / 1440)
    current = -4000 * np.cos(2 * np.pi * minutes / 1440)
    columns = {"Time": [f"{minute // 60 % 24}:{minute % 60}" for minute in minutes]}
    for number in range(1, 9):
        own = {
            "SoC": soc + rng.normal(number, 1, len(soc)),
            "Voltage": 48000 + 30 * soc + 0.05 * current + rng.normal(0, 5, len(soc)),
            "Current": np.abs(current) + rng.uniform(0, 50, len(soc)),
            "Temperature": np.full(len(soc), 20000 + 1000 * number),
        }
        columns |= {f"{k}_{number}": v.round() if number < 7 else np.nan for k, v in own.items()}
    return pd.DataFrame(columns)


def write_pylontech(folder, days=DAYS):
    folder.mkdir(parents=True)
    for day in days:
        (folder / f"{day}.csv.gz").write_bytes(
            gzip.compress(day_log(day).to_csv(index=False).encode())
        )
