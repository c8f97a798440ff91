"""How many charges tju-nca-soh does not trust, on its own type of cell and on others.

    python benchmarks/soh_trust.py val
    python benchmarks/soh_trust.py test

It needs `tju_charge`, `tju_raw` and `sdu_charge`. The test cells of the other
types are every fifth of the sorted names, from the third. It prints means over the cells, for logs
of 1 and of 9 charges, and for whole lives. A life is thinned to at most 100 charges.
"""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from data_sets import locate, run

import batlight
from batlight.data import counted_ah
from batlight.io import CURRENT, CYCLE, TIME
from batlight.runs.checkpoint import Checkpoint

MODEL = "tju-nca-soh"
MAX_CHARGES, STARTS = 100, 5  # a short log begins at this many places in each life


def cells(data: dict[str, Path], split: str) -> Iterator[tuple[str, Path, float]]:
    """Each cell's type, file and rated capacity."""
    own = Checkpoint.read(MODEL).entry["cells"][split]
    for kind, folder in (("own", "tju_charge"), ("own, raw", "tju_raw")):
        paths = (data[folder] / f"{name}.bdf.parquet" for name in own)
        yield from ((kind, path, 3.5) for path in paths if path.exists())
    for kind, folder, pattern, rated_ah in (
        ("TJU, other types", "tju_charge", "NCM_*", 3.5),
        ("TJU, other types", "tju_charge", "NCMNCA_*", 2.5),
        ("SDU", "sdu_charge", "*.bdf.parquet", 2.4),
    ):
        for number, path in enumerate(sorted(data[folder].glob(pattern))):
            if (number % 5 == 2) == (split == "test"):
                yield kind, path, rated_ah


def piece(rows: pd.DataFrame, rated_ah: float, rng: np.random.Generator) -> pd.DataFrame:
    """15 % from a random place in one cycle's charge, or all of a shorter charge."""
    rows = rows[rows[CURRENT] > 0.2 * rated_ah].drop_duplicates(TIME)
    percent = 100 * counted_ah(rows[TIME].to_numpy(), rows[CURRENT].to_numpy()) / rated_ah
    if percent[-1] <= 15:
        return rows
    start = rng.uniform(0, percent[-1] - 15)
    places = np.r_[start, percent[(percent > start) & (percent < start + 15)], start + 15]
    return pd.DataFrame({name: np.interp(places, percent, rows[name]) for name in rows})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("split", choices=("train", "val", "test"))
    split, data = parser.parse_args().split, locate("tju_charge", "tju_raw", "sdu_charge")
    model, rng, shares = batlight.load(MODEL), np.random.default_rng(0), []
    for kind, path, rated_ah in cells(data, split):
        whole = [rows for _, rows in pd.read_parquet(path).groupby(CYCLE)]
        whole = whole[:: 1 + (len(whole) - 1) // MAX_CHARGES]
        pieces = [piece(rows, rated_ah, rng) for rows in whole]
        for case, charges in {"whole charges": whole, "pieces of 15 %": pieces}.items():
            for name, count in {"1": 1, "9": 9, "life": len(charges)}.items():
                for first in set(np.linspace(0, len(charges) - count, STARTS).astype(int)):
                    log = pd.concat(charges[first : first + count])
                    with suppress(batlight.BatlightError):  # no charge is usable
                        rows, _ = model.estimate_with_notes(log, rated_capacity_ah=rated_ah)
                        shares.append((kind, case, name, path, 100 - 100 * rows["trusted"].mean()))
    keys = ["type", "case", "charges", "cell"]
    table = pd.DataFrame(shares, columns=[*keys, "percent"])
    table = table.groupby(keys, sort=False, as_index=False).mean()
    print("Not trusted, in %. Cells:", table.groupby("type")["cell"].nunique().to_dict())
    print(table.pivot_table("percent", "type", keys[1:3], sort=False).round(1).to_string())


if __name__ == "__main__":
    run(main)
