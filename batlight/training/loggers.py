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
from batlight.runs.recipes import read_mapping
from batlight.runs.scores import flatten


def for_run(given: Any, settings: Any, folder: RunFolder, group: str | None) -> list[Logger]:
    """From `trainer.logger`, as it was instantiated and as the recipe has it."""
    if given is False:
        return []
    pairs = zip(_listed(given), _listed(settings), strict=True) if given not in (None, True) else ()
    chosen = [
        _in_folder(options, folder, group) if type(logger) is WandbLogger else logger
        for logger, options in pairs
    ]
    return [*chosen, CSVLogger(folder.path, name=folder.logs.name)]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _in_folder(settings: Any, folder: RunFolder, group: str | None) -> WandbLogger:
    """What the recipe leaves open follows from the run."""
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
        "id": _earlier_id(folder.provenance),
    }
    return WandbLogger(**usual | given)


def _require_login(mode: str | None) -> None:
    """Otherwise W&B would fail after the run folder is created. On a terminal it asks for a key."""
    import wandb

    if (mode or wandb.setup().settings.mode) not in ("offline", "disabled", "dryrun"):
        try:
            wandb.login(verify=False)
        except wandb.errors.Error as error:
            raise BatlightError(
                "trainer.logger: you are not logged in to W&B. Run `wandb login`, or set "
                "WANDB_API_KEY. To log without an account, set WANDB_MODE=offline."
            ) from error


def _earlier_id(provenance: Path) -> str | None:
    return read_json(provenance).get("wandb_id") if provenance.is_file() else None


class WandbRun:
    """Gives W&B what Lightning does not. Without a `WandbLogger`, or off rank zero, it is idle."""

    def __init__(self, trainer: Trainer, folder: RunFolder) -> None:
        found = (logger for logger in trainer.loggers if isinstance(logger, WandbLogger))
        self._logger = next(found, None) if trainer.is_global_zero else None
        self.folder = folder
        self._run: Any = None

    def start(self) -> dict[str, str]:
        """Open the W&B run with the recipe. The result belongs in the provenance."""
        if not self._logger:
            return {}
        self._run = self._logger.experiment
        self._run.config.update(read_mapping(self.folder.config), allow_val_change=True)
        return {"wandb_id": self._run.id}

    def publish(self, scores: Mapping[str, Any]) -> None:
        """The scores, the plots, and the model with its report as an artifact."""
        if not self._run:
            return
        import wandb

        folder = self.folder
        self._run.summary.update(flatten(scores, "/"))
        self._run.log({f"plots/{path.stem}": wandb.Image(str(path)) for path in folder.plots()})
        if folder.best.is_file():
            artifact = wandb.Artifact(re.sub(r"[^\w.-]", "-", f"model-{self._run.id}"), "model")
            for path in filter(Path.is_file, (folder.best, folder.config, folder.report)):
                artifact.add_file(str(path))
            self._run.log_artifact(artifact)

    def finish(self, failed: bool) -> None:
        if self._run:
            self._run.finish(exit_code=int(failed))
