"""The SOC that the voltage shows must follow the counted charge."""

from typing import Any, NamedTuple

from numba.extending import register_jitable

from batlight.cell.check.records import (
    CURRENT_STUCK,
    CURRENT_UNIT,
    EMPTY,
    JUMP,
    MISFIT,
    SIGN,
    TIME_UNIT,
    VOLTAGE_STUCK,
    Lasting,
    Passing,
    Step,
    clip,
)
from batlight.cell.check.sensors import (
    Change,
    Strikes,
)
from batlight.data import REST_C_RATE
from batlight.data.guard import where

_RESISTANCE_SHARE = 0.45  # by which the resistance may differ from the model's
_POINTS_PER_C_RATE, _FIRST_POINTS_PER_C_RATE = 2.0, 10.0  # what a load adds to a reading's error
_POINTS_PER_KELVIN = 0.15
_REACH_DECAY = 30.0  # a very unsure reading also spoils the next ones
_GAINS = (0.95, 1.5)  # the SOC moves by so many times the counted charge
_SWING_POINTS = 1.0  # to and fro by less than this, an error of the gain cancels
_OFFSET_POINTS_PER_S = 0.001
_MAX_EXCESS = 1.8  # of one step, so that a single odd reading makes none
_EXCESS_DECAY = 0.8
_FAR_POINTS = 10.0  # a wrong sign makes none so large
SETTLING_STEPS = 4.0  # after a start, a sleep or a failed reading, the voltage may still rise
_TREND_DECAY = 1 - 1 / 360
_FROZEN_FOR_VOLT = 0.01  # with this `missed_volt`, a contradiction is a stuck voltage
_SOME_RESPONSES = 4.97  # not whole, so that rounding decides nothing


class Band(NamedTuple):
    """The SOCs that the reading allows, beside those that the count allows."""

    least: Any
    most: Any
    low: Any
    high: Any
    apart: Any  # the distance between the two; negative if they overlap
    settled: Any  # the steps since the SOC was unknown
    unsure: Any
    swing: Any
    excess: Any  # the recent sum of the distances


class Trend(NamedTuple):
    """Recent sums, which tell what contradicts the count."""

    moved: Any  # of the changes of the reading
    counted: Any
    throughput: Any  # of the charge in either direction
    jumped: Any  # of the contradictions


@register_jitable
def band_of(step: Step, change: Change, old: Lasting, last: Passing) -> Band:
    begins, restarts = step.begins > 0, step.restarts > 0
    spoiled = change.follows & (last.unsure - _REACH_DECAY > step.reach)
    unsure = where(spoiled, last.unsure - _REACH_DECAY, step.reach)
    per_c_rate = where(restarts, _FIRST_POINTS_PER_C_RATE, _POINTS_PER_C_RATE)
    reach = unsure + _RESISTANCE_SHARE * abs(step.per_resistance) + per_c_rate * abs(step.c_rate)
    first_at_rest = (old.high == 0) & (abs(step.c_rate) < REST_C_RATE)
    least = step.reading - where(first_at_rest, step.reading_error + 1, reach)
    # Under the model's lowest SOC, the reading stays there.
    least = least - where((old.found == EMPTY) | (step.under_empty > 0), step.lowest, 0.0)
    most = step.reading + reach

    swing = where(begins, 0.0, last.swing) + step.counted
    progress = swing - clip(swing, -_SWING_POINTS, _SWING_POINTS)
    middle = step.counted + progress * ((_GAINS[1] + _GAINS[0]) / 2 - 1)
    slack = abs(progress) * (_GAINS[1] - _GAINS[0]) / 2 + _OFFSET_POINTS_PER_S * step.awake_s
    slack = slack + where(
        change.follows, _POINTS_PER_KELVIN * abs(step.celsius - last.celsius), 0.0
    )
    low, high = old.low + middle - slack, old.high + middle + slack

    apart = where(least > high, least - high, low - most)
    excess = where(begins, apart, last.excess + clip(apart, 0.0, _MAX_EXCESS))
    excess = where(apart > 0, excess, where(begins, 0.0, _EXCESS_DECAY * last.excess))
    settled = where(restarts, 0.0, where(begins, SETTLING_STEPS, last.settled + 1))
    excess = where(restarts, 0.0, excess)
    return Band(least, most, low, high, apart, settled, unsure, swing - progress, excess)


@register_jitable
def trend_of(step: Step, change: Change, band: Band, contradicts: Any, last: Passing) -> Trend:
    kept = where(change.follows, _TREND_DECAY, 0.0)
    return Trend(
        kept * (last.moved + step.reading - last.reading),
        kept * (last.counted + step.counted),
        kept * (last.throughput + abs(step.counted)),
        kept * last.jumped + where(contradicts, band.apart + band.most - step.reading, 0.0),
    )


@register_jitable
def cause_of_contradiction(
    step: Step, band: Band, strikes: Strikes, trend: Trend, old: Lasting
) -> Any:
    """The first one may be a change of the battery. A second one is not."""
    found = where(old.doubt > 0, where(old.found > MISFIT, old.found, MISFIT), JUMP)
    resting, outruns = abs(step.c_rate) < REST_C_RATE, trend.jumped > 4 * trend.throughput + 8
    one_way = abs(trend.counted) > 0.7 * trend.throughput + 1
    opposes = one_way & (trend.moved * trend.counted < -0.5 * trend.counted * trend.counted)
    no_load = where(abs(step.c_rate) > 1e-6, CURRENT_UNIT, CURRENT_STUCK)
    frozen = (strikes.missed_volt > _FROZEN_FOR_VOLT) & ~resting
    found = where(outruns & ~resting & (found == MISFIT), TIME_UNIT, found)
    found = where(opposes & (band.apart < _FAR_POINTS) & (found <= MISFIT), SIGN, found)
    found = where(outruns & resting & (found == MISFIT), no_load, found)
    return where(frozen & (found <= MISFIT), VOLTAGE_STUCK, found)


@register_jitable
def runaway(step: Step, trend: Trend, responses: Any) -> Any:
    """By how much the reading has run ahead of any count. It shows before a contradiction does."""
    ahead = where(trend.counted < 0, -trend.moved, trend.moved) - 6 * trend.throughput
    ahead = ahead - where(responses < _SOME_RESPONSES, 0.0, step.reach)
    return where(abs(step.c_rate) < REST_C_RATE, 0.0, 1.5 * clip(ahead, 0.0, 50.0))
