"""Forecasts of life over five folds, from whole, late and short histories.

    python benchmarks/life_histories.py [RECIPE ...] [--split val] [--only-other-types]

It needs the recipes' data sets. Together, the folds test every finished cell. With
`--split val`, the recipe's test cells are left out altogether: use that to compare ideas.
Then `tju-nca-life` forecasts cells of another type. Exits with 1 if a target is missed.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import data_sets
import numpy as np
import pandas as pd

import batlight
from batlight.config.settings import from_overrides
from batlight.data import Split
from batlight.inference.estimator import Estimator
from batlight.io import CYCLE
from batlight.training.experiment import Experiment
from batlight_plugins.life.cuts import starting_late, thinned
from batlight_plugins.life.datamodule import Life, LifeDataModule
from batlight_plugins.life.history import History

PACKAGED = "tju-nca-life"
RECIPES = ("life_severson", "life_sdu", "life_tju", "life_rwth", PACKAGED)
OTHER_TYPES = ("life_sdu", "life_rwth")  # Severson's records end before the model's threshold
WITH_ALL_NCM = {"data.dataset.name": "tju_relaxation"}  # `tju_charge` has only three NCM cells
FOLDS = 5
PERCENTS = (25, 50, 75)  # of the life, from which each cell is forecast
TARGET_COVERAGE = 85.0  # percent, in every late or short case
TARGET_RISE = 1.2  # of the error, without the first 10 %


def every_50_cycles(history: History) -> History:
    """Count back from the last row. A younger history keeps its first row too."""
    cycles = np.arange(history.last_cycle, history.cycles[0] - 1, -50)
    rows = np.unique(np.searchsorted(history.cycles, cycles))
    return history.take(rows) if len(rows) > 1 else thinned(history, 2)


CASES: dict[str, Callable[[History], History]] = {
    "whole": lambda history: history,
    "without the first 10 %": lambda history: starting_late(history, 0.1),
    "without the first 30 %": lambda history: starting_late(history, 0.3),
    "every 50 cycles": every_50_cycles,
    **{f"{n} rows, spread": lambda history, n=n: thinned(history, n) for n in (5, 3, 2)},
    **{f"the last {n} rows": lambda history, n=n: history.take(slice(-n, None)) for n in (5, 3, 2)},
}


def data_of(recipe: str, **overrides: str) -> tuple[LifeDataModule, dict[Split, dict[str, Life]]]:
    data = Experiment(from_overrides({"config": recipe, **overrides})).datamodule
    return data, data.load_lives()


def locate_data(recipes: Iterable[str], *others: str) -> None:
    modules = [Experiment(from_overrides({"config": recipe})).datamodule for recipe in recipes]
    public = [own.dataset for own in modules if getattr(own, "dataset", None) and not own.root]
    data_sets.locate(*(dataset.name for dataset in public if not dataset.url), *others)


def forecasts(model: Estimator, lives: Mapping[str, Life], cut: Callable) -> pd.DataFrame:
    """Forecast each finished cell as a user does, from a table."""
    tables, truth = {}, {}
    for name, (history, end) in lives.items():
        for percent in PERCENTS if end else ():
            if len(known := history.until(percent * end / 100)) > 1:
                known, key = cut(known), f"{name} at {percent}"
                tables[key] = pd.DataFrame({CYCLE: known.cycles, "soh_percent": known.soh_percent})
                truth[key] = {"percent": percent, "end": end}
    rows = model.estimates(pd.concat(tables, names=["cell", None]).reset_index("cell")).table
    rows = rows.join(pd.DataFrame(truth).T, "cell")
    holds = rows["end"].round().between(rows["eol_lower_cycle"], rows["eol_upper_cycle"])
    return rows.assign(
        error=100 * (rows["eol_cycle"] / rows["end"] - 1).abs(),
        coverage=100.0 * holds,
        width=100 * (rows["eol_upper_cycle"] - rows["eol_lower_cycle"]) / rows["end"],
        untrusted=100.0 * ~rows["trusted"],
        silently_wrong=100.0 * (rows["trusted"] & ~holds),
    )


def folds(recipe: str, split: str) -> Iterator[tuple[list[str], dict[str, Life]]]:
    """Yield the names of the training cells, and the lives of the test cells."""
    _, splits = data_of(recipe)
    lives = splits["train"] | (splits["test"] if split == "test" else {})
    finished = sorted(name for name, life in lives.items() if life.end_cycle)
    for first in range(FOLDS):
        tested = {name: lives[name] for name in finished[first::FOLDS]}
        yield [name for name in lives if name not in tested], tested


def over_folds(recipe: str, split: str) -> bool:
    """Print the scores, and say whether the targets are met."""
    parts, fits = [], []
    for trained, tested in folds(recipe, split):
        with tempfile.TemporaryDirectory() as folder:
            cells = {"data.train_cells": trained, "data.test_cells": list(tested)}
            run = batlight.fit(recipe, cells, run_dir=Path(folder, "run"), quiet=True)
            model = batlight.load(run.path)
            fits.append(pd.read_parquet(run.path / "predictions.parquet"))
        parts += [forecasts(model, tested, cut).assign(case=case) for case, cut in CASES.items()]
    rows, fit = pd.concat(parts), pd.concat(fits)
    table = summary(rows, "case")
    print(f"\n{recipe}: {fit['cell'].nunique()} cells\n{table.round(1).to_string()}")
    for name in ("extra_trees", "median_life", "straight_line"):
        errors = 100 * (fit[name] - fit["target"]).abs() / (fit["target"] + fit[CYCLE])
        print(f"{name}, from whole histories: {errors.mean():.1f}")
    rise = table["error"].iloc[1] / table["error"].iloc[0]
    print(f"The error without the first 10 % is {rise:.2f} times as large.", flush=True)
    return rise <= TARGET_RISE and table["coverage"].iloc[1:].min() >= TARGET_COVERAGE


def on_other_types() -> None:
    """Each cell has its right rated capacity, and the truth is the packaged model's threshold."""
    model, parts = batlight.load(PACKAGED), []
    threshold = model.sampler.end_of_life_percent
    for recipe in OTHER_TYPES:
        data, splits = data_of(recipe)
        data.end_life_at(threshold)
        lives = {name: data.life_of(life.history) for name, life in splits["test"].items()}
        parts.append(forecasts(model, lives, CASES["whole"]).assign(cells=recipe))
    _, splits = data_of("life_tju", **WITH_ALL_NCM)  # the model has seen none of its NCM cells
    lives = {k: v for cells in splits.values() for k, v in cells.items() if k.startswith("NCM_")}
    parts.append(forecasts(model, lives, CASES["whole"]).assign(cells="TJU, NCM"))
    print(f"\n{PACKAGED} on other types\n{summary(pd.concat(parts), 'cells').round(1).to_string()}")


def summary(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    """All in percent: errors and widths of the life, and the others of the forecasts."""
    groups = rows.groupby(key, sort=False)
    table = groups[["error", "coverage", "width", "untrusted", "silently_wrong"]].mean()
    by_age = rows.pivot_table("error", key, "percent").rename(columns="at {:.0f}".format)
    return table.join(by_age).assign(forecasts=groups.size())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", default=RECIPES)
    parser.add_argument("--split", choices=("val", "test"), default="test")
    parser.add_argument("--only-other-types", action="store_true", help="leave out the folds")
    args = parser.parse_args()
    logging.getLogger("lightning.fabric.utilities.seed").setLevel(logging.WARNING)
    recipes = [] if args.only_other_types else args.recipes
    if other_types := args.only_other_types or (args.split == "test" and PACKAGED in recipes):
        locate_data([*recipes, *OTHER_TYPES], *WITH_ALL_NCM.values())
    else:
        locate_data(recipes)
    met = [over_folds(recipe, args.split) for recipe in recipes]
    if other_types:
        on_other_types()
    return int(not all(met))


if __name__ == "__main__":
    data_sets.run(main)
