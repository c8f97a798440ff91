"""The time and the charge of each step, across gaps and between sparse samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from batlight.data import GAP_CHARGE_AH, GAP_S, MAX_BRIDGED_S, PAUSE_S, REST_C_RATE, Batch

_JITTER = 1.05  # samples up to this many steps apart are dense
_CLEAR_C_RATE = 0.1  # with this load at both ends, a long gap is surely no rest
_UNKNOWN_POINTS = 30.0  # the deviation of the charge in such a gap
_POINTS_PER_C_RATE_S = 100 / 3600


class Timing(NamedTuple):
    """Each field is (batch, length)."""

    begins: Tensor  # whether it is the first step after a start or a gap
    wakes: Tensor  # whether it is the first after a gap
    awake_s: Tensor
    asleep_s: Tensor
    counted: Tensor  # the charge, in points
    density: Tensor  # the samples per step, up to 1
    variance: Tensor  # of `counted`, from sparse samples


def with_gaps_as_rests(
    batch: Batch, c_rate: Tensor, cold: Tensor, period_s: float, rated_ah: float
) -> Timing:
    """As in training, where the samples are dense. `cold` says whether these are the first."""
    zero = torch.zeros_like(c_rate)
    gap_s, gap_ah = (batch.context.get(key, zero) for key in (GAP_S, GAP_CHARGE_AH))
    wakes = gap_s > 0
    begins = wakes | (cold & (torch.arange(zero.shape[1], device=zero.device) == 0))
    awake_s = torch.where(begins, 0.0, period_s)  # the first step is a single sample
    counted = _POINTS_PER_C_RATE_S * c_rate * awake_s + 100 / rated_ah * gap_ah
    return Timing(begins, wakes, awake_s, gap_s, counted, zero + 1, zero)


def in_service(
    rests: Timing, batch: Batch, c_rate: Tensor, earlier: Tensor, period_s: float
) -> Timing:
    """By the rule of `batlight.data.charge_steps`. `earlier` is the C-rate of the step before.

    The change of the load from sample to sample shows how much it may vary between them.
    """
    gap_s, pause_s = rests.asleep_s, batch.context[PAUSE_S]
    short, load = gap_s <= MAX_BRIDGED_S, torch.minimum(earlier.abs(), c_rate.abs())
    bridged_s = torch.where(short & (load > REST_C_RATE), gap_s, 0.0)
    # A pause of n steps has n changes, each 1 / n of the whole one.
    squared_s = torch.where(
        pause_s > _JITTER * period_s, pause_s.square() * pause_s / period_s, 0.0
    )
    squared_s = squared_s + torch.where(short & (earlier.abs() > REST_C_RATE), gap_s.square(), 0.0)
    variance = (_POINTS_PER_C_RATE_S * (c_rate - earlier)).square() * squared_s / 2
    awake_s = rests.awake_s + bridged_s
    return rests._replace(
        awake_s=awake_s,
        asleep_s=gap_s - bridged_s,
        counted=rests.counted + _POINTS_PER_C_RATE_S * (earlier + c_rate) / 2 * bridged_s,
        density=period_s / torch.maximum(pause_s / _JITTER, awake_s).clamp(min=period_s),
        variance=torch.where(~short & (load > _CLEAR_C_RATE), _UNKNOWN_POINTS**2, variance),
    )
