"""From the cells' differences to what the pack can give, and to each cell's state and findings."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from batlight.data import Cause
from batlight.nn import FINDING, Outputs
from batlight.ops import linear_recurrence
from batlight_plugins.pack import noise
from batlight_plugins.pack.differences import (
    DROP,
    JOINT,
    LEAK,
    LOSS,
    SOC,
    Common,
    Differences,
)
from batlight_plugins.soc.circuit import FAST, Circuit

FINDINGS = (
    Cause("low_capacity", "The cell holds clearly less than the others."),
    Cause("high_resistance", "The cell or its joint has a clearly higher resistance."),
    Cause("self_discharge", "The cell loses charge faster than the others."),
    Cause("imbalance", "The cell is only out of balance. This is no fault."),
    Cause("sensor", "The voltage is impossible, stuck, or does not follow the other cells."),
)
MAX_STRAY = 0.5

_MAX_UNSEEN = 0.03
_NORMAL_90 = 1.645
# Errors of the curve repeat in every cycle, so the filter cannot know them. They are these
# multiples of the mean cell's doubt, and of the difference itself.
_SOC_ERROR, _LOSS_ERROR, _LEAK_ERROR = (0.04, 0.1), (0.1, 0.15), (0.003, 0.1)
_OHM_ERROR, _SKEW_ERROR = (0.004, 0.1), 0.02
_RESISTANCE_ERROR = 0.2  # of the mean cell's, beside the filter's own
_USUAL_LEAK = 0.06  # in percent a day: what all cells may lose unseen
# A finding needs a difference of this size, whose interval stays above the second.
_LOW_CAPACITY, _LEAKS, _IMBALANCE = (4.7, 2.5), (0.12, 0.05), (2.0, 1.0)
_HIGH_RESISTANCE = (0.2, 0.12)  # of the mean cell's
_FALLEN, _FAR_LOW_POINTS = (
    (3.0, 1.0),
    5.0,
)  # a cell that has fallen so much, to so far under the rest
_FIRST_DAYS, _PAST_DAYS = 20.0, 180.0
_BUS_BAR_VOLT = 0.02  # at 1C; the link between two modules may add this to a cell's drop
_USUAL_SOC = 70.0  # the balance is judged here, so that its finding does not come and go


class Usable(NamedTuple):
    soc: Tensor
    half_width: Tensor
    extras: list[Tensor]  # as `PackExtension.extras` names them
    socs: Tensor  # of each cell


def centre(values: Tensor, weights: Tensor, scale: float) -> Tensor:
    """A mean along the last axis that ignores outliers. A median would cost too much in C."""
    middle = (weights * values).sum(-1, True) / weights.sum(-1, True).clamp(min=1e-6)
    for _ in range(2):
        near = weights / (scale**2 + (values - middle).square())
        middle = (near * values).sum(-1, True) / near.sum(-1, True).clamp(min=1e-6)
    return middle


def lever(soc: Any) -> Tensor:
    """How far a cell's SOC differs for each percent of capacity that it lacks."""
    return (soc - 50) / 100


def _variance_at(covariance: Tensor, soc: Tensor) -> Tensor:
    """Of a cell's difference in SOC."""
    arm = lever(soc)
    cross = 2 * covariance[..., SOC, LOSS] + arm * covariance[..., LOSS, LOSS]
    return (covariance[..., SOC, SOC] + arm * cross).abs()


def _socs_and_sizes(circuit: Circuit, common: Common, each: Differences) -> tuple[Tensor, Tensor]:
    """Each cell's SOC, and its capacity as a share of the mean cell's."""
    soc, loss = circuit.soc[..., None], each.mean[..., LOSS, :]
    apart = each.mean[..., SOC, :] + lever(common.soc)[..., None] * loss
    return soc + apart, 100 / (100 + loss).clamp(min=50)


def _levels(each: Differences) -> Tensor:
    return each.mean[..., SOC, :] + lever(_USUAL_SOC) * each.mean[..., LOSS, :]


def past_levels(days: Tensor, common: Common, each: Differences, before: Tensor) -> Tensor:
    """Each cell's balance in the first weeks, and later half a year ago. `days` are the steps'."""
    memory = torch.where(common.days < _FIRST_DAYS, common.days.clamp(min=1e-6), _PAST_DAYS)
    rate = (days / memory).clamp(max=1)[..., None]
    return linear_recurrence(1 - rate, rate * _levels(each), before)


def usable(circuit: Circuit, common: Common, each: Differences, names: Tensor) -> Usable:
    """The pack can give the least charge that any cell holds, and take the least that any lacks."""
    socs, sizes = _socs_and_sizes(circuit, common, each)
    held, room = socs * sizes, (100 - socs) * sizes
    least_held, least_room = held.amin(-1, True), room.amin(-1, True)
    lowest = torch.where(held == least_held, names, 0.0).amax(-1)
    highest = torch.where(room == least_room, names, 0.0).amax(-1)
    size = (least_held + least_room)[..., 0].clamp(min=1)
    at_empty, at_full = (
        _variance_at(common.covariance, 0 * size + end) + (_SOC_ERROR[0] * common.doubt).square()
        for end in (0, 100)
    )
    # A difference that is not yet known can only take from the capacity.
    unknown = _NORMAL_90 * (at_empty + at_full).sqrt()
    shares = torch.stack([size, size - unknown, size], -1).clamp(min=0) / 100
    share = (least_held[..., 0] / size).clamp(0, 1)
    variance = (1 - share).square() * at_empty + share.square() * at_full
    half_width = (circuit.half_width.square() + _NORMAL_90**2 * variance).sqrt()
    extras = [*(circuit.sohs * shares).unbind(-1), socs.amax(-1) - socs.amin(-1), lowest, highest]
    return Usable(100 * share, half_width, extras, socs)


def columns(
    circuit: Circuit,
    common: Common,
    each: Differences,
    levels: Tensor,
    pulse_volt: Tensor,
    rated_ah: float,
) -> Outputs:
    """The table of the cells, after one step. The fields have no axes of batch and length."""
    failed = (each.unseen > _MAX_UNSEEN) | (each.stray > MAX_STRAY)
    sound, unknown = torch.where(failed, 1e-3, 1.0), torch.maximum(each.unseen, each.stray)
    covariance, prior, misfit = common.covariance, noise.prior(), each.misfit.clamp(min=1)

    def compared(
        values: Tensor, scale: float, variance: Tensor, before: Tensor, least: tuple[float, float]
    ) -> tuple[Tensor, Tensor]:
        """The difference from a typical cell, and half of its interval."""
        apart = values - centre(values, sound, scale)
        variance = misfit * variance + unknown * before
        variance = variance + (least[0] * common.doubt).square() + (least[1] * apart).square()
        return apart, _NORMAL_90 * variance.sqrt()

    socs, sizes = _socs_and_sizes(circuit, common, each)
    soc = compared(socs, 1.5, _variance_at(covariance, circuit.soc), prior[SOC, SOC], _SOC_ERROR)
    # Where the curve's slope is wrong, a cell that is out of balance seems to have another size.
    skewed = (_SKEW_ERROR * common.doubt.square() * soc[0]).square() / misfit
    loss = compared(
        100 - 100 * sizes,
        2.0,
        covariance[LOSS, LOSS] + skewed.clamp(max=25),
        prior[LOSS, LOSS],
        _LOSS_ERROR,
    )
    usually = soc[0] + (lever(_USUAL_SOC) - lever(common.soc)) * loss[0]
    leak = compared(each.mean[LEAK], 0.05, covariance[LEAK, LEAK], prior[LEAK, LEAK], _LEAK_ERROR)
    # A leak may come and go. It then shows in how far the cell has fallen.
    fall = compared(levels - _levels(each), 1.5, covariance[SOC, SOC], prior[SOC, SOC], _SOC_ERROR)
    leaks, fell = _clear(*leak, _LEAKS), _clear(*fall, _FALLEN) & (-usually > _FAR_LOW_POINTS)
    days = torch.maximum(common.days / 2, common.days - _FIRST_DAYS / 2).clamp(1, _PAST_DAYS)
    past = fell & ~leaks
    leak = torch.where(past, fall[0] / days, leak[0]), torch.where(past, fall[1] / days, leak[1])
    usual = pulse_volt * circuit.factors[0]
    shares = each.mean[JOINT] / usual + each.mean[DROP]
    cross = 2 * covariance[JOINT, DROP] + covariance[JOINT, JOINT] / usual
    variance = (covariance[DROP, DROP] + cross / usual).abs()
    resistance = compared(shares, 0.08, variance, prior[JOINT, JOINT] / usual.square(), _OHM_ERROR)
    own_error = _RESISTANCE_ERROR**2 + circuit.covariance[FAST, FAST] / circuit.factors[0].square()

    soh, least_soh, most_soh = circuit.sohs * (rated_ah / 100)
    size_reach = soh * loss[1] / 100
    capacity = soh * sizes
    room = (100 - socs) * sizes
    at_full = _variance_at(covariance, 0 * circuit.soc + 100)
    balance = compared(room, 1.5, at_full, prior[SOC, SOC], _SOC_ERROR)
    ohm = usual / rated_ah
    soc_reach = _joined(circuit.half_width, soc[1])
    table = {
        "soc_percent": [v.clamp(0, 100) for v in _around(socs, soc_reach)],
        "capacity_ampere_hour": [
            capacity,
            capacity - _joined(soh - least_soh, size_reach),
            capacity + _joined(most_soh - soh, size_reach),
        ],
        "resistance_ohm": [
            ohm * v.clamp(min=0)
            for v in _around(
                1 + shares, (_NORMAL_90**2 * own_error + resistance[1].square()).sqrt()
            )
        ],
        "self_discharge_percent_per_day": [
            (v + more).clamp(min=0)
            for v, more in zip(_around(*leak), (0, 0, _USUAL_LEAK), strict=True)
        ],
        "balance_ampere_hour": [v * soh / 100 for v in _around(*balance)],
        "soc_difference_percent": _around(*soc),
        "capacity_difference_percent": _around(-loss[0], loss[1]),
        "resistance_difference_percent": [100 * v for v in _around(*resistance)],
    }
    weak, leaks = _clear(*loss, _LOW_CAPACITY), leaks | fell
    apart = _clear(usually.abs(), soc[1], _IMBALANCE) & ~weak & ~leaks
    resists = _clear(*resistance, _HIGH_RESISTANCE) & (resistance[0] * usual > _BUS_BAR_VOLT)
    found = weak, resists, leaks, apart
    bits = sum(2**bit * holds.float() for bit, holds in enumerate(found))
    named = {
        k: v for name, values in table.items() for k, v in zip(bounded(name), values, strict=True)
    }
    return named | {FINDING: torch.where(failed, 2.0 ** len(found), bits)}


def bounded(column: str) -> tuple[str, str, str]:
    """A column, and those of its bounds."""
    unit = next(
        u for u in ("percent_per_day", "percent", "ampere_hour", "ohm") if column.endswith(u)
    )
    name = column.removesuffix(unit)
    return column, f"{name}lower_{unit}", f"{name}upper_{unit}"


def _around(value: Tensor, reach: Tensor) -> list[Tensor]:
    return [value, value - reach, value + reach]


def _joined(first: Tensor, second: Tensor) -> Tensor:
    """Two independent errors."""
    return (first.square() + second.square()).sqrt()


def _clear(value: Tensor, reach: Tensor, levels: tuple[float, float]) -> Tensor:
    return (value > levels[0]) & (value - reach > levels[1])
