"""Where 100 % is, and how much charge 100 points are.

The voltage cannot tell: a curve that is moved or stretched along the SOC fits the logs as well.
So the curve of the logs is compared with that of the chemistry, at each such move and stretch.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from batlight.cell.chemistry import Chemistry
from batlight.cell.smooth import SOC_KNOTS, near_empty

Capacity = Literal["auto", "rated", "curve"]

NORMAL_90 = 1.645  # half of a 90 % interval, in standard deviations

_POINTS = 10  # at which the two curves are compared
_RISES = np.arange(-50.0, 50.1, 0.5)
_STRETCHES = np.exp(np.arange(-0.5, 0.501, 0.02))
# What the chemistry's modes lack: an error at each point, and one that all share.
_ROUGH_VOLT, _LEVEL_VOLT = 0.005, 0.008
_CAPACITY_ERROR = 0.2  # before any data, as a share of the rated capacity
_RATING_ERROR = 0.03  # makers rate their cells differently
_POSSIBLE_PERCENT = (-5.0, 101.0)
# A wrong curve looks like a wrong capacity. So a change must be this large, and so many deviations.
_CLEAR_SHARE, _CLEAR_LOSS, _CLEAR_GAIN = 0.12, 1.5, 2.5
_AGED_SHARE = 0.25  # of a loss of capacity, by which the curve may have moved as well
_PINNED_PERCENT = 85.0
_FLAT_VOLT_PER_POINT = 0.004  # a flatter curve shows no capacity, unless the logs reach full
_MIN_SOC_ERROR = 0.3  # no two full charges end alike, and the count drifts after each


class Scale(NamedTuple):
    """What fixes the SOC's scale. Errors are standard deviations."""

    full_charges: int
    capacity: Capacity  # what fixes the charge of 100 points: `rated` or `curve`
    soh_percent: float  # that charge
    curve_soh_percent: float  # what the chemistry's curve says of it
    curve_soh_error: float
    soc_error: float  # in points; all logs share it


def rescaled(
    soc_percent: np.ndarray,
    ocv_volt: np.ndarray,
    soh_percent: float,
    full_charges: int,
    chemistry: Chemistry,
    capacity: Capacity,
) -> tuple[Scale, float]:
    """The scale, and the SOC that it gives to 100 % of the present one.

    The first three describe the logs on the present scale: their SOCs, their curve at SOC_KNOTS,
    and their capacity.
    """
    points = np.linspace(np.quantile(soc_percent, 0.03), np.quantile(soc_percent, 0.97), _POINTS)
    volt, centre = np.interp(points, SOC_KNOTS, ocv_volt), 100 if full_charges else points.mean()
    ends = np.quantile(soc_percent, [0.001, 0.999]).clip(None, 100)
    rises = np.zeros(1) if full_charges else _RISES

    def costs(stretch: float) -> np.ndarray:
        """Of each rise. It is minus the logarithm of the probability."""
        low, high = (centre + rises + stretch * (end - centre) for end in ends)
        beyond = (_POSSIBLE_PERCENT[0] - low).clip(0) + (high - _POSSIBLE_PERCENT[1]).clip(0)
        moved = centre + rises[:, None] + stretch * (points - centre)
        return _misfit(moved, volt, chemistry) + beyond**2 / 8

    logs = np.log(soh_percent / 100 / _STRETCHES)  # of each capacity
    grid = np.array([costs(s) for s in _STRETCHES]) + np.square(logs / _CAPACITY_ERROR)[:, None] / 2
    log_soh, log_error = _mean_and_error(logs[:, None], grid)
    log_error = float(np.hypot(log_error, _RATING_ERROR))
    by_curve = 100 * float(np.exp(log_soh))
    if capacity == "auto":
        deviations = _CLEAR_LOSS if log_soh < 0 else _CLEAR_GAIN
        clear = abs(log_soh) > max(_CLEAR_SHARE, deviations * log_error)
        shown = full_charges or np.ptp(volt) > _FLAT_VOLT_PER_POINT * np.ptp(points)
        capacity = "curve" if clear and shown else "rated"
    chosen = by_curve if capacity == "curve" else 100.0
    stretch = soh_percent / chosen
    rise, soc_error = _mean_and_error(rises, costs(stretch))
    if capacity == "curve":
        reach = stretch * np.sqrt(np.mean(np.square(points - centre)))
        soc_error = float(np.hypot(_mean_and_error(rises, grid)[1], log_error * reach))
    if not full_charges:  # the curve of the logs leans on the chemistry's, so they agree too well
        by_level = _LEVEL_VOLT * np.ptp(points) / np.ptp(volt)
        soc_error = math.hypot(soc_error, by_level, _AGED_SHARE * max(100 - chosen, 0))
    top = centre + rise + stretch * (100 - centre)
    errors = by_curve * log_error, max(soc_error, _MIN_SOC_ERROR)
    return Scale(full_charges, capacity, chosen, by_curve, *errors), top


def doubt_volt(scale: Scale, ocv_volt: np.ndarray, highest_percent: float) -> np.ndarray:
    """What an error of the scale changes in the OCV, at SOC_KNOTS. A full cell stays full."""
    share = np.interp(SOC_KNOTS, [min(highest_percent, _PINNED_PERCENT), 100], [1, 0])
    low, high = (
        np.interp(SOC_KNOTS + d * share * scale.soc_error, SOC_KNOTS, ocv_volt) for d in (-1, 1)
    )
    return (high - low) / 2


def _misfit(soc_percent: np.ndarray, volt: np.ndarray, chemistry: Chemistry) -> np.ndarray:
    """For each row of SOCs, how unlikely it is that a cell has these voltages there."""
    usual, *modes = (
        np.interp(soc_percent, SOC_KNOTS, curve)
        for curve in (chemistry.ocv_volt, *chemistry.ocv_modes)
    )
    rough = np.square(_ROUGH_VOLT * (1 + 4 * near_empty(soc_percent)))
    covariance = np.einsum("mri,mrj->rij", modes, modes) + _LEVEL_VOLT**2
    covariance += rough[..., None] * np.eye(len(volt))
    residual = volt - usual
    squares = (residual * np.linalg.solve(covariance, residual[..., None])[..., 0]).sum(1)
    # Student's distribution: a type may differ more than those that the chemistry was made from.
    freedom = 4
    size = np.linalg.slogdet(covariance)[1]
    return ((freedom + len(volt)) * np.log1p(squares / freedom) + size) / 2


def _mean_and_error(values: np.ndarray, costs: np.ndarray) -> tuple[float, float]:
    values, weights = np.broadcast_arrays(values, np.exp(costs.min() - costs))
    mean = float(np.average(values, weights=weights))
    return mean, float(np.sqrt(np.average(np.square(values - mean), weights=weights)))
