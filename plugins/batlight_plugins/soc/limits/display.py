"""An SOC to show to people. It moves only with the current, and so closes a correction slowly."""

from typing import Any, NamedTuple

import numba
import torch
from torch import Tensor

from batlight.ops import linear_recurrence
from batlight_plugins.soc.circuit import Followed, earlier
from batlight_plugins.soc.limits.use import Use

_SLOWEST, _FASTEST = 0.3, 2.5  # its speed, as a multiple of the counted charge
_TAPERS, _TAPERED = 3.0, 1.3  # times the current at a charge's end: it runs to 100, and is there
_TAPER_POINTS = 0.25  # that it may rise in each step of that
_NEARLY_FULL, _NEARLY_EMPTY = 85.0, 25.0  # beyond these goals, a limit is believed at once
_AT_LIMIT_S = 25.0  # else the mean voltage must stay at the lower limit for so long
_REST_C_RATE, _REST_POINTS = 0.005, 0.1  # at rest it may rise so much in each step...
_FAR_POINTS = 10.0  # ...to within this of its goal
_WAKING_S = 60.0  # so long after a start or a sleep, an SOC that has moved far is shown at once


class Shown(NamedTuple):
    """Each field is (batch, length), and starts at zero."""

    soc: Tensor
    started: Tensor
    awake_s: Tensor  # since the last sleep
    held: Tensor  # the charge in points, and that before the sleep
    held_before: Tensor
    at_limit_s: Tensor


class Signs(NamedTuple):
    """What the display follows. Each field is (batch, length)."""

    goal: Tensor
    held: Tensor
    reached: Tensor  # whether any cell is at the lower limit
    mean_reached: Tensor
    charged: Tensor  # whether a charge has just ended at the upper limit


def follow(followed: Followed, use: Use, signs: Signs, old: Shown) -> Shown:
    c_rate, spot, times, goal = (
        followed.circuit.c_rate,
        followed.spot_c_rate,
        followed.times,
        signs.goal,
    )
    first = earlier(one := torch.ones_like(goal), old.started) == 0
    begins = times.begins | first
    awake_s = linear_recurrence((~begins).float(), times.awake_s, old.awake_s)
    last = torch.where(first, signs.held, earlier(signs.held, old.held))
    before = linear_recurrence((~begins).float(), begins * last, old.held_before)
    moved = (awake_s < _WAKING_S) & ((signs.held - before).abs() > _FAR_POINTS)
    at_limit = signs.mean_reached.float()
    at_limit_s = linear_recurrence(at_limit, at_limit * times.awake_s, old.at_limit_s)
    empty = signs.reached & ((goal < _NEARLY_EMPTY) | (at_limit_s > _AT_LIMIT_S))
    tapers = (use.taper > 0) & (use.taper < _TAPERS * use.end) & (use.taper < use.charge / 2)
    full = (tapers & (use.taper < _TAPERED * use.end)) | (signs.charged & (spot > -_REST_C_RATE))
    fixed = torch.where(full & (goal > _NEARLY_FULL), 100.0, torch.where(first | moved, goal, -1.0))

    # The step's mean and its last sample must agree, so it never moves against either.
    counted = times.counted * 100 / followed.circuit.sohs[..., 0].clamp(min=1)
    rise = torch.where((c_rate > 0) & (spot > 0), counted.clamp(min=0), 0.0)
    fall = torch.where((c_rate < 0) & (spot < 0), counted.clamp(max=0), 0.0)
    rests = (c_rate >= 0) & (spot >= 0) & (c_rate < _REST_C_RATE)
    steps = (
        torch.where(tapers, 100.0, goal - _FAR_POINTS * rests),
        _SLOWEST * rise * ~rests + _FASTEST * fall,
        _FASTEST * rise + _SLOWEST * fall + _TAPER_POINTS * tapers + _REST_POINTS * rests,
        torch.where(empty, 0.0, fixed),
    )
    return Shown(_moved(steps, old.soc), one, awake_s, signs.held, before, at_limit_s)


def _moved(steps: tuple[Tensor, ...], before: Tensor) -> Tensor:
    """Towards a goal, by a change between two bounds. Only a fixed value is under 1 or over 99."""
    if torch.compiler.is_exporting():
        goal, least, most, fixed = steps
        moved = torch.minimum(torch.maximum(goal, before + least), before + most)
        moved = torch.minimum(torch.maximum(moved, before.clamp(max=1)), before.clamp(min=99))
        return torch.where(fixed < 0, moved, fixed)
    shown = torch.empty_like(steps[0])
    _in_order(torch.stack(steps, -1).float().numpy(), before.numpy(), shown.numpy())
    return shown


@numba.njit(cache=True, nogil=True)
def _in_order(steps: Any, before: Any, shown: Any) -> None:
    for b in range(len(steps)):
        now = before[b, 0]
        for t in range(steps.shape[1]):
            goal, least, most, fixed = steps[b, t]
            moved = min(max(goal, now + least), now + most)
            now = shown[b, t] = fixed if fixed >= 0 else min(max(moved, min(now, 1)), max(now, 99))
