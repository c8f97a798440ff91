"""Fit a recipe once for each fold of its data, and sum up."""

import json
import statistics
from collections.abc import Sequence
from typing import Any

from batlight.errors import BatlightError
from batlight.runs.folder import RunFolder, write_json
from batlight.training import console
from batlight.training.experiment import Experiment
from batlight.training.run import fit


def fit_folds(experiment: Experiment, arguments: Sequence[str]) -> None:
    """Each fold gets a run folder in that of the whole, whose `metrics.json` has mean and sd."""
    if experiment.config["ckpt_path"]:
        raise BatlightError("--all_folds starts new fits. Resume one fold from its own folder.")
    folder, scores = RunFolder.unused(experiment.config["run_dir"], experiment.label), {}
    experiment.datamodule.prepare_data()
    for number, name in enumerate(experiment.datamodule.folds(), 1):
        own = [f"--data.fold={number}", f"--run_dir={folder.path / f'fold_{number}'}"]
        scores[name] = json.loads(fit(Experiment([*arguments, *own])).metrics.read_bytes())
    if any("test" not in own for own in scores.values()):
        return
    rows = {name: _by_method(own) for name, own in scores.items()}
    summary = {method: _spread([own[method] for own in rows.values()]) for method in rows[name]}
    write_json(folder.metrics, {"folds": rows, "over_folds": summary})
    console.print_folds(rows, summary)
    console.print_field("Metrics", folder.metrics)


def _by_method(metrics: dict[str, Any]) -> dict[str, dict[str, Any]]:
    others = {
        f"{kind}: {name}": {key: scores[key] for key in metrics["test"]}
        for kind, section in (("branch", "branches"), ("baseline", "baselines"))
        for name, scores in metrics.get(section, {}).items()
    }
    return {"model": metrics["test"], **others}


def _spread(folds: list[dict[str, Any]]) -> dict[str, dict[str, float] | None]:
    by_metric = {key: [own[key] for own in folds] for key in folds[0]}
    return {
        key: None
        if None in values
        else {"mean": statistics.mean(values), "sd": statistics.stdev(values)}
        for key, values in by_metric.items()
    }
