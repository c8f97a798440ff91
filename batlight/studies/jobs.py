"""Run one fit of a study, and tell whether its settings or its data have changed."""

import hashlib
import io
import json
import shutil
from collections.abc import Sequence
from contextlib import redirect_stdout
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from filelock import BaseFileLock, FileLock
from lightning.pytorch import Callback

from batlight.config.settings import NO_VALUE, RECIPE, Setting, are_tables, as_text, from_overrides
from batlight.data import Split
from batlight.errors import BatlightError
from batlight.report import write_report
from batlight.runs.folder import RunFolder, read_json
from batlight.runs.recipes import read_chain
from batlight.training.experiment import Experiment
from batlight.training.fitting import fit
from batlight.training.hand_over import handed_over

_SET_BY_STUDY = ("run_dir", "ckpt_path", "all_folds", "print_config")


def settings_of(*overrides: Any, recipe: str | Path | None = None) -> list[Setting]:
    """The recipe, then the overrides in their order, without any that a study must set itself."""
    settings = [setting for given in overrides for setting in from_overrides(given)]
    for key, value in settings:
        if key in _SET_BY_STUDY:
            raise BatlightError(f"{key} cannot be set, because the study sets it for each run.")
        if value is NO_VALUE:
            raise BatlightError(f"The override --{key} has no value.")
    return [Setting(RECIPE, recipe), *settings] if recipe else settings


def _identity(value: Any) -> str:
    """Text that differs for different values, also if they are tables in memory."""
    if not are_tables(value):
        return as_text(value)
    tables = {name: pd.DataFrame(table) for name, table in value.items()}
    return repr([(k, [*t], int(pd.util.hash_pandas_object(t).sum())) for k, t in tables.items()])


def digest(settings: Sequence[Setting], *more: Any) -> str:
    """Hash the settings, with each recipe's content in place of its name. Studies store this."""
    contents = [
        [recipe for _, recipe in read_chain(str(value))]
        if key == RECIPE
        else [f"--{key}", _identity(value)]
        for key, value in settings
        if key != "data.root" and not key.startswith("trainer.logger")
    ]
    return hashlib.sha256(json.dumps([contents, *more], default=str).encode()).hexdigest()[:10]


class DataVersion(NamedTuple):
    digest: str  # of the inputs and the labels as the model gets them
    fingerprints: dict[str, str]

    def was_used_by(self, run: RunFolder) -> bool:
        """Compare with a run that has no digest. The fingerprints do not cover every channel."""
        known = run.provenance.is_file()
        return known and read_json(run.provenance)["data"]["fingerprints"] == self.fingerprints


def data_version(settings: Sequence[Setting], known: dict[str, DataVersion]) -> DataVersion:
    """`known` is a cache, so that settings with the same data load it only once."""
    data_settings = (s for s in settings if s.key.partition(".")[0] in (RECIPE, "data"))
    key = repr([(name, _identity(value)) for name, value in data_settings])
    if key not in known:
        data = Experiment([*settings, Setting("seed_everything", 0)]).datamodule
        data.prepare_data()
        data.setup("fit")
        fingerprints = data.summary().fingerprints
        hashed = hashlib.sha256(repr(sorted(fingerprints.items())).encode())
        loaders = data.calibration_batches(), data.val_dataloader(), data.test_dataloader()
        for batch in chain(*loaders):
            for tensor in (batch.inputs, batch.time_s, *batch.context.values(), batch.target):
                hashed.update(np.asarray(tensor).tobytes())
        known[key] = DataVersion(hashed.hexdigest()[:8], fingerprints)
    return known[key]


def lock(folder: Path) -> BaseFileLock:
    """A worker holds this lock while it uses `folder`. The system frees it if the worker dies."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(folder.with_name(f".{folder.name}.lock"))


def build(settings: Sequence[Setting], study: str) -> Experiment:
    experiment = handed_over(Experiment(settings, study=study))
    experiment.launch_processes()
    return experiment


def finish(
    settings: Sequence[Setting],
    folder: RunFolder,
    study: str,
    split: Split,
    callbacks: Sequence[Callback] = (),
) -> None:
    """Start the run, or go on from its last epoch. `folder` belongs to the study."""
    if folder.metrics.is_file():
        if not folder.report.is_file():
            write_report([folder.path], folder.report)
        return
    changes = {"run_dir": folder.path, "trainer.enable_progress_bar": False}
    if folder.last.is_file():
        changes["ckpt_path"] = folder.last
    elif folder.path.exists():  # killed within its first epoch
        shutil.rmtree(folder.path)
    with redirect_stdout(io.StringIO()):
        fit(build([*settings, *from_overrides(changes)], study), split, callbacks)
