"""The study behind `batlight select-features`: its settings, and what it writes."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from batlight.config.settings import Overrides, plain
from batlight.data.datamodule import flat_examples
from batlight.errors import BatlightError, require_positive, suggest
from batlight.io.writing import write_table
from batlight.runs.folder import RunFolder, write_json, write_yaml
from batlight.studies.feature_selection import subsets
from batlight.studies.jobs import settings_of
from batlight.training.console import print_data, print_field
from batlight.training.experiment import Experiment
from batlight.training.isolation import isolated

_THRESHOLDS = [
    *np.arange(0.3, 0.9, 0.05).round(2).tolist(),
    *(1 - np.geomspace(0.1, 1e-4, 31)).round(5).tolist(),
]


@dataclass(frozen=True, kw_only=True)
class SelectionStudy:
    """Choose among the channels of a recipe.

    Args:
        recipe: A recipe with a label at each step. Its channels are the candidates.
        overrides: Flags for that recipe, such as `--data.files=logs`.
        most_features: The largest subset that may be chosen.
        weights: The weights of the error, the number of channels and the cost in the score Q.
        costs: The cost of each channel, or 1 if it is not listed. By default, the computation.
        thresholds: The correlations above which a feature counts as redundant.
        draws: How many random sets of weights the sensitivity analysis tries.
        least_error_weight: The lowest weight of the error in the grid of that analysis.
        seed: The seed of the random weights.
    """

    recipe: str
    overrides: Overrides = field(default_factory=list)
    most_features: int | None = None
    weights: tuple[float, float, float] = (0.4, 0.1, 0.5)
    costs: dict[str, float] | None = None
    thresholds: list[float] = field(default_factory=_THRESHOLDS.copy)
    draws: int = 300
    least_error_weight: float = 0.4
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive(draws=self.draws)
        require_positive(most_features=1 if self.most_features is None else self.most_features)
        if min(self.weights) < 0 or not math.isclose(sum(self.weights), 1):
            raise BatlightError(
                f"weights must not be negative and must sum to 1, not {self.weights}."
            )
        if not self.thresholds or not all(0 < value <= 1 for value in self.thresholds):
            raise BatlightError("thresholds needs one or more numbers above 0 and at most 1.")
        if not 0 <= self.least_error_weight <= 1 or self.seed < 0:
            raise BatlightError("least_error_weight must be from 0 to 1, and seed at least 0.")


@isolated()
def select_features(study: SelectionStudy, run_dir: Path | None) -> None:
    """Use the training and the validation rows, and never the test rows."""
    folder = RunFolder.unused(run_dir, "features")
    data = Experiment(settings_of(study.overrides, recipe=study.recipe)).datamodule
    if not data.spec.per_step:
        raise BatlightError(
            f"{study.recipe} has no label at each step, which select-features needs."
        )
    names = data.spec.channels
    for name in (study.costs or {}).keys() - set(names):
        raise BatlightError(f"costs: there is no channel {name!r}. {suggest(name, names)}")
    data.prepare_data()
    data.setup("fit")
    print_data(data.summary())
    train, val = flat_examples(data.calibration_batches()), flat_examples(data.val_dataloader())
    spearman = subsets.Correlations.measure(train, names)
    if not spearman.with_target.any():
        raise BatlightError("No channel varies with the label. Check data.channels and the label.")

    swept = subsets.sweep(spearman, train, val, study.thresholds, study.most_features, study.costs)
    weights = np.array([study.weights])
    swept["q"] = subsets.objective(swept, weights)[0]
    chosen = int(subsets.winners(swept, weights)["subset"][0])
    analyses = {
        "dirichlet": subsets.winners(swept, subsets.dirichlet_weights(study.draws, study.seed)),
        "grid": subsets.winners(swept, subsets.grid_weights(study.least_error_weight)),
    }
    features, rmse = list(swept["features"][chosen]), swept["error"][chosen]
    shares = {name: float((won["subset"] == chosen).mean()) for name, won in analyses.items()}

    folder.claim()
    write_yaml(folder.config, plain(study))
    fragment: dict[str, Any] = {"channels": features, **({"pack": None} if data.spec.pack else {})}
    if data.spec.zeroed_channels:
        fragment["zeroed_channels"] = [n for n in data.spec.zeroed_channels if n in features]
    write_yaml(folder.path / "features.yaml", {"data": {"init_args": fragment}})
    write_json(folder.metrics, {"features": features, "val": {"rmse": rmse}, "wins": shares})
    table = swept.assign(features=swept["features"].str.join("; "))
    write_table(table.rename_axis("subset").reset_index(), folder.path / "sweep.csv")
    sensitivity = pd.concat(analyses, names=["analysis"]).reset_index(0)
    write_table(sensitivity, folder.path / "sensitivity.csv")
    folder.write_plot("correlations", subsets.plot_correlations(spearman))
    folder.write_plot("sweep", subsets.plot_sweep(swept, chosen))
    folder.write_plot("sensitivity", subsets.plot_sensitivity(analyses, swept))

    terms = zip(subsets.TERMS, study.weights, strict=True)
    stated = ", ".join(f"{term} {weight:g}" for term, weight in terms)
    print_field("Chosen", f"{', '.join(features)}: {len(features)} of {len(names)}, with {stated}")
    print_field("Ridge", f"validation RMSE {rmse:.3f}")
    print_field("Wins", "{dirichlet:.0%} of the draws and {grid:.0%} of the grid".format(**shares))
    print_field("Use", f"batlight fit --config RECIPE --config {folder.path / 'features.yaml'}")
