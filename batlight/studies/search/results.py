"""What a search leaves in its folder: the best recipes, a table of trials, and the report."""

from pathlib import Path
from typing import Any

import optuna
import pandas as pd
from optuna.trial import FrozenTrial, TrialState

from batlight.errors import BatlightError
from batlight.io.writing import write_table
from batlight.report import write_report
from batlight.report.search import Json, ranked, trial_table
from batlight.runs.folder import StudyFolder, write_yaml
from batlight.studies.search.settings import Search
from batlight.training.console import print_field, print_table
from batlight.training.experiment import Experiment

_SHOWN = 5  # trials on the console


def state_name(trial: FrozenTrial) -> str:
    if trial.state == TrialState.FAIL:
        return "failed" if "error" in trial.user_attrs else "interrupted"
    return trial.state.name.lower()


def summary(search: Search, trial: FrozenTrial) -> str:
    outcome = trial.user_attrs.get("error", state_name(trial))
    if trial.state == TrialState.COMPLETE:
        pairs = zip(search.objectives, trial.values, strict=True)
        outcome = ", ".join(f"{name} {value:.5g}" for name, value in pairs)
    drawn = trial.user_attrs.get("overrides", [])
    shown = (f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in drawn)
    return f"{'failed: ' if state_name(trial) == 'failed' else ''}{outcome}  ({' '.join(shown)})"


def conclude(search: Search, study: optuna.Study, folder: StudyFolder) -> None:
    front = {trial.number for trial in study.best_trials}
    trials = [
        {
            "number": trial.number,
            "state": state_name(trial),
            "values": trial.values if trial.state == TrialState.COMPLETE else None,
            "best": trial.number in front,
            "overrides": dict(trial.user_attrs.get("overrides", [])),
            "baselines": trial.user_attrs.get("baselines", {}),
            "error": trial.user_attrs.get("error"),
        }
        for trial in study.trials
        if trial.state.is_finished()
    ]
    results = {"kind": "tune", "name": search.name, "recipe": search.recipe, "trials": trials}
    results |= {"objectives": search.objectives, "directions": search.directions}
    folder.write_results(**results)
    write_table(_table(search, trials), folder.path / "trials.csv")
    write_report([folder.path], folder.report)
    if not front:
        cause = next((trial["error"] for trial in trials if trial["error"]), "All were pruned.")
        raise BatlightError(f"No trial is complete. {cause}")

    best = [trial for trial in ranked(results) if trial["best"]]
    _write_recipe(folder.path / "best.yaml", search, best[0])
    if len(search.objectives) > 1:
        _write_front(search, best, folder)
        title, shown = "The Pareto front", best
    else:
        title, shown = "The best trials", ranked(results)[:_SHOWN]
    print_table(f"{title}, on validation data", trial_table(results, shown))
    print_field("Report", folder.report)
    print_field("Use", f"batlight fit --config {folder.path / 'best.yaml'}")


def _table(search: Search, trials: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {key: trial[key] for key in ("number", "state", "best", "error")}
        | dict(zip(search.objectives, trial["values"] or (), strict=False))
        | trial["overrides"]
        for trial in trials
    )


def _write_front(search: Search, best: list[Json], folder: StudyFolder) -> None:
    (front := folder.path / "pareto").mkdir(exist_ok=True)
    paths = {front / f"trial_{trial['number']}.yaml": trial for trial in best}
    for path, trial in paths.items():
        _write_recipe(path, search, trial)
    for path in set(front.glob("trial_*.yaml")) - paths.keys():
        if path.stem.removeprefix("trial_").isdecimal():  # a later trial has beaten it
            path.unlink(missing_ok=True)


def _write_recipe(path: Path, search: Search, trial: Json) -> None:
    recipe = Experiment(search.settings(trial["overrides"])).recipe()
    write_yaml(path, recipe, f"# Trial {trial['number']} of the search {search.name!r}.\n")
