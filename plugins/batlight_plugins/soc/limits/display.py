"""An SOC to show to people. It moves only with the current, and so closes a correction slowly."""

from typing import Any, NamedTuple

import numba
import torch
from torch import Tensor

from batlight_plugins.soc.circuit import Followed

_SLOWEST, _FASTEST = 0.3, 2.5  # its speed, as a multiple of the counted charge
_TAPER_POINTS = 0.25  # that it may rise in each step while the charger holds the voltage


class Steps(NamedTuple):
    """Each field is (batch, length)."""

    goal: Tensor
    least: Tensor  # the range of the change
    most: Tensor
    far: Tensor  # if the goal is further away, it is shown at once
    fixed: Tensor  # 0 or 100 if a limit is reached; else negative


def steps_of(
    followed: Followed, goal: Tensor, far: Tensor, tapers: Tensor, empty: Tensor, full: Tensor
) -> Steps:
    c_rate, spot = followed.circuit.c_rate, followed.spot_c_rate
    counted = followed.times.counted * 100 / followed.circuit.sohs[..., 0].clamp(min=1)
    # The step's mean and its last sample must agree, so it never moves against either.
    rise = torch.where((c_rate > 0) & (spot > 0), counted.clamp(min=0), 0.0)
    fall = torch.where((c_rate < 0) & (spot < 0), counted.clamp(max=0), 0.0)
    return Steps(
        goal=torch.where(tapers, 100.0, goal),
        least=_SLOWEST * rise + _FASTEST * fall,
        most=_FASTEST * rise + _SLOWEST * fall + _TAPER_POINTS * tapers,
        far=far,
        fixed=torch.where(empty, 0.0, torch.where(full, 100.0, -1.0)),
    )


def follow(steps: Steps, before: Tensor) -> Tensor:
    """The displayed SOC after each step. Only a limit takes it under 1 or over 99."""
    if torch.compiler.is_exporting():
        goal, least, most, far, fixed = steps
        moved = torch.minimum(torch.maximum(goal, before + least), before + most)
        moved = torch.minimum(torch.maximum(moved, before.clamp(max=1)), before.clamp(min=99))
        return torch.where(fixed < 0, torch.where((goal - before).abs() > far, goal, moved), fixed)
    shown = torch.empty_like(steps.goal)
    _in_order(torch.stack(steps, -1).float().numpy(), before.numpy(), shown.numpy())
    return shown


@numba.njit(cache=True, nogil=True)
def _in_order(steps: Any, before: Any, shown: Any) -> None:
    for b in range(len(steps)):
        now = before[b, 0]
        for t in range(steps.shape[1]):
            goal, least, most, far, fixed = steps[b, t]
            moved = min(max(goal, now + least), now + most)
            moved = min(max(moved, min(now, 1)), max(now, 99))
            now = shown[b, t] = fixed if fixed >= 0 else goal if abs(goal - now) > far else moved
