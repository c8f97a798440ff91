"""A run's loggers: always CSV files, and Weights & Biases if the recipe asks for it."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger

from batlight.errors import BatlightError
from batlight.runs.folder import RunFolder, read_json
from batlight.runs.scores import flatten


def for_run(given: Any, settings: Any, folder: RunFolder, group: str | None) -> list[Logger]:
    """`given` is the instantiated `trainer.logger`, and `settings` is its entry in the recipe."""
    if given is False:
        return []
    pairs = zip(listed(given), listed(settings), strict=True) if given not in (None, True) else ()
    chosen = [
        _in_folder(options, folder, group) if type(logger) is WandbLogger else logger
        for logger, options in pairs
    ]
    return [*chosen, CSVLogger(folder.path, name=folder.logs.name)]


def listed(value: Any) -> list[Any]:
    """Several of the trainer's settings take nothing, one object, or a list."""
    return [] if value is None else value if isinstance(value, list) else [value]


def _in_folder(settings: Any, folder: RunFolder, group: str | None) -> WandbLogger:
    """The run supplies the options that the recipe does not set."""
    plain = settings.as_dict()
    given = plain.get("init_args", {}) | plain.get("dict_kwargs", {})
    given = {key: value for key, value in given.items() if value is not None}
    if given.get("save_dir") == ".":
        del given["save_dir"]
    if not (given.get("offline") or given.get("anonymous") or "experiment" in given):
        _require_login(given.get("mode"))
    usual = {
        "save_dir": given.get("dir", folder.path),
        "name": folder.path.absolute().name,
        "project": os.environ.get("WANDB_PROJECT", "batlight"),
        "group": group,
        "id": read_json(folder.provenance).get("wandb_id") if folder.provenance.is_file() else None,
    }
    return WandbLogger(**usual | given)


def _require_login(mode: str | None) -> None:
    """Fail before the run folder is created. On a terminal, W&B asks for a key."""
    import wandb

    if (mode or wandb.setup().settings.mode) not in ("offline", "disabled", "dryrun"):
        try:
            wandb.login(verify=False)
        except wandb.errors.Error as error:
            raise BatlightError(
                "trainer.logger: you are not logged in to W&B. Run `wandb login`, or set "
                "WANDB_API_KEY. To log without an account, set WANDB_MODE=offline."
            ) from error


def start_wandb(trainer: Trainer) -> Any:
    """Open the W&B run. Returns None if there is no `WandbLogger`."""
    runs = (logger.experiment for logger in trainer.loggers if isinstance(logger, WandbLogger))
    return next(runs, None)


def publish_to_wandb(run: Any, folder: RunFolder, scores: Mapping[str, Any]) -> None:
    """Send the scores, the plots, and the model with its report as an artifact."""
    import wandb

    run.summary.update(flatten(scores, "/"))
    run.log({f"plots/{path.stem}": wandb.Image(str(path)) for path in folder.plots()})
    if folder.best.is_file():
        artifact = wandb.Artifact(re.sub(r"[^\w.-]", "-", f"model-{run.id}"), "model")
        for path in filter(Path.is_file, (folder.best, folder.config, folder.report)):
            artifact.add_file(str(path))
        run.log_artifact(artifact)
