"""A recipe's data, task and trainer, built and checked."""

from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from rich.console import Console

from batlight.config.parser import RecipeParser
from batlight.config.settings import Setting
from batlight.errors import BatlightError
from batlight.ops.dispatch import has_bf16
from batlight.runs.folder import RunFolder
from batlight.training import distributed, loggers
from batlight.training.callbacks import AtomicCheckpointIO
from batlight.training.console import EpochLines, ProgressBars
from batlight.training.direct import DirectTask
from batlight.training.task import Task, require_float64

_FEWEST_PARAMETERS_FOR_CPU_BF16 = 1_000_000  # a smaller network spends little time on products


class Experiment(RecipeParser):
    """Nothing is read or written yet. `study` is the name of the study that it belongs to."""

    model: Task

    def __init__(
        self, settings: Sequence[Setting], command: str = "fit", study: str | None = None
    ) -> None:
        super().__init__(settings, Task, command)
        self.study = study
        self.model.build(self.datamodule)
        if isinstance(self.model, DirectTask) and (study or command != "fit"):
            raise BatlightError(
                "This recipe holds no data out, so there is nothing to score. Use `batlight fit`, "
                "and then `batlight estimate`."
            )

    def launch_processes(self) -> None:
        """With several devices or nodes: from here on, all processes run the same steps."""
        trainer = self.make_trainer(RunFolder(Path()))
        if trainer.world_size > 1 and self.study:
            raise BatlightError(
                "A study's runs use one device each. Start the study several times instead."
            )
        distributed.launch(trainer)

    def make_trainer(self, folder: RunFolder, callbacks: Sequence[Callback] = ()) -> Trainer:
        """The recipe's trainer, pointed at `folder`. It writes nothing until it runs."""
        settings = self.config_init["trainer"].as_dict()
        if settings["accelerator"] == "auto":
            # Not Apple's GPU, which Lightning would pick: it has no fused scan, and the CPU has.
            settings["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        may_choose = self.config["mixed_precision"] and settings["precision"] is None
        if may_choose and self._bf16_pays(settings["accelerator"]):
            settings["precision"] = "bf16-mixed"
        if str(settings["precision"]).endswith(("16-true", "64-true", "64")):
            raise BatlightError("trainer.precision must be 32-true, bf16-mixed or 16-mixed.")
        logger = settings["logger"], self.config["trainer.logger"]
        settings["logger"] = loggers.for_run(*logger, folder, self.study) or False
        alone = (str(settings["devices"]), settings["num_nodes"]) == ("1", 1)  # a flag gives text
        settings["strategy"] = deepcopy(settings["strategy"])  # an instance serves one trainer only
        if settings["strategy"] == "auto" and not alone:
            settings["strategy"] = "ddp_find_unused_parameters_true"  # a head may read no token
        plugins = loggers.listed(settings["plugins"])
        has_cluster = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
        if settings["strategy"] == "auto" and not has_cluster:
            settings["plugins"] = [*plugins, LightningEnvironment()]  # ignore SLURM's other tasks
        settings["use_distributed_sampler"] = False  # the task shares out the batches
        settings["default_root_dir"] = settings["default_root_dir"] or folder.path
        settings["callbacks"] = [*loggers.listed(settings["callbacks"]), *callbacks]
        has_bar = any(isinstance(callback, ProgressBar) for callback in settings["callbacks"])
        if settings["enable_progress_bar"] is not False and not has_bar:
            settings["enable_progress_bar"] = on_terminal = Console().is_terminal
            settings["callbacks"].append(ProgressBars() if on_terminal else EpochLines())
        try:
            trainer = Trainer(**settings)
        except (ValueError, TypeError, MisconfigurationException) as error:
            raise BatlightError(f"trainer: {error}") from error
        require_float64(trainer)
        # The loggers read this rank, which began as SLURM_PROCID.
        rank_zero_only.rank = trainer.global_rank  # type: ignore[attr-defined]
        if trainer.world_size > 1:
            spawns = hasattr(trainer.strategy.launcher, "_start_method")
            if spawns or not isinstance(trainer.strategy, DDPStrategy):
                raise BatlightError("On several devices, trainer.strategy must be auto or ddp.")
            if not self.model.network.learns:
                raise BatlightError("This model learns nothing by gradient. Run it on one device.")
        if 0 in (trainer.max_epochs, trainer.max_steps, trainer.limit_train_batches):
            raise BatlightError(
                "trainer.max_epochs, max_steps and limit_train_batches must not be 0."
            )
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        return trainer

    def _bf16_pays(self, accelerator: str) -> bool:
        size = sum(parameter.numel() for parameter in self.model.network.parameters())
        too_small = accelerator == "cpu" and size < _FEWEST_PARAMETERS_FOR_CPU_BF16
        return has_bf16(accelerator) and not too_small
