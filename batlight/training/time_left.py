"""Tell early how long a fit will take."""

import math
import time
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer

from batlight.runs.folder import RunFolder
from batlight.training.console import in_words, print_field

_FIRST_AFTER_S = 15.0  # by then the pace is known
_LONG_S = 1800.0  # a longer fit tells how to stop it, and suggests `smaller_recipe`


class TimeLeft(Callback):
    """Prints the time left once, after the first steps. The progress display shows it later."""

    def __init__(self, folder: RunFolder, smaller_recipe: str | None) -> None:
        self.folder, self.smaller_recipe = folder, smaller_recipe
        self.refits = 0.0  # the training that follows this fit, in multiples of it
        self.seconds_left: float | None = None
        self._start_s, self._first_s, self._batches, self._told = 0.0, 0.0, 0, False

    def on_train_start(self, *_: Any) -> None:
        self._start_s = time.monotonic()

    def on_train_batch_end(
        self, trainer: Trainer, task: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        elapsed_s, self._batches = time.monotonic() - self._start_s, self._batches + 1
        if self._batches == 1:  # it compiles and allocates, so it counts only until there are more
            self._first_s = pace_s = elapsed_s
        else:
            pace_s = (elapsed_s - self._first_s) / (self._batches - 1)
        self.seconds_left = self._estimate(trainer, batch_idx + 1, pace_s)
        due = elapsed_s >= _FIRST_AFTER_S * (2 if self._batches == 1 else 1)
        if due and self.seconds_left is not None and not self._told:
            self._told = True
            self._tell(trainer, self.seconds_left)

    def _estimate(self, trainer: Trainer, in_epoch: int, pace_s: float) -> float | None:
        """None if nothing limits the fit."""
        per_epoch, epochs = trainer.num_training_batches, trainer.max_epochs or -1
        planned = epochs * per_epoch if epochs > 0 else math.inf
        if trainer.max_steps > 0:
            planned = min(planned, trainer.max_steps * trainer.accumulate_grad_batches)
        done = in_epoch + (trainer.current_epoch * per_epoch if trainer.current_epoch else 0)
        left_s, whole_s = (planned - done) * pace_s, planned * pace_s
        for timer in _callbacks(trainer, Timer):
            if (limit_s := timer.time_remaining()) is not None:
                left_s, whole_s = min(left_s, limit_s), min(whole_s, limit_s + timer.time_elapsed())
        return max(left_s, 0) + self.refits * whole_s if math.isfinite(left_s) else None

    def _tell(self, trainer: Trainer, seconds: float) -> None:
        about = "at most about" if _callbacks(trainer, EarlyStopping) else "about"
        refits = ", with the refits for the intervals" if self.refits else ""
        print_field("Time left", f"{about} {in_words(seconds)}{refits}")
        if seconds >= _LONG_S:
            print_field("To stop", "Press Ctrl-C. Every finished epoch is saved.")
            print_field("To resume", self.folder.resume_command)
            smaller = self.smaller_recipe and f"batlight fit --config {self.smaller_recipe}"
            print_field("Quicker", smaller or "Lower trainer.max_epochs, or set trainer.max_time.")


def _callbacks(trainer: Any, kind: type) -> list[Any]:
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]
