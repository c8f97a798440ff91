"""Each cell's state with its bounds, and its findings."""

import re
from typing import NamedTuple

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
from batlight_plugins.soc.circuit import FAST

FINDINGS = (
    Cause("low_capacity", "The cell holds clearly less than the others."),
    Cause("high_resistance", "The cell or its joint has a clearly higher resistance."),
    Cause("self_discharge", "The cell loses charge faster than the others."),
    Cause("imbalance", "The cell is only out of balance. This is no fault."),
    Cause("sensor", "The voltage is impossible, stuck, or does not follow the other cells."),
)
MAX_STRAY = 0.5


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
_RESISTANCE = Quantity(0.08, 0.004, 0.1, 0.2, 0.12)  # a share of the mean cell's

_MAX_UNSEEN = 0.03
_FAR_LOW_POINTS = 5.0  # a cell that has fallen leaks only if it ends so far under the others
_BUS_BAR_VOLT = 0.02  # at 1C; the link between two modules may add this to a cell's drop
# Where the curve's slope is wrong, a cell that is out of balance seems to have another size.
_SKEW_PER_DOUBT, _MAX_SKEW = 0.013, 5.0
_MEAN_RESISTANCE_ERROR = 0.2  # beside the filter's own
_USUAL_LEAK = 0.06  # in percent a day: what all cells may lose unseen


class Difference(NamedTuple):
    """From a typical cell."""

    value: Tensor
    reach: Tensor  # half of the 90 % interval
    clear: Tensor  # whether it is high enough for a finding

    def bounds(self, factor: Tensor | float = 1.0) -> list[Tensor]:
        return _around(factor * self.value, abs(factor) * self.reach)


def bounded(column: str) -> list[str]:
    """A column, and those of its bounds."""
    return [re.sub("(?=_(percent|ampere|ohm))", k, column) for k in ("", "_lower", "_upper")]


def columns(known: Known, pulse_volt: Tensor, rated_ah: float) -> Outputs:
    """`known` has no axes of batch and length. `pulse_volt` is the model's drop at 1C."""
    (circuit, common, each, past), prior = known, noise.prior()
    failed = (each.unseen > _MAX_UNSEEN) | (each.stray > MAX_STRAY)
    sound, unknown = torch.where(failed, 1e-3, 1.0), torch.maximum(each.unseen, each.stray)
    covariance, (socs, sizes) = common.covariance, known.socs_and_sizes()

    def compared(values: Tensor, kind: Quantity, variance: Tensor, first: Tensor) -> Difference:
        apart = values - centre(values, sound, kind.spread)
        variance = each.misfit.clamp(min=1) * variance + unknown * first
        added = (kind.per_doubt * common.doubt).square() + (kind.share * apart).square()
        reach = NORMAL_90 * (variance + added).sqrt()
        return Difference(apart, reach, (apart > kind.large) & (apart - reach > kind.sure))

    def in_soc(values: Tensor, at: Tensor | float, kind: Quantity = _SOC) -> Difference:
        return compared(values, kind, known.variance_at(at), prior[SOC, SOC])

    soc, room = in_soc(socs, common.soc), in_soc((100 - socs) * sizes, 100)
    high, low = (in_soc(sign * known.balance(), BALANCED_SOC) for sign in (1, -1))
    skew = (_SKEW_PER_DOUBT * common.doubt.square() * soc.value.abs()).clamp(max=_MAX_SKEW)
    variance = covariance[LOSS, LOSS] + skew.square() / each.misfit.clamp(min=1)
    loss = compared(100 - 100 * sizes, _LOSS, variance, prior[LOSS, LOSS])

    # A leak may come and go. It then shows in how far the cell has fallen.
    leak = compared(each.mean[LEAK], _LEAK, covariance[LEAK, LEAK], prior[LEAK, LEAK])
    fall = in_soc(past.balance - known.balance(), BALANCED_SOC, _FALL)
    fell = fall.clear & (low.value > _FAR_LOW_POINTS) & ~leak.clear
    days = torch.maximum(common.days / 2, common.days - FIRST_DAYS / 2).clamp(1, PAST_DAYS)
    leaks = [torch.where(fell, *p) for p in zip(fall.bounds(1 / days), leak.bounds(), strict=True)]
    leaks[-1] = leaks[-1] + _USUAL_LEAK

    usual = pulse_volt * circuit.factors[0]
    shares = each.mean[JOINT] / usual + each.mean[DROP]
    cross = 2 * covariance[JOINT, DROP] + covariance[JOINT, JOINT] / usual
    variance = (covariance[DROP, DROP] + cross / usual).abs()
    resistance = compared(shares, _RESISTANCE, variance, prior[JOINT, JOINT] / usual.square())
    unsure = _MEAN_RESISTANCE_ERROR**2 + circuit.covariance[FAST, FAST] / circuit.factors[0] ** 2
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
        "capacity_difference_percent": loss.bounds(-1),
        "resistance_difference_percent": resistance.bounds(100),
    }
    resists = resistance.clear & (resistance.value * usual > _BUS_BAR_VOLT)
    apart = (high.clear | low.clear) & ~(loss.clear | leak.clear | fell)
    found = loss.clear, resists, leak.clear | fell, apart
    bits = sum(2**bit * holds.float() for bit, holds in enumerate(found))
    named = (pair for k, values in table.items() for pair in zip(bounded(k), values, strict=True))
    return dict(named) | {FINDING: torch.where(failed, 2.0 ** len(found), bits)}


def _around(value: Tensor, reach: Tensor) -> list[Tensor]:
    return [value, value - reach, value + reach]


def _joined(first: Tensor, second: Tensor) -> Tensor:
    """Two independent errors."""
    return (first.square() + second.square()).sqrt()
