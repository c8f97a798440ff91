"""The Lightning module around a network: loss, optimiser, and what a checkpoint records."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.plugins import Precision
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torchmetrics import MeanMetric

from batlight import registry
from batlight.config.branches import factories
from batlight.data import ESTIMATE, SPREAD, Batch, DataModule, Split
from batlight.data.datamodule import flat_examples
from batlight.errors import BatlightError, require_positive
from batlight.metrics import Ridge, tracking_errors
from batlight.nn import (
    Embedding,
    Encoder,
    FusedNetwork,
    Fusion,
    Head,
    Layout,
    Loss,
    Model,
    Network,
    Outputs,
    Spatial,
)
from batlight.nn.slots import Capability
from batlight.runs import checkpoint
from batlight.training import distributed
from batlight.training.evaluation import Evaluation, branches_and_bounds
from batlight.training.schedules import WarmupCosine
from batlight.training.verdict import Verdict

MONITOR = "val_mae"  # chooses the best checkpoint


def require_float64(trainer: Trainer) -> None:
    """Scalers, counts of charge and metrics need float64. Lightning may pick Apple's GPU."""
    if trainer.strategy.root_device.type == "mps":
        raise BatlightError("Apple's GPU has no float64. Set trainer.accelerator to cpu.")


class Task(LightningModule):
    """Trains a network that is assembled from plugins once the data's shape is known.

    Args:
        embedding: Turns the scaled inputs into tokens, and sets the model's width.
        spatial: Pools the tokens of the cells of a pack.
        encoder: Mixes the tokens.
        head: Turns the tokens into the estimate.
        branches: By name, networks side by side. A slot that one lacks is taken from above.
        fusion: Weighs the branches.
        loss: What training minimises.
        optimizer: Any torch optimiser. Weight decay applies to matrices only, and not to `A_log`.
        lr_scheduler: Any torch scheduler, stepped once an epoch, or batlight.training.WarmupCosine.
        micro_batch_size: Take each batch through the network in parts of at most this many
            samples. The gradient stays the same, and far less memory is needed.
    """

    requires: frozenset[Capability] = frozenset()  # of every slot
    datamodule_class: type = DataModule  # it refuses any other data
    cells_count_alike = False  # in `val_mae` and `test_mae`; otherwise each label counts the same
    # Whether the conformance checks try every slot on `example_data`, or only a slot that refuses
    # the data of all other tasks.
    checks_every_slot = True
    spread_weight = 0.3  # of the loss on the spread, if the head gives one
    network: Model

    def __init__(
        self,
        *,
        embedding: Callable[[Layout], Embedding] | None = None,
        spatial: Callable[[Layout], Spatial] | None = None,
        encoder: Callable[[Layout], Encoder] | None = None,
        head: Callable[[Layout], Head] | None = None,
        branches: dict[str, dict[str, Any]] | None = None,
        fusion: Callable[[Layout], Fusion] | None = None,
        loss: Loss,
        optimizer: OptimizerCallable = torch.optim.AdamW,
        lr_scheduler: LRSchedulerCallable | None = None,
        micro_batch_size: int | None = None,
    ) -> None:
        super().__init__()
        require_positive(micro_batch_size=1 if micro_batch_size is None else micro_batch_size)
        self.micro_batch_size = micro_batch_size
        self._slots: dict[str, Any] = {
            "embedding": embedding,
            "spatial": spatial,
            "encoder": encoder,
            "head": head,
        }
        self._branches, self._make_fusion = branches or {}, fusion
        self._make_optimizer, self._make_scheduler = optimizer, lr_scheduler
        # Fingerprints of what a model that this one started from had learned.
        self.inherited_cells: list[str] = []
        self._about_data: dict[str, Any] = {"cells": {}, "reading": None}
        self.loss = loss
        self._epoch_loss: Any = 0.0
        self._epoch_size = 0
        self.val_mae, self.test_mae = MeanMetric(), MeanMetric()

    @classmethod
    def example_data(cls) -> dict[str, DataModule]:
        """Small datamodules by name, on which the conformance checks try this task and slots."""
        return {}

    def baseline_estimates(self, data: DataModule, split: Split) -> pd.DataFrame:
        """A column for each simple method, with the index of `data.rows(split)`.

        By default these are the mean of the training labels, and ridge on the model's inputs.
        """
        batches = list(data.evaluation_dataloader(split))
        train = flat_examples(data.calibration_batches())
        ridge = Ridge(train, flat_examples(data.evaluation_dataloader("val")))
        index = np.concatenate([batch.index.flatten() for batch in batches])
        estimates = ridge(flat_examples(batches)[0])
        return pd.DataFrame({"mean": ridge.offset, "ridge": estimates}, index)

    def score(self, rows: pd.DataFrame, column: str) -> dict[str, Any]:
        """The errors of one method in some rows. It must give `mae`."""
        return tracking_errors(rows[column], rows["target"])

    def evaluate(self, rows: pd.DataFrame, data: DataModule, split: Split) -> Evaluation:
        """Score rows of `data.rows(split)`, with their index and a column `prediction`."""
        network, baselines = self.network.cpu().eval(), self.baseline_estimates(data, split)
        further = branches_and_bounds(network, rows["prediction"], data, split)
        return self.evaluation_of(rows.join(baselines).join(further), baselines)

    def evaluation_of(self, rows: pd.DataFrame, baselines: Any, groups: Any = None) -> Evaluation:
        """The scores of `prediction`, of the columns `baselines` and of each `branch_NAME`.

        `groups` names each row's group, if groups are to be scored too.
        """
        keys = {"per_cell": rows["cell"]} | ({} if groups is None else {"per_group": groups})

        def parts(column: str) -> dict[str, Any]:
            return {
                name: {str(k): self.score(v, column) for k, v in rows.groupby(key, sort=False)}
                for name, key in keys.items()
            }

        def scores(column: str) -> dict[str, Any]:
            return self.score(rows, column) | parts(column)

        return Evaluation(
            rows=rows,
            pooled=self.score(rows, "prediction"),
            baselines={name: scores(name) for name in baselines},
            branches={name: scores(f"branch_{name}") for name in self.network.branches},
            **parts("prediction"),
        )

    def advice(self, data: DataModule) -> list[str]:
        """What a user should know of the trained network, based on the validation data alone."""
        return []

    def verdict(self, data: DataModule, tested: Evaluation) -> Verdict | None:
        """Which method to use, if any. A `Standard` decides that from the validation cases."""
        return None

    def build(self, data: DataModule) -> None:
        """Assemble the network, and refuse one that cannot be trained or saved. Reads no data."""
        if not isinstance(data, self.datamodule_class):
            task, wanted = registry.name_of("tasks", type(self)), self.datamodule_class.__name__
            raise BatlightError(f"The task {task!r} needs a {wanted}, not {type(data).__name__}.")
        if self._branches or self._make_fusion:
            branches = {k: self._slots | factories(k, v) for k, v in self._branches.items()}
            self.network = FusedNetwork(data.spec, branches, self._make_fusion)
        else:
            self.network = Network(data.spec, **self._slots)
        self.network.require(self.requires, type(self).__name__)
        checkpoint.describe(self.network)
        self._optimizer_and_scheduler()

    def setup(self, stage: str) -> None:
        require_float64(self.trainer)
        self._row_weights: dict[Split, Tensor] = {}
        if stage != "fit" and hasattr(self, "network"):
            return
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, DataModule):
            raise BatlightError("A task needs a batlight.data.DataModule: pass `datamodule=`.")
        if not hasattr(self, "network"):
            self.build(data)
        if stage == "fit":
            self.record_data(data)
            if not self.network.calibrated:
                self.network.calibrate(data.calibration_batches())

    def record_data(self, data: DataModule) -> None:
        """Keep what a checkpoint says of the data that it was fitted to."""
        summary = data.summary()
        options = summary.read_options
        reading = options and {"options": asdict(options), "layouts": summary.layouts}
        self._about_data = {"cells": summary.fingerprints_by_split(), "reading": reading}
        self._about_data["corrected"] = True

    def forward(self, batch: Batch) -> Tensor:
        return self._checked(self.network(batch), batch)

    def _checked(self, prediction: Tensor, batch: Batch) -> Tensor:
        if batch.target is not None and prediction.shape != batch.target.shape:
            head = next(key for key in self.network.slots if key.endswith("head"))
            raise BatlightError(  # the loss would broadcast, and train on nonsense
                f"The head {self.network.slot_name(head)!r} gives the shape "
                f"{tuple(prediction.shape)}, but the target has {tuple(batch.target.shape)}."
            )
        return prediction

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        size, (own, weight) = len(batch.inputs), distributed.shard(batch)
        *earlier, last = _micro_batches(own, self.micro_batch_size if self.network.learns else None)
        if self.micro_batch_size and batch_idx % self.trainer.accumulate_grad_batches == 0:
            self.zero_grad()
        done: Tensor | float = 0.0
        for part, share in earlier:
            self._backward_now(part_loss := weight * share * self._batch_loss(part))
            done += part_loss.detach()
        loss = weight * last[1] * self._batch_loss(last[0]) + self.loss.penalty(self.network) + done
        self._require_finite("training loss", loss)
        self._epoch_loss += size * loss.detach()
        self._epoch_size += size
        return loss if loss.requires_grad or self.network.learns else loss.requires_grad_()

    def _backward_now(self, loss: Tensor) -> None:
        """Do for an earlier micro-batch what Lightning does for the last, but without a sync."""
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        loss = loss / self.trainer.accumulate_grad_batches
        with torch.autocast(self.device.type, enabled=False):
            (scaler.scale(loss) if scaler else loss).backward()

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Any) -> None:
        """Lightning calls it after `training_step`, which is too late for micro-batches."""
        if not self.micro_batch_size:
            optimizer.zero_grad()

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: Any = None,
    ) -> None:
        """Lightning refuses a fused optimiser under autocast, but only float16 scales gradients."""
        if gradient_clip_val and self.trainer.precision == "bf16-mixed":
            algorithm: Any = gradient_clip_algorithm or "norm"
            Precision().clip_gradients(optimizer, gradient_clip_val, algorithm)
        else:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def _batch_loss(self, batch: Batch) -> Tensor:
        spread_loss: Tensor | float = 0.0
        if self.network.branches:
            fused = self.network.fuse(batch)
            estimates = [self._checked(fused.estimate, batch), *fused.branches.unbind(-1)]
        elif SPREAD in self.network.extras:
            outputs = self.network.outputs(batch)
            estimates = [self._checked(outputs[ESTIMATE], batch)]
            spread_loss = self.spread_weight * _spread_loss(outputs, batch)
        else:
            estimates = [self(batch)]
        first, *others = (self._loss(estimate, batch) for estimate in estimates)
        return (torch.stack([first, *others]).mean() if others else first) + spread_loss

    def on_train_epoch_start(self) -> None:
        self._epoch_loss, self._epoch_size = 0.0, 0

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """`log` is slow beside a small model's step, so only an epoch's last step calls it."""
        trainer = self.trainer
        ends = batch_idx + 1 == trainer.num_training_batches
        stops = trainer.should_stop or self.global_step == trainer.max_steps
        if self._epoch_size and (ends or stops or trainer.is_last_batch):
            # Not `sync_dist`, which would hang if rank zero's progress bar alone asked for it.
            mean = trainer.strategy.reduce(self._epoch_loss / self._epoch_size)
            self.log("train_loss", mean, prog_bar=True, on_step=False, on_epoch=True, batch_size=1)

    def _loss(self, prediction: Tensor, batch: Batch) -> Tensor:
        """Sequences of each length go to the loss on their own, so that it sees no padding."""
        assert batch.target is not None
        if batch.lengths is None:
            return self.loss(prediction, batch.target)
        total = prediction.new_zeros(())
        for length in batch.lengths.unique().tolist():
            chosen = (batch.lengths == length).nonzero()[:, 0]
            loss = self.loss(prediction[chosen, :length], batch.target[chosen, :length])
            total = total + len(chosen) * length * loss
        return total / batch.lengths.sum()

    def on_validation_start(self) -> None:
        if self.network.branches and self._is_fitting:
            loader = self.trainer.datamodule.val_dataloader()  # type: ignore[attr-defined]
            batches = (self.transfer_batch_to_device(batch, self.device, 0) for batch in loader)
            self.network.fit_fusion(batches)

    def validation_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self._scored_step(batch, batch_idx, MONITOR, self.val_mae)

    def test_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self._scored_step(batch, batch_idx, "test_mae", self.test_mae)

    def predict_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self(batch) if distributed.owns_batch(batch_idx) else torch.empty(0)

    def _scored_step(self, batch: Batch, number: int, name: str, metric: MeanMetric) -> Tensor:
        prediction = torch.empty(0)
        if distributed.owns_batch(number):
            prediction = self.estimate_to_choose(batch) if self._is_fitting else self(batch)
            self._require_finite(f"metric {name}", prediction)
            metric.update(self.errors_to_score(prediction, batch).abs(), self.row_weights(batch))
        else:
            metric.update(0.0, 0.0)
        self.log(name, metric, prog_bar=True, batch_size=len(batch.inputs))
        return prediction

    @property
    def _is_fitting(self) -> bool:
        return self.trainer.state.fn == "fit"

    def estimate_to_choose(self, batch: Batch) -> Tensor:
        """During a fit, the validation estimates by which the best checkpoint is chosen."""
        return self(batch)

    def errors_to_score(self, prediction: Tensor, batch: Batch) -> Tensor:
        """The errors whose mean size is `val_mae` or `test_mae`."""
        assert batch.target is not None
        return prediction - batch.target

    def row_weights(self, batch: Batch) -> Tensor | float:
        """How much each of the batch's labels counts in `val_mae` and `test_mae`."""
        if not self.cells_count_alike:
            return 1.0
        split: Split = "test" if self.trainer.testing else "val"
        if split not in self._row_weights:
            names = self.trainer.datamodule.rows(split)["cell"]  # type: ignore[attr-defined]
            self._row_weights[split] = 1 / torch.tensor(names.map(names.value_counts()).to_numpy())
        return self._row_weights[split].to(self.device)[batch.index]

    def _require_finite(self, what: str, values: Tensor) -> None:
        if not values.isfinite().all():
            raise BatlightError(
                f"The {what} is not finite in epoch {self.current_epoch + 1}, after "
                f"{self.global_step} steps. Lower model.optimizer.lr, or set "
                "trainer.gradient_clip_val. Checkpoints of earlier epochs are kept."
            )

    def _optimizer_and_scheduler(self) -> tuple[torch.optim.Optimizer, Any]:
        decayed: list[Tensor] = []
        exempt: list[Tensor] = []
        for name, parameter in self.named_parameters():
            is_matrix = parameter.ndim > 1 and not name.endswith("A_log")
            (decayed if is_matrix else exempt).append(parameter)
        try:
            optimizer = self._make_optimizer(
                [{"params": decayed}, {"params": exempt, "weight_decay": 0.0}]
            )
        except ValueError as error:
            raise BatlightError(f"model.optimizer: {error}.") from error
        try:
            scheduler = self._make_scheduler(optimizer) if self._make_scheduler else None
            if getattr(scheduler, "step_size", 1) <= 0:  # torch would fail after the first epoch
                raise ValueError("step_size must be positive")
            return optimizer, scheduler
        except (ValueError, ZeroDivisionError) as error:
            raise BatlightError(f"model.lr_scheduler: {error}.") from error

    def configure_optimizers(self) -> Any:
        optimizer, scheduler = self._optimizer_and_scheduler()
        if scheduler is None:
            return optimizer
        config = {"scheduler": scheduler, "interval": "epoch", "monitor": MONITOR, "strict": False}
        if isinstance(scheduler, WarmupCosine):
            self._planned_steps = self.trainer.estimated_stepping_batches
            if not 0 <= self._planned_steps < math.inf:
                raise BatlightError("WarmupCosine needs trainer.max_epochs or trainer.max_steps.")
            scheduler.spread_over(int(self._planned_steps))
            config["interval"] = "step"
        return {"optimizer": optimizer, "lr_scheduler": config}

    def _expected_steps(self) -> int:
        """The planned steps, or fewer if the time will run out at the pace so far."""
        steps = self._planned_steps
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left_s := timer.time_remaining()) is not None:
                pace = self.global_step / max(timer.time_elapsed(), 1e-9)
                steps = min(steps, *distributed.all_gather(self.global_step + pace * left_s))
        return int(steps)

    # Lightning steps a plateau scheduler after the checkpoint is saved, so a resumed fit would
    # lose one step of it. These two hooks step it before.
    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if isinstance(scheduler, WarmupCosine):
            scheduler.spread_over(self._expected_steps())
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def on_validation_end(self) -> None:
        if self._is_fitting and not self.trainer.sanity_checking:
            for config in self.trainer.lr_scheduler_configs:
                if isinstance(config.scheduler, ReduceLROnPlateau):
                    config.scheduler.step(self.trainer.callback_metrics[MONITOR].item())

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        inherited = {"inherited_cells": self.inherited_cells}
        entry = checkpoint.describe(self.network, type(self))
        content[checkpoint.KEY] = entry | self._about_data | inherited

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        self.inherited_cells = content[checkpoint.KEY].get("inherited_cells", [])


def _micro_batches(batch: Batch, size: int | None) -> list[tuple[Batch, float]]:
    """Parts of nearly equal size, each with its share of the batch's labels."""
    count = len(batch.inputs)
    if not size or count <= size:
        return [(batch, 1.0)]
    size = math.ceil(count / math.ceil(count / size))
    labels = torch.ones(count) if batch.lengths is None else batch.lengths
    parts = (slice(first, first + size) for first in range(0, count, size))
    return [(batch.part(part), float(labels[part].sum() / labels.sum())) for part in parts]


def _spread_loss(outputs: Outputs, batch: Batch) -> Tensor:
    """The loss is least if 90 % of the errors are within the spread. The estimate is detached."""
    assert batch.target is not None
    errors = (outputs[ESTIMATE].detach() - batch.target).abs()
    excess = (errors / outputs[SPREAD]).clamp(min=1e-6).log()
    losses = excess.clamp(min=0) + 0.1 * outputs[SPREAD].log()  # the pinball loss, plus a constant
    if batch.lengths is not None:
        steps = torch.arange(losses.shape[1], device=losses.device)
        losses = losses[steps < batch.lengths[:, None]]
    return losses.mean()
