"""Fit, score and predict: each checks all that it can before it creates a run folder."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
import yaml
from lightning.pytorch import Callback
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from batlight.data import Split
from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write
from batlight.nn import FusedNetwork
from batlight.runs.checkpoint import Checkpoint
from batlight.runs.folder import RunFolder, write_json, write_text
from batlight.training import compatibility, console, fine_tuning
from batlight.training.callbacks import BestAndLast, CollectEstimates, SeedEachStep, Stopwatch
from batlight.training.experiment import Experiment
from batlight.training.provenance import provenance


def fit(experiment: Experiment) -> RunFolder:
    """Train, or resume from `ckpt_path`; then score the best checkpoint on the test cells."""
    task, data, saved, origin = experiment.model, experiment.datamodule, None, None
    if path := experiment.config["ckpt_path"]:
        saved = Checkpoint.read(RunFolder(path).last if path.is_dir() else path)
        compatibility.check_network(saved, task.network)
    elif path := experiment.config["init_from"]:
        origin = Checkpoint.read(path)
        fine_tuning.check_shape(origin, task.network)
    folder = _folder_for_fit(experiment, saved)
    keeper, stopwatch = BestAndLast(folder), Stopwatch()
    run = _Run(experiment, folder, "fit", [SeedEachStep(experiment.seed), stopwatch, keeper])
    if saved:
        compatibility.check_resumable(saved, experiment.recipe(), data.summary(), run.trainer)
        _carry_over(saved, folder)
    else:
        if origin:
            compatibility.check_unseen(origin, data.summary())
            task.network.calibrate(data.calibration_batches())
            fine_tuning.start_from(origin, task.network)
            task.inherited_cells = origin.seen_cells
        folder.claim()
    run.start()

    try:
        resume_from = saved.path if saved else None
        run.trainer.fit(task, datamodule=data, ckpt_path=resume_from, weights_only=True)
    except SystemExit as stop:  # Lightning's answer to Ctrl-C and SIGTERM
        if folder.last.is_file():
            command = f"batlight fit -c {folder.config} --ckpt_path {folder.last}"
            console.print_field("Resume", command)
        raise SystemExit(stop.code or 1) from None
    except (MisconfigurationException, RuntimeError) as error:
        # Mistakes that Lightning sees only while it runs. EarlyStopping has no type of its own.
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
            raise
        raise BatlightError(f"trainer: {error}") from error

    timing, epochs = stopwatch.state_dict(), run.trainer.current_epoch
    run.record(training={"epochs": epochs, "best_epoch": keeper.best_epoch, **timing})
    console.print_field(
        "Trained",
        f"{timing['seconds']:.0f} s, {timing['median_step_s']:.3g} s a step; "
        f"epoch {keeper.best_epoch} of {epochs} was best",
    )
    scores = {"val": {"mae": keeper.best_error}} if math.isfinite(keeper.best_error) else {}
    if run.trainer.limit_test_batches == 0:
        write_json(folder.metrics, scores)
        console.print_field("Metrics", f"{folder.metrics} (not tested)")
    else:
        task.load_state_dict(Checkpoint.read(folder.best).content["state_dict"])
        run.score("test", scores)
    return folder


def evaluate(experiment: Experiment, split: Split) -> RunFolder:
    """Score a checkpoint on one split, into a new run folder."""
    run = _start_from_checkpoint(experiment, "validate" if split == "val" else "test")
    run.score(split, {})
    return run.folder


def predict(experiment: Experiment) -> RunFolder:
    """Write a checkpoint's estimates for the test cells, unscored, into a new run folder."""
    run = _start_from_checkpoint(experiment, "predict")
    run.trainer.predict(experiment.model, datamodule=experiment.datamodule)
    run.write_predictions(run.estimated_rows("test"))
    console.print_field("Estimates", run.folder.predictions)
    return run.folder


class _Run:
    """A trainer with its data loaded, and the files that it writes once it has started."""

    def __init__(
        self,
        experiment: Experiment,
        folder: RunFolder,
        stage: str,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        self.experiment, self.folder, self.collected = experiment, folder, CollectEstimates()
        self.task, self.data = experiment.model, experiment.datamodule
        self.trainer = experiment.make_trainer(folder, [self.collected, *callbacks])
        self.data.prepare_data()
        self.data.setup(stage)
        self.provenance = provenance(experiment, self.trainer)

    def record(self, **facts: Any) -> None:
        self.provenance |= facts
        write_json(self.folder.provenance, self.provenance)

    def start(self, **facts: Any) -> None:
        recipe = yaml.safe_dump(self.experiment.recipe(), sort_keys=False, allow_unicode=True)
        write_text(self.folder.config, recipe)
        self.record(**facts)
        console.print_field("Run folder", self.folder.path)
        console.print_data(self.data.summary())
        console.print_model(self.task.network, self.provenance)

    def estimated_rows(self, split: Split) -> pd.DataFrame:
        if not self.collected.indices:
            raise BatlightError("Nothing was estimated. Raise the trainer's limit on batches.")
        rows = self.data.rows(split).iloc[self.collected.indices]
        return rows.assign(prediction=self.collected.estimates)

    def write_predictions(self, rows: pd.DataFrame) -> None:
        with atomic_write(self.folder.predictions) as file:
            rows.to_parquet(file, index=False)

    def score(self, split: Split, other_scores: dict[str, Any]) -> None:
        loop = self.trainer.test if split == "test" else self.trainer.validate
        loop(self.task, datamodule=self.data, verbose=False)
        result = self.task.evaluate(self.estimated_rows(split), self.data, split)
        self.write_predictions(result.rows)
        scores = {split: result.pooled, **other_scores, "per_cell": result.per_cell}
        if result.per_group:
            scores["per_group"] = result.per_group
        kind = "Test" if split == "test" else "Validation"
        title = f"{kind} errors on {self.data.summary().description}"
        if isinstance(network := self.task.network, FusedNetwork):
            scores["branches"], scores["fusion"] = result.branches, network.mode
            title += f"; {network.mode}"
        write_json(self.folder.metrics, scores | result.details | {"baselines": result.baselines})
        console.print_results(title, result)
        console.print_field("Metrics", self.folder.metrics)
        for name, figure in result.figures.items():
            with atomic_write(self.folder.plot(name)) as file:
                figure.savefig(file, format="png")
            console.print_field("Plot", self.folder.plot(name))


def _folder_for_fit(experiment: Experiment, saved: Checkpoint | None) -> RunFolder:
    run_dir = experiment.config["run_dir"]
    if saved and (run_dir is None or run_dir.resolve() == saved.path.parent.resolve()):
        folder = RunFolder(saved.path.parent)
        if saved.path != folder.last and saved.resumable:
            raise BatlightError(f"{saved.path} is not the run's last.ckpt. Add a new --run_dir.")
        return folder
    return RunFolder.unused(run_dir, experiment.label)


def _carry_over(saved: Checkpoint, folder: RunFolder) -> None:
    """A fit that resumes in a new folder takes its checkpoints along, as the best may be past."""
    origin = RunFolder(saved.path.parent)
    if folder != origin:
        folder.claim()
        for source, copy in ((origin.best, folder.best), (saved.path, folder.last)):
            with atomic_write(copy) as file:
                file.write(source.read_bytes())


def _start_from_checkpoint(experiment: Experiment, stage: str) -> _Run:
    path = experiment.config["ckpt_path"]
    if path is None and experiment.source:
        beside = RunFolder(experiment.source.parent)
        path = beside.best if experiment.source == beside.config else None
    if path is None:
        raise BatlightError("No trained model is named. Add --ckpt_path with a run folder.")
    saved = Checkpoint.read(path)
    compatibility.check_network(saved, experiment.model.network)
    run = _Run(experiment, RunFolder.unused(experiment.config["run_dir"], stage), stage)
    if stage == "test":
        compatibility.check_unseen(saved, run.data.summary())
    run.task.load_state_dict(saved.content["state_dict"])
    run.folder.claim()
    run.start(checkpoint=str(saved.path))
    return run
