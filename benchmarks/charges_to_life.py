"""From everyday charges to remaining life, with the two packaged models on their test cells.

    python benchmarks/charges_to_life.py

It needs `tju_charge`. It prints the mean error in percent of the true life, from
the first 25, 50 and 75 % of each life, and how many of the intervals hold it.
"""

import numpy as np
import pandas as pd
from data_sets import locate, run

import batlight
from batlight.io import CYCLE
from batlight.runs.recipes import packaged_recipes, read_mapping
from batlight_plugins.life.history import History

RATED_AH, END_PERCENT = 3.5, 75
PIECE_ROWS = 14  # of the 48 in a charge; about 15 % of the rated capacity


def main() -> None:
    folder = locate("tju_charge")["tju_charge"]
    soh, life, rng = (
        batlight.load("tju-nca-soh"),
        batlight.load("tju-nca-life"),
        np.random.default_rng(0),
    )
    capacities, results = pd.read_parquet(folder / "capacity.parquet"), []
    for cell in read_mapping(packaged_recipes()["tju-nca-life"])["data"]["init_args"]["test_cells"]:
        measured = capacities[capacities["cell"] == cell]
        percent = 100 * measured.set_index(CYCLE)["capacity_ampere_hour"] / RATED_AH
        if (end := History.of(percent).first_below(END_PERCENT)) is None:
            continue
        log = pd.read_parquet(folder / f"{cell}.bdf.parquet")
        pieces = pd.concat(
            rows[rng.integers(len(rows) - PIECE_ROWS + 1) :][:PIECE_ROWS]
            for _, rows in log.groupby(CYCLE)
        )
        histories = {"measured capacities": measured}
        for name, table in {"whole charges": log, "one piece of each charge": pieces}.items():
            histories[name] = soh.estimate_with_notes(table)[0]
        for name, history in histories.items():
            for share in (25, 50, 75):
                row = life.estimate_with_notes(history[history[CYCLE] <= share * end / 100])[
                    0
                ].iloc[0]
                holds = row["eol_lower_cycle"] <= end <= row["eol_upper_cycle"]
                results.append((name, share, 100 * abs(row["eol_cycle"] - end) / end, 100 * holds))
    rows = pd.DataFrame(results, columns=["history", "share", "error", "holds"])
    table = rows.pivot_table("error", "history", "share", sort=False)
    table = table.assign(mean=table.mean(axis=1), coverage=rows.groupby("history")["holds"].mean())
    print(table.round(1).to_string())


if __name__ == "__main__":
    run(main)
