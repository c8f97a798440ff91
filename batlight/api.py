"""`batlight.fit`, and the run that it returns."""

import io
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch import Callback

from batlight.config.settings import NO_VALUE, RECIPE, Setting, from_overrides
from batlight.errors import BatlightError
from batlight.report import summary
from batlight.runs.folder import RunFolder, read_json
from batlight.training import distributed, fitting
from batlight.training.experiment import Experiment
from batlight.training.hand_over import handed_over
from batlight.training.isolation import isolated


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A finished fit. Printed, or as the last line of a notebook's cell, it shows its summary."""

    path: Path  # the run folder, which `batlight.load` opens
    metrics: dict[str, Any]  # as in its metrics.json
    predictions: pd.DataFrame  # of the test data, with `target`; empty if that was not scored
    _text: str
    _html: str

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return self._html


def fit(
    recipe: str | Path | Sequence[str | Path],
    overrides: Mapping[str, Any] | None = None,
    *,
    run_dir: str | Path | None = None,
    callbacks: Sequence[Callback] = (),
    quiet: bool = False,
) -> Run:
    """Train a recipe, calibrate its intervals, test it and write its report, like the command.

    Args:
        recipe: A file or a packaged recipe. Of several, later ones override earlier ones.
        overrides: Python values by the command line's keys, such as `data.files`, `init_from`,
            `ckpt_path` or `all_folds`. `data.files` also takes pandas tables by cell name.
        run_dir: A new folder. By default one under `runs/`.
        callbacks: For Lightning's trainer, beside those of the recipe.
        quiet: Print nothing.
    """
    recipes = recipe if isinstance(recipe, list | tuple) else [recipe]
    if not all(isinstance(name, str | Path) for name in recipes):
        raise BatlightError(f"A recipe is a file or a packaged recipe's name, not {recipe!r:.80}.")
    settings = [Setting(RECIPE, name) for name in recipes]
    for key, value in from_overrides(overrides):
        if key != "all_folds" or value:
            settings.append(Setting(key, NO_VALUE if key == "all_folds" else value))
    settings += from_overrides(None if run_dir is None else {"run_dir": run_dir})
    try:
        with redirect_stdout(io.StringIO()) if quiet else nullcontext():
            folder = fit_settings(settings, callbacks)
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning exits on Ctrl-C
            raise stop.__context__ from None
        raise
    metrics = read_json(folder.metrics)
    tables = [pd.read_parquet(folder.predictions)] if folder.predictions.is_file() else []
    for number, fold in enumerate(metrics.get("folds", ()), 1):
        tables.append(pd.read_parquet(folder.fold(number).predictions).assign(fold=fold))
    predictions = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    return Run(folder.path, metrics, predictions, *summary(folder.path))


@isolated()
def fit_settings(settings: Sequence[Setting], callbacks: Sequence[Callback] = ()) -> RunFolder:
    experiment = handed_over(Experiment(settings))
    if not experiment.config["all_folds"]:
        folder = fitting.fit(experiment, callbacks=callbacks)
        distributed.shut_down()
        return folder
    if callbacks:
        raise BatlightError("With all_folds, name callbacks under trainer.callbacks.")
    from batlight.studies.comparison.runner import fit_folds  # late, as few fits need studies

    return fit_folds(experiment)
