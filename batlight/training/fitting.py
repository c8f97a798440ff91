"""Fit, score and predict: each checks all that it can before it creates a run folder."""

import io
import math
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from dataclasses import asdict
from functools import partial
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from batlight.config.settings import Setting, from_overrides
from batlight.data import DataModule, Split
from batlight.errors import BatlightError
from batlight.io.atomic import atomic_write
from batlight.machine import keep_freed_memory
from batlight.nn import Model
from batlight.ops.dispatch import Backend
from batlight.runs import checkpoint
from batlight.runs.checkpoint import Checkpoint
from batlight.runs.folder import RunFolder
from batlight.runs.recipes import packaged_models
from batlight.training import checkpoint_checks, console, distributed
from batlight.training.calibration import calibrate, left_out
from batlight.training.callbacks import BestAndLast, SeedEachStep, Stopwatch
from batlight.training.direct import DirectTask
from batlight.training.experiment import Experiment
from batlight.training.isolation import isolated
from batlight.training.session import Session
from batlight.training.time_left import TimeLeft


def fit(
    experiment: Experiment, split: Split = "test", callbacks: Sequence[Callback] = ()
) -> RunFolder:
    """Train, or resume from `ckpt_path`; then score the best checkpoint on `split`."""
    if isinstance(experiment.model, DirectTask):
        return _fit_directly(experiment, experiment.model)
    with ExitStack() as locks:
        return _fit(experiment, split, callbacks, locks)


def _fit_directly(experiment: Experiment, task: DirectTask) -> RunFolder:
    for key in filter(experiment.config.get, ("ckpt_path", "init_from")):
        raise BatlightError(f"This recipe has no epochs, and starts from no model. Remove --{key}.")
    folder = RunFolder.unused(experiment.config["run_dir"], experiment.label)
    run = Session(experiment, folder, "fit")
    findings = task.fit_directly(run.data, experiment.intervals.level)
    task.record_data(run.data)
    task.on_save_checkpoint(content := {"state_dict": task.state_dict()})
    folder.claim()
    with run.started():
        checkpoint.write(content, folder.best)
        run.conclude_with(findings, {})
    return folder


def _fit(
    experiment: Experiment, split: Split, callbacks: Sequence[Callback], locks: ExitStack
) -> RunFolder:
    task, data, saved, origin = experiment.model, experiment.datamodule, None, None
    if path := experiment.config["ckpt_path"]:
        saved = Checkpoint.read(RunFolder(path).last if path.is_dir() else path)
        checkpoint_checks.check_network(saved, task.network)
    elif path := experiment.config["init_from"]:
        origin = Checkpoint.read(path)
        checkpoint_checks.check_fine_tuning(origin, task.network)
    experiment.launch_processes()
    folder = distributed.on_rank_zero(lambda: _folder_for_fit(experiment, saved))
    if in_place := saved is not None and saved.path == folder.last:
        distributed.on_rank_zero(lambda: locks.enter_context(folder.locked()))
    saver, stopwatch = BestAndLast(folder), Stopwatch()
    callbacks = [*callbacks, SeedEachStep(experiment.seed), stopwatch, saver]
    time_left = TimeLeft(folder, experiment.config["smaller_recipe"])
    run = Session(experiment, folder, "fit", [time_left, *callbacks])
    if (refits := left_out(experiment.intervals, data)) and split == "test":
        shares = (1 - len(names) / len(data.training_groups()) for names in refits)
        time_left.refits = experiment.intervals.refit_effort * sum(shares)
    if saved:
        checkpoint_checks.check_resumable(saved, experiment.recipe(), data.summary(), run.trainer)
    elif origin:
        checkpoint_checks.check_unseen(origin, data.summary())
        _start_from(origin, task.network, data)
        task.inherited_cells = origin.seen_cells
    if not in_place:
        distributed.on_rank_zero(lambda: _move_in(folder, saved, locks))

    with run.started():
        _train(run, saved)
        timing, epochs = stopwatch.state_dict(), run.trainer.current_epoch
        run.record(training={"epochs": epochs, "best_epoch": saver.best_epoch, **timing})
        console.print_field(
            "Trained",
            f"{timing['seconds']:.0f} s, {timing['median_step_s']:.3g} s a step; "
            f"epoch {saver.best_epoch} of {epochs} was best",
        )
        validated = math.isfinite(saver.best_error)
        scores: dict[str, Any] = {"val": {"mae": saver.best_error}} if validated else {}
        best = distributed.on_rank_zero(lambda: Checkpoint.read(folder.best))
        task.load_state_dict(best.content["state_dict"])
        if split == "test":  # on validation data, a study compares settings and needs none
            _add_intervals(experiment, best)
        if split == "test" and run.trainer.limit_test_batches != 0 and distributed.is_rank_zero():
            scores["advice"] = [*_overfitting(run, saver.best_epoch, epochs), *task.advice(data)]
        if split == "test" and run.trainer.limit_test_batches == 0:
            run.conclude(scores, " (not tested)")
        else:
            run.score(split, scores, judge=split == "test")
    return folder


def _start_from(saved: Checkpoint, network: Model, data: DataModule) -> None:
    """Take over what was learned by gradient.

    The scalers, and all else that is calibrated, are fitted on the new data. So a cell of another
    size or voltage reaches the weights in the range that they know.
    """
    network.calibrate(data.calibration_batches())
    shapes = {name: parameter.shape for name, parameter in network.named_parameters()}
    learned = {name: w for name, w in saved.weights.items() if shapes.get(name) == w.shape}
    network.load_state_dict(learned, strict=False)


def _overfitting(run: Session, best_epoch: int, epochs: int) -> list[str]:
    """A sentence if the best validation came at the very start of a longer fit."""
    early = max(run.trainer.check_val_every_n_epoch or 1, epochs // 20)
    if not (run.task.network.learns and best_epoch <= early <= epochs / 4):
        return []
    return [
        f"Epoch {best_epoch} of {epochs} had the lowest validation error, so its weights are kept. "
        "Later epochs only fitted the training data better. Add data from other cells, loads and "
        "temperatures, or use a smaller model or a lower model.optimizer.lr."
    ]


def _add_intervals(experiment: Experiment, best: Checkpoint) -> None:
    network, refit = experiment.model.network, partial(_refit, experiment)
    network.intervals = calibrate(network, experiment.datamodule, experiment.intervals, refit)
    if (stored := network.intervals and asdict(network.intervals)) != best.entry.get("intervals"):
        best.entry["intervals"] = stored
        distributed.on_rank_zero(lambda: checkpoint.write(best.content, best.path))


def _refit(experiment: Experiment, data: DataModule) -> Model:
    """Fit the same recipe on other data, in a temporary folder."""
    changes: dict[str, Any] = {"ckpt_path": None, "intervals.level": 0}
    changes["trainer.limit_test_batches"] = 0
    changes |= {"trainer.logger": False, "trainer.enable_progress_bar": False}
    if (effort := experiment.intervals.refit_effort) < 1:
        trainer = experiment.config["trainer"]
        if (trainer["max_epochs"] or 0) > 0:
            changes["trainer.max_epochs"] = math.ceil(effort * trainer["max_epochs"])
        if seconds := Timer(trainer["max_time"]).time_remaining():
            changes["trainer.max_time"] = {"seconds": math.ceil(effort * seconds)}
    origin = experiment.config["init_from"]
    if origin and not (origin.exists() or str(origin) in packaged_models()):  # since a resume
        console.print_field("Intervals", f"{origin} is gone, so this refit starts from new weights")
        changes["init_from"] = None
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        again = Experiment([*experiment.settings, *from_overrides({**changes, "run_dir": folder})])
        again.datamodule = data
        fit(again)
    return again.model.network


def _train(run: Session, saved: Checkpoint | None) -> None:
    if run.provenance["scan"] == Backend.FUSED_CPU:
        keep_freed_memory()
    try:
        resume_from = run.folder.last if saved else None  # a live fit may replace `saved.path`
        run.trainer.fit(run.task, datamodule=run.data, ckpt_path=resume_from, weights_only=True)
    except SystemExit as stop:  # Lightning's answer to Ctrl-C and SIGTERM
        if run.folder.last.is_file():
            console.print_field("Resume", run.folder.resume_command)
        stop.code = stop.code or 1
        raise
    except (MisconfigurationException, RuntimeError) as error:
        # Mistakes that Lightning sees only while it runs. EarlyStopping has no type of its own.
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
            raise
        raise BatlightError(f"trainer: {error}") from error


@isolated()
def evaluate(settings: Sequence[Setting], stage: str) -> None:
    """`validate` or `test` a checkpoint, or `predict` the test cells, into a new run folder."""
    experiment = Experiment(settings, stage)
    path = experiment.config["ckpt_path"]
    if path is None and experiment.source:
        beside = RunFolder(experiment.source.parent)
        path = beside.best if experiment.source == beside.config else None
    if path is None:
        raise BatlightError("No trained model is named. Add --ckpt_path with a run folder.")
    saved = Checkpoint.read(path)
    checkpoint_checks.check_network(saved, experiment.model.network)
    experiment.launch_processes()
    folder = distributed.on_rank_zero(lambda: RunFolder.unused(experiment.config["run_dir"], stage))
    run = Session(experiment, folder, stage)
    if stage == "test":
        checkpoint_checks.check_unseen(saved, run.data.summary())
    trained = saved.build_network(checkpoint.classes_of(run.task.network))  # refuses unfit weights
    run.task.load_state_dict(saved.content["state_dict"])
    run.task.network.intervals = trained.intervals
    distributed.on_rank_zero(folder.claim)
    with run.started(checkpoint=str(saved.path)):
        if stage == "predict":
            run.trainer.predict(run.task, datamodule=run.data, return_predictions=False)
            run.write_predictions(run.estimated_rows("test"))
            console.print_field("Estimates", run.folder.predictions)
        else:
            run.score("val" if stage == "validate" else "test", {})
    distributed.shut_down()


def _folder_for_fit(experiment: Experiment, saved: Checkpoint | None) -> RunFolder:
    run_dir = experiment.config["run_dir"]
    if saved and (run_dir is None or run_dir.resolve() == saved.path.parent.resolve()):
        folder = RunFolder(saved.path.parent)
        if saved.path != folder.last and saved.resumable:
            raise BatlightError(f"{saved.path} is not the run's last.ckpt. Add a new --run_dir.")
        return folder
    return RunFolder.unused(run_dir, experiment.label)


def _move_in(folder: RunFolder, saved: Checkpoint | None, locks: ExitStack) -> None:
    """Create a new folder. A resumed fit takes its checkpoints along, as it may not improve."""
    folder.claim()
    locks.enter_context(folder.locked())
    if saved:
        best = RunFolder(saved.path.parent).best
        for source, copy in ((best, folder.best), (saved.path, folder.last)):
            with atomic_write(copy) as file:
                file.write(source.read_bytes())
