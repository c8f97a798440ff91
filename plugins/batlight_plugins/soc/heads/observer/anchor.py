"""Trust the charge count from a full cell, for as long as the observer does not contradict it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from batlight_plugins.soc.heads.observer.arithmetic import Arithmetic

_FULL_PERCENT = 99.5
# The tolerance starts at this share, and grows more slowly than a faulty sensor's count drifts.
_FIRST_SHARE, _GROWN_AFTER_H = 0.25, 1.5


class AnchorState(NamedTuple):
    steps: Any
    count: Any  # in percent, from the first estimate
    started_full: Any  # 1 or 0


class Anchor:
    """A full cell is the one SOC that is known better than any reading. After any other start it
    changes nothing. It never moves an estimate by more than `tolerance_points`."""

    def __init__(self, tolerance_points: float, step_h: float) -> None:
        self.tolerance_points, self.growth = tolerance_points, step_h / _GROWN_AFTER_H

    def started(self, observed: Tensor, charge: Tensor, state: AnchorState) -> AnchorState:
        """Sequences that begin here take their count from the first estimate."""
        begins, is_full = state.steps == 0, (observed[:, :1] >= _FULL_PERCENT).to(state.count)
        count = torch.where(begins, observed[:, :1] - charge[:, :1], state.count)
        return AnchorState(state.steps, count, torch.where(begins, is_full, state.started_full))

    def pull(
        self, ops: Arithmetic, observed: Any, charge: Any, state: AnchorState
    ) -> tuple[Any, AnchorState]:
        """Move to the count if it is well within the tolerance, and stay if it is well beyond."""
        steps, count = state.steps + ops.step_count(charge), state.count + ops.cumsum(charge)
        share, gap = ops.clamp(_FIRST_SHARE + self.growth * steps, None, 1), count - observed
        ratio = gap / (self.tolerance_points * share)
        square = ratio * ratio
        estimate = observed + state.started_full * (gap / (1 + square * square * square))
        return estimate, AnchorState(steps, count, state.started_full)
