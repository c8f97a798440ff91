"""Each cell's state with its bounds, and its findings."""

import re
from typing import Any, NamedTuple

import torch
from torch import Tensor

from batlight.data import Cause
from batlight.nn import FINDING, Outputs
from batlight_plugins.pack import noise
from batlight_plugins.pack.differences import DROP, JOINT, LEAK, LOSS, SOC, centre
from batlight_plugins.pack.usable import (
    BALANCED_SOC,
    FIRST_DAYS,
    NORMAL_90,
    PAST_DAYS,
    SOC_PER_DOUBT,
    Known,
)

FINDINGS = (
    Cause("low_capacity", "The cell holds clearly less than the others."),
    Cause("high_resistance", "The cell or its joint has a clearly higher resistance."),
    Cause("self_discharge", "The cell loses charge faster than the others."),
    Cause("imbalance", "The cell is only out of balance. This is no fault."),
    Cause("sensor", "The voltage is impossible, stuck, or does not follow the other cells."),
)
MAX_STRAY, MAX_UNSEEN = 0.5, 0.03


class Quantity(NamedTuple):
    """Errors of the curve repeat in every cycle, so the filter cannot know them. They are added."""

    spread: float  # about that of healthy cells
    per_doubt: float  # an error, for each point of `Common.doubt`
    share: float  # an error, as a share of the difference
    large: float  # a finding needs so large a difference
    sure: float  # and its interval must stay above this


_SOC = Quantity(1.5, SOC_PER_DOUBT, 0.1, 2.0, 1.0)
_FALL = _SOC._replace(large=3.0)
_LOSS = Quantity(2.0, 0.1, 0.15, 4.7, 2.5)
_LEAK = Quantity(0.05, 0.003, 0.1, 0.12, 0.05)
_RESISTANCE = Quantity(0.08, 0.004, 0.1, 0.15, 0.08)  # a share of the mean cell's

_LEAK_DAYS = 30.0  # about so long the filter's leak looks back
_FAR_LOW_POINTS = 5.0  # a cell that has fallen leaks if it ends so far beyond the pack's scatter
_BUS_BAR_VOLT = 0.02  # at 1C; the link between two modules may add this to a cell's drop
# Where the curve's slope is wrong, a cell that is out of balance seems to differ in all else too.
# These errors are shares of its imbalance times `Common.skew`. That of its capacity is 1.
_SKEWED_SOC, _SKEWED_FALL, _SKEWED_RESISTANCE = 0.15, 0.5, 0.02
_SKEWED_LOSS = 0.25  # of the loss itself, as a rough curve cannot show how much of it is lithium
_LOSS_AS_IMBALANCE, _JUMPED = 0.5, 0.3
_MEAN_RESISTANCE_ERROR = 0.2  # beside the filter's own
_USUAL_LEAK = 0.06  # in percent a day: what all cells may lose unseen


class Difference(NamedTuple):
    """From a typical cell."""

    value: Tensor
    reach: Tensor  # half of the 90 % interval
    clear: Tensor  # whether it is high enough for a finding

    def bounds(self, factor: Tensor | float = 1.0) -> list[Tensor]:
        return _around(factor * self.value, (factor * self.reach).abs())


def bounded(column: str) -> list[str]:
    """A column, and those of its bounds."""
    return [re.sub("(?=_(percent|ampere|ohm))", k, column) for k in ("", "_lower", "_upper")]


def columns(known: Known, usual: Tensor, usual_error: Tensor, rated_ah: float) -> Outputs:
    """`known` has no axes of batch and length. `usual` is the mean cell's drop at 1C."""
    (circuit, common, each, past), prior = known, noise.prior()
    failed = (each.unseen > MAX_UNSEEN) | (each.stray > MAX_STRAY)
    sound, unknown = torch.where(failed, 1e-3, 1.0), torch.maximum(each.unseen, each.stray)
    covariance, (socs, sizes) = common.covariance, known.socs_and_sizes()

    def compared(values: Tensor, kind: Quantity, variance: Tensor, first: Tensor) -> Difference:
        apart = values - centre(values, sound, kind.spread)
        apart = 2 * apart if len(apart) == 2 else apart  # each is compared with the other
        added = (kind.per_doubt * common.doubt).square() + (kind.share * apart).square()
        reach = NORMAL_90 * (variance + unknown * first + added).sqrt()
        return Difference(apart, reach, (apart > kind.large) & (apart - reach > kind.sure))

    def in_soc(
        values: Tensor, at: Tensor | float, kind: Quantity = _SOC, error: Any = 0
    ) -> Difference:
        return compared(values, kind, known.variance_at(at) + error**2, prior[SOC, SOC])

    high, low = (in_soc(sign * known.balance(), BALANCED_SOC) for sign in (1, -1))
    middle = in_soc(each.mean[SOC], 50).value
    skewed = common.skew * torch.maximum(middle.abs(), high.value.abs()) + _JUMPED * each.jumped
    soc = in_soc(socs, common.soc, error=_SKEWED_SOC * skewed)
    room = in_soc((100 - socs) * sizes, 100, error=2 * _SKEWED_SOC * skewed)
    # A wrong slope scales a difference in SOC, but only another capacity can take it to zero.
    least = (middle * high.value).clamp(min=0) / torch.maximum(
        middle.abs(), high.value.abs()
    ).clamp(min=0.01)
    variance = covariance[LOSS, LOSS] + (common.skew * least + _JUMPED * each.jumped).square()
    variance = variance + (_SKEWED_LOSS * common.skew * (100 - 100 * sizes)).square()
    loss = compared(100 - 100 * sizes, _LOSS, variance, prior[LOSS, LOSS])

    days = common.days.clamp(0.1, _LEAK_DAYS)
    leaked = days * compared(each.mean[LEAK], _LEAK, 0 * days, 0 * days).value
    before = (middle + leaked).abs() + _LOSS_AS_IMBALANCE * loss.value.abs() + each.jumped
    variance = covariance[LEAK, LEAK] + (_SKEWED_FALL * common.skew * before / days).square()
    leak = compared(each.mean[LEAK], _LEAK, variance, prior[LEAK, LEAK])
    # A leak may come and go. It then shows in how far the cell has fallen.
    fall = in_soc(
        past.balance - known.balance(), BALANCED_SOC, _FALL, _SKEWED_SOC * common.skew * before
    )
    fell = fall.clear & (low.value > _FAR_LOW_POINTS + low.value.abs().mean()) & ~leak.clear
    days = torch.maximum(common.days / 2, common.days - FIRST_DAYS / 2).clamp(1, PAST_DAYS)
    leaks = [torch.where(fell, *p) for p in zip(fall.bounds(1 / days), leak.bounds(), strict=True)]
    leaks[-1] = leaks[-1] + _USUAL_LEAK

    shares = each.mean[JOINT] / usual + each.mean[DROP]
    cross = 2 * covariance[JOINT, DROP] + covariance[JOINT, JOINT] / usual
    variance = (covariance[DROP, DROP] + cross / usual).abs() + (
        _SKEWED_RESISTANCE * skewed
    ).square()
    resistance = compared(shares, _RESISTANCE, variance, prior[JOINT, JOINT] / usual.square())
    unsure = _MEAN_RESISTANCE_ERROR**2 + usual_error.square()
    resistances = _around(1 + shares, _joined(NORMAL_90 * unsure.sqrt(), resistance.reach))

    mean_ah, *limits_ah = circuit.sohs * (rated_ah / 100)
    under, over = (_joined(limit - mean_ah, mean_ah * loss.reach / 100) for limit in limits_ah)
    socs_reach = _joined(circuit.half_width, soc.reach)
    table = {
        "soc_percent": [values.clamp(0, 100) for values in _around(socs, socs_reach)],
        "capacity_ampere_hour": [mean_ah * sizes + more for more in (0, -under, over)],
        "resistance_ohm": [usual / rated_ah * values.clamp(min=0) for values in resistances],
        "self_discharge_percent_per_day": [values.clamp(min=0) for values in leaks],
        "balance_ampere_hour": room.bounds(mean_ah / 100),
        "soc_difference_percent": soc.bounds(),
        "capacity_difference_percent": [values.clamp(min=-100) for values in loss.bounds(-1)],
        "resistance_difference_percent": [v.clamp(min=-100) for v in resistance.bounds(100)],
    }
    resists = resistance.clear & (resistance.value * usual > _BUS_BAR_VOLT)
    apart = (low.clear & (soc.value < 0)) | (high.clear & (soc.value > 0) & (len(socs) > 2))
    apart = apart & ~(loss.clear | leak.clear | fell)
    found = loss.clear, resists, leak.clear | fell, apart
    bits = sum(2**bit * holds.float() for bit, holds in enumerate(found))
    named = (pair for k, values in table.items() for pair in zip(bounded(k), values, strict=True))
    return dict(named) | {FINDING: torch.where(failed, 2.0 ** len(found), bits)}


def _around(value: Tensor, reach: Tensor) -> list[Tensor]:
    return [value, value - reach, value + reach]


def _joined(first: Tensor, second: Tensor) -> Tensor:
    """Two independent errors."""
    return (first.square() + second.square()).sqrt()
