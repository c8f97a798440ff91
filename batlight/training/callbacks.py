"""What every fit gets: safe checkpoints, repeatable randomness, and a record of its progress."""

import math
import random
import statistics
import time
from collections import ChainMap
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from batlight.data import Batch
from batlight.runs.checkpoint import write
from batlight.runs.folder import RunFolder
from batlight.training import distributed
from batlight.training.task import MONITOR


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writer goes through the temporary folder, which may be on another disk."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write(checkpoint, Path(path))


class BestAndLast(Checkpoint):
    """After each epoch, saves all state to `last.ckpt`, and improved weights to `best.ckpt`."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self.best_error, self.best_epoch = math.inf, 0
        self._fresh_error = math.inf

    def on_validation_end(self, trainer: Trainer, task: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._fresh_error = trainer.callback_metrics[MONITOR].item()

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        error, self._fresh_error = self._fresh_error, math.inf
        # Until a validation has run, the latest weights are the best. `best` is written first, so
        # that a kill between the two writes makes the resumed fit write it again.
        if error < self.best_error or self.best_error == math.inf:
            self.best_error, self.best_epoch = error, trainer.current_epoch + 1
            trainer.save_checkpoint(self.folder.best, weights_only=True)
        trainer.save_checkpoint(self.folder.last, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"best_error": self.best_error, "best_epoch": self.best_epoch}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best_error, self.best_epoch = state["best_error"], state["best_epoch"]


class SeedEachStep(Callback):
    """Seeds each step from its epoch and batch, so that a resumed fit draws the same numbers."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: Trainer, task: Any, batch: Any, batch_idx: int) -> None:
        self._reseed(trainer, batch_idx, *filter(None, [distributed.rank()]))

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        # All processes must shuffle alike, whatever each has drawn in its step.
        if distributed.world_size() > 1:
            self._reseed(trainer, trainer.global_step, distributed.world_size())

    def _reseed(self, trainer: Trainer, *position: int) -> None:
        entropy = [self.seed, trainer.current_epoch, *position]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        # `torch.manual_seed` takes milliseconds, as it notes a traceback for each absent device.
        on_cpu = trainer.lightning_module.device.type == "cpu"
        seed_torch = torch.default_generator.manual_seed if on_cpu else torch.manual_seed
        for reseed in (seed_torch, np.random.seed, random.seed):
            reseed(seed)


class Stopwatch(Callback):
    """Times the fit, across resumes, and its steps."""

    def __init__(self) -> None:
        self._earlier_s = self._step_start = 0.0
        self._fit_start: float | None = None  # stays None if a resumed fit has no epoch left
        self._steps_s: list[float] = []

    def on_train_start(self, *_: Any) -> None:
        self._fit_start = time.perf_counter()

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self._step_start = time.perf_counter()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._steps_s.append(time.perf_counter() - self._step_start)

    def state_dict(self) -> dict[str, Any]:
        seconds = self._earlier_s
        if self._fit_start is not None:
            seconds += time.perf_counter() - self._fit_start
        return {"seconds": seconds, "median_step_s": statistics.median(self._steps_s or [0.0])}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._earlier_s, self._steps_s = state["seconds"], [state["median_step_s"]]


class CollectEstimates(Callback):
    """Keeps the row indices and the estimates of the latest validation, test or prediction."""

    def __init__(self) -> None:
        self._batches: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def gather(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices and estimates of all processes, in the order of the batches."""
        batches = ChainMap(*distributed.all_gather(self._batches))
        pairs = [batches[number] for number in sorted(batches)] or [(np.empty(0), np.empty(0))]
        indices, estimates = map(np.concatenate, zip(*pairs, strict=True))
        return indices, estimates

    def _clear(self, *_: Any) -> None:
        self._batches = {}

    def _collect(
        self, trainer: Trainer, task: Any, outputs: Any, batch: Batch, number: int, *_: Any
    ) -> None:
        assert batch.index is not None
        if distributed.owns_batch(number):
            indices, estimates = batch.index.cpu(), outputs.cpu().double()
            self._batches[number] = indices.flatten().numpy(), estimates.flatten().numpy()

    on_validation_start = on_test_start = on_predict_start = _clear  # type: ignore[assignment]
    on_validation_batch_end = on_test_batch_end = on_predict_batch_end = _collect  # type: ignore[assignment]
