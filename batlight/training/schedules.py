"""A learning-rate schedule that adapts to the length of the fit."""

import math
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from batlight.errors import require_fraction


class WarmupCosine(LRScheduler):
    """A linear rise, then a cosine fall to zero at the last step of the fit.

    If `trainer.max_time` will end the fit sooner, the schedule follows the clock instead.

    Args:
        warmup_fraction: The share of all steps over which the rate rises.
    """

    def __init__(self, optimizer: Optimizer, warmup_fraction: float = 0.05) -> None:
        require_fraction(warmup_fraction=warmup_fraction)
        self.warmup_fraction, self.total_steps = warmup_fraction, 1
        super().__init__(optimizer)

    def spread_over(self, total_steps: int) -> None:
        self.total_steps = max(total_steps, 1)
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate

    def get_lr(self) -> list[Any]:
        step, warmup = self.last_epoch, int(self.warmup_fraction * self.total_steps)
        if step < warmup:
            factor = (step + 1) / warmup
        else:
            progress = min((step - warmup) / (self.total_steps - warmup), 1)
            factor = (1 + math.cos(math.pi * progress)) / 2
        return [rate * factor for rate in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        # The length belongs to the trainer: a fit may be resumed with more epochs.
        return {k: v for k, v in super().state_dict().items() if k != "total_steps"}
