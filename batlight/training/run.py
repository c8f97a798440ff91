"""Fit, score and predict: each checks all that it can before it creates a run folder."""

import sys
from typing import Any

import pandas as pd
import torch
import yaml
from lightning.pytorch import Callback, Trainer

from batlight.data import Split
from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write
from batlight.runs.checkpoint import Checkpoint
from batlight.runs.folder import RunFolder, write_json, write_text
from batlight.training import compatibility, console
from batlight.training.callbacks import BestAndLast, EpochLines, SeedEachStep, Stopwatch
from batlight.training.experiment import Experiment
from batlight.training.provenance import provenance


def fit(experiment: Experiment) -> RunFolder:
    """Train, or resume from `ckpt_path`; then score the best checkpoint on the test cells."""
    task, data, config = experiment.model, experiment.datamodule, experiment.config
    saved = None
    if path := config["ckpt_path"]:
        saved = Checkpoint.read(RunFolder(path).last if path.is_dir() else path)
        compatibility.check_network(saved, task.network)
    folder = _folder_for_fit(experiment, saved)
    keeper, stopwatch = BestAndLast(folder), Stopwatch()
    callbacks: list[Callback] = [SeedEachStep(experiment.seed), stopwatch, keeper]
    trainer = experiment.make_trainer(
        folder, callbacks + [EpochLines()] * (not sys.stdout.isatty())
    )
    _load_data(experiment, "fit")
    if saved:
        _prepare_resume(experiment, trainer, saved, folder)
    else:
        folder.claim()
    record = _start(experiment, trainer, folder)

    try:
        trainer.fit(task, datamodule=data, ckpt_path=saved and saved.path, weights_only=True)
    except SystemExit as stop:  # Lightning's answer to Ctrl-C and SIGTERM
        if folder.last.is_file():
            console.print_field(
                "Resume", f"batlight fit -c {folder.config} --ckpt_path {folder.last}"
            )
        raise SystemExit(stop.code or 1) from None

    timing = stopwatch.state_dict()
    record["training"] = {
        "epochs": trainer.current_epoch,
        "best_epoch": keeper.best_epoch,
        **timing,
    }
    write_json(folder.provenance, record)
    console.print_field(
        "Trained",
        f"{timing['seconds']:.0f} s, {timing['median_step_s']:.3g} s a step; "
        f"epoch {keeper.best_epoch} of {trainer.current_epoch} was best",
    )
    task.load_state_dict(Checkpoint.read(folder.best).content["state_dict"])
    validated = keeper.best_error != float("inf")
    _score(
        experiment,
        trainer,
        folder,
        "test",
        {"val": {"mae": keeper.best_error}} if validated else {},
    )
    return folder


def evaluate(experiment: Experiment, split: Split) -> RunFolder:
    """Score a checkpoint on one split, into a new run folder."""
    trainer, folder = _start_from_checkpoint(experiment, split, scored=True)
    _score(experiment, trainer, folder, split, {})
    return folder


def predict(experiment: Experiment) -> RunFolder:
    """Write a checkpoint's estimates for the test cells, unscored, into a new run folder."""
    trainer, folder = _start_from_checkpoint(experiment, "test", scored=False)
    _write_predictions(folder, _predict(experiment, trainer, "test"))
    console.print_field("Estimates", folder.predictions)
    return folder


def _folder_for_fit(experiment: Experiment, saved: Checkpoint | None) -> RunFolder:
    run_dir = experiment.config["run_dir"]
    if saved and (run_dir is None or run_dir.resolve() == saved.path.parent.resolve()):
        folder = RunFolder(saved.path.parent)
        if saved.path != folder.last and "optimizer_states" in saved.content:
            raise BatlightError(f"{saved.path} is not the run's last.ckpt. Add a new --run_dir.")
        return folder
    return RunFolder.unused(run_dir, experiment.label)


def _prepare_resume(
    experiment: Experiment, trainer: Trainer, saved: Checkpoint, folder: RunFolder
) -> None:
    compatibility.check_resumable(saved, experiment.recipe(), experiment.datamodule.summary())
    done = saved.content["epoch"] + 1
    if trainer.max_epochs is not None and 0 < trainer.max_epochs < done:
        raise BatlightError(f"{saved.path} has {done} epochs behind it. Raise trainer.max_epochs.")
    origin = RunFolder(saved.path.parent)
    if not origin.best.is_file():
        raise BatlightError(f"{origin.best} is missing. A fit resumes from its whole run folder.")
    if folder != origin:
        folder.claim()
        for source, copy in ((origin.best, folder.best), (saved.path, folder.last)):
            with atomic_write(copy) as file:
                file.write(source.read_bytes())


def _start_from_checkpoint(
    experiment: Experiment, split: Split, scored: bool
) -> tuple[Trainer, RunFolder]:
    path = experiment.config["ckpt_path"]
    if path is None and experiment.source:
        beside = RunFolder(experiment.source.parent)
        path = beside.best if experiment.source == beside.config else None
    if path is None:
        raise BatlightError("No trained model is named. Add --ckpt_path with a run folder.")
    saved = Checkpoint.read(path)
    compatibility.check_network(saved, experiment.model.network)
    folder = RunFolder.unused(experiment.config["run_dir"], split if scored else "predict")
    trainer = experiment.make_trainer(folder)
    _load_data(experiment, "test")
    if scored:
        compatibility.check_unseen(saved, experiment.datamodule.summary(), split)
    experiment.model.load_state_dict(saved.content["state_dict"])
    folder.claim()
    _start(experiment, trainer, folder, checkpoint=str(saved.path))
    return trainer, folder


def _load_data(experiment: Experiment, stage: str) -> None:
    experiment.datamodule.prepare_data()
    experiment.datamodule.setup(stage)


def _start(
    experiment: Experiment, trainer: Trainer, folder: RunFolder, **extra: str
) -> dict[str, Any]:
    record = provenance(experiment, trainer) | extra
    write_text(
        folder.config, yaml.safe_dump(experiment.recipe(), sort_keys=False, allow_unicode=True)
    )
    write_json(folder.provenance, record)
    network = experiment.model.network
    console.print_field("Run folder", folder.path)
    console.print_data(experiment.datamodule.summary())
    parts = " > ".join(map(network.slot_name, network.slots))
    console.print_field("Model", f"{parts}, {network.parameter_count:,} parameters")
    scan = f"; selective scan: {record['scan']}" if record["scan"] else ""
    console.print_field("Device", f"{record['device']}, {record['threads']} threads{scan}")
    return record


def _predict(experiment: Experiment, trainer: Trainer, split: Split) -> pd.DataFrame:
    data = experiment.datamodule
    loader = data.val_dataloader() if split == "val" else data.test_dataloader()
    batches: Any = trainer.predict(experiment.model, loader, return_predictions=True)
    if not batches:
        raise BatlightError("trainer.limit_predict_batches leaves nothing to score.")
    index, prediction = (torch.cat(parts) for parts in zip(*batches, strict=True))
    if not prediction.isfinite().all():
        raise BatlightError(
            "Some estimates are not finite. Lower model.optimizer.lr and fit again."
        )
    return data.rows(split).iloc[index.numpy()].assign(prediction=prediction.double().numpy())


def _write_predictions(folder: RunFolder, rows: pd.DataFrame) -> None:
    with atomic_write(folder.predictions) as file:
        rows.to_parquet(file, index=False)


def _score(
    experiment: Experiment, trainer: Trainer, folder: RunFolder, split: Split, extra: dict[str, Any]
) -> None:
    data = experiment.datamodule
    result = experiment.model.evaluate(_predict(experiment, trainer, split), data, split)
    _write_predictions(folder, result.rows)
    scores = {split: result.pooled, **extra, "per_cell": result.per_cell, **result.details}
    write_json(folder.metrics, scores | {"baselines": result.baselines})
    with atomic_write(folder.plot) as file:
        result.figure.savefig(file, format="png")
    for logger in trainer.loggers:
        logger.log_metrics({f"{split}_{k}": v for k, v in result.pooled.items() if v is not None})
        logger.save()
    title = f"{'Test' if split == 'test' else 'Validation'} errors on {data.summary().description}"
    console.print_results(title, result)
    console.print_field("Metrics", folder.metrics)
    console.print_field("Plot", folder.plot)
