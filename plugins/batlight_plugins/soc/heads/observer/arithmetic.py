"""Lets a head write its maths once: for tensors of many steps, and for the floats of one step."""

import math
from types import SimpleNamespace

import torch

from batlight.ops import linear_recurrence

Arithmetic = SimpleNamespace

# On (batch, length). `previous` gives each step the value of the step before it.
TENSORS = Arithmetic(
    recurrence=linear_recurrence,
    previous=lambda before, values: torch.cat([before, values[:, :-1]], 1),
    cumsum=lambda values: values.cumsum(1),
    step_count=lambda values: torch.ones_like(values).cumsum(1),
    index=lambda position, last: position.detach().nan_to_num().clamp(0, last).long(),
    clamp=torch.clamp,
    exp=torch.exp,
    lerp=torch.lerp,
    addcdiv=torch.addcdiv,
)
FLOATS = Arithmetic(
    recurrence=lambda factor, added, before: factor * before + added,
    previous=lambda before, value: before,
    cumsum=float,
    step_count=lambda value: 1,
    index=lambda position, last: int(min(position, last)) if position > 0 else 0,
    clamp=lambda value, low, high: min(value if low is None else max(value, low), high),
    exp=math.exp,
    lerp=lambda start, end, weight: start + weight * (end - start),
    addcdiv=lambda value, numerator, denominator: value + numerator / denominator,
)
