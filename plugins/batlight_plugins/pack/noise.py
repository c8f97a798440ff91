"""What the filter of the differences assumes: how cells differ, and how far a voltage is off."""

from typing import NamedTuple

import torch
from torch import Tensor

from batlight_plugins.pack.differences import LEAK, LITHIUM, LOSS, SOC, STATES
from batlight_plugins.soc.heads.bms.linear_filter import System


class Levels(NamedTuple):
    """Standard deviations, unless a comment says otherwise."""

    # Of the states before the first step, in their order.
    soc: float = 4.0  # at an SOC of 50 %
    loss: float = 4.0  # of capacity
    lithium: float = 1.0  # lost lithium, beyond its usual share of the loss
    leak: float = 0.2  # in a day
    offset: float = 0.001  # of the voltage sensor, in V
    joint: float = 0.05  # a resistance that the temperature does not change, in V at 1C
    drop: float = 0.1  # a share of the mean cell's whole drop
    slow: float = 0.01  # the slowest RC pair, in V at 1C
    lithium_share: float = 0.5  # the usual share
    # How quickly the states change.
    soc_per_day: float = 0.03
    leak_per_day: float = 0.008
    ageing_per_day: float = 0.03  # of each state's level above
    balanced_per_hour: float = 2.0  # of the SOC, while cells are balanced
    # The noise of a reading, in V.
    rest_noise: float = 0.002
    load_noise: float = 0.03  # at 1C
    change_noise: float = 0.02  # if the current has just changed by 1C
    # The curve's slope is as unsure as the SOC. That counts as noise: as a slow state of the
    # filter, it would shrink every difference.
    noise_per_doubt: float = 0.6  # in points, for each point of the SOC's half width
    doubted_noise: float = 3.0  # a factor on that, while the model does not trust its SOC
    surface_points: float = 6.0  # by which a steady 1C shifts the place on the OCV curve


LEVELS = Levels()


def prior() -> Tensor:
    """The covariance before the first step."""
    root = torch.diag(torch.tensor(LEVELS[:STATES]))
    root[LITHIUM, LOSS] = LEVELS.lithium_share * LEVELS.loss
    return root @ root.T


def system_of(observation: Tensor, variance: Tensor, days: Tensor, balanced_h: Tensor) -> System:
    """For the shared covariance."""
    unit, zeros = torch.eye(STATES), torch.zeros_like(observation)
    per_day = LEVELS.ageing_per_day * torch.tensor(LEVELS[:STATES]) * (1 - unit[SOC] - unit[LEAK])
    per_day = per_day + LEVELS.soc_per_day * unit[SOC] + LEVELS.leak_per_day * unit[LEAK]
    balanced = unit[SOC] * LEVELS.balanced_per_hour**2 * balanced_h[..., None]
    return System(
        transition=torch.ones_like(zeros),
        coupling=-unit[LEAK] * days[..., None],
        drive=zeros,
        process_variance=per_day.square() * days[..., None] + balanced,
        observation=observation,
        measured=zeros[..., 0],
        measured_variance=variance,
    )
