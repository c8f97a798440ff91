"""Check a log against the cell model, and find why they disagree.

There are four tests. None uses an estimator's filter, so a fault cannot hide in its states.

- The sensors: the voltage and the current must change together, and in the same direction.
- The response: when the load changes, the voltage must change as much as the model expects.
- The count: the SOC that the voltage shows must follow the counted charge.
- The sampling: the samples must be dense enough to count this load.

`check_step` has no branches, so the same code runs on floats under Numba and on tensors in an
export. SOCs and charges are in points, which are percent of the rated capacity.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numba.extending import register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple
from torch import Tensor

from batlight.data import REST_C_RATE
from batlight.data.guard import where

# What was found, from the mildest. The model is at fault in these:
NOTHING, JUMP, RESPONSE, EMPTY, MISFIT = 0.0, 1.0, 2.0, 3.0, 4.0
# and a sensor or a unit in these.
VOLTAGE_STUCK, CURRENT_STUCK, SIGN, CURRENT_UNIT, TIME_UNIT = 5.0, 6.0, 7.0, 8.0, 9.0
# A finding stands until the count has fitted for this much charge: after a JUMP, and after others.
FIRST_DOUBT, _FULL_DOUBT = 15.0, 100.0
_JUMP_S_PER_POINT = 239.3  # time also ends the doubt of a JUMP

# The sensors.
_CHANGE_VOLT = 0.02  # a smaller change says nothing
_STILL_VOLT, _STILL_CELSIUS = 0.002, 1e-3
_STRIKES = 4.0  # so many wrong changes in a row show a fault
_FROZEN_VOLT, _FROZEN_S = 1e-5, 120.0
_STEADY_C_RATE, _MIN_CHARGE_C_RATE = 0.002, 0.2  # a charge at a constant voltage has neither

# The response.
_RESPONSES = 30.0  # the mean is over this many changes
_FEW_RESPONSES, _SOME_RESPONSES = 2.03, 4.97  # not whole, so that rounding decides nothing
_OUTLIER = 0.15
_RESPONSE_LIMITS = (-0.16, 0.24)  # the resistance is 0.72 and 1.63 times the model's
_FIRST_RESPONSES = 0.25  # widens those limits, divided by the number of changes
_CLEAR_POINTS = 3.0  # with a larger error of the reading, the expected change is unsure
_STEEP_SOC = 33.0  # under it, so is a change that is too small
_SPARSE_RESPONSE = 0.8  # a line between sparse samples shows only this share of the change
_MIN_DENSITY = 0.45  # and between still sparser ones it shows no change as it was

# The count.
_RESISTANCE_SHARE = 0.45  # by which the resistance may differ from the model's
_POINTS_PER_C_RATE, _FIRST_POINTS_PER_C_RATE = 2.0, 10.0  # what a load adds to a reading's error
_POINTS_PER_KELVIN = 0.15
_REACH_DECAY = 30.0  # a very unsure reading also spoils the next ones
_GAINS = (0.95, 1.5)  # the SOC moves by so many times the counted charge
_SWING_POINTS = 1.0  # to and fro by less than this, an error of the gain cancels
_OFFSET_POINTS_PER_S = 0.001
_CONTRADICTION = 3.0  # the sum of excesses that makes one
_MAX_EXCESS = 1.8  # of one step, so that a single odd reading makes none
_EXCESS_DECAY = 0.8
_FAR_POINTS = 10.0  # a first contradiction of this size moves the estimate at once
_SETTLING_STEPS = 4.0  # after a start, a sleep or a failed reading, the voltage may still rise
_TREND_DECAY = 1 - 1 / 360

# The sampling. These are variances of the count.
_COARSE, _SPARSE, _MAX_SPARSE = 0.5, 3.0, 25.0
_SPARSE_S = 1800.0  # the variance fades in this time


class Step(NamedTuple):
    """What one step tells."""

    volt: Any
    c_rate: Any
    celsius: Any
    drop_volt: Any  # what the model expects the load to add to the OCV
    reading: Any  # the SOC that explains the voltage
    reading_error: Any  # its standard deviation
    reach: Any  # how far it may be off at most, if the cell is like the model
    per_resistance: Any  # by how much it is off if the resistances are doubled
    under_empty: Any  # 1 if the voltage at rest is under that of an empty cell
    counted: Any  # the charge
    density: Any  # the samples per step, up to 1
    count_variance: Any  # from sparse samples
    awake_s: Any
    asleep_s: Any
    begins: Any  # 1 at a start and after a gap
    restarts: Any  # 1 if the SOC may have changed unseen


class Lasting(NamedTuple):
    """What the check remembers through a gap. All fields start at zero."""

    low: Any  # the band of SOCs that fit all readings and counts so far
    high: Any
    response: Any  # the mean of (measured - expected) / (measured + expected) change of the voltage
    responses: Any  # the number of changes in that mean
    found: Any
    doubt: Any  # for how much charge the count must still fit, before `found` is withdrawn
    sparse: Any  # the recent `count_variance`
    c_rate: Any


class Passing(NamedTuple):
    """What it forgets in a gap: the last step, then the fields of `_Strikes`, `_Band`, `_Trend`."""

    volt: Any
    drop_volt: Any
    celsius: Any
    reading: Any
    celsius_moved: Any
    no_voltage: Any
    no_current: Any
    tiny_current: Any
    wrong_way: Any
    rise_volt: Any
    frozen_s: Any
    settled: Any
    unsure: Any
    swing: Any
    excess: Any
    moved: Any
    counted: Any
    throughput: Any
    jumped: Any


class Findings(NamedTuple):
    low: Any
    high: Any
    found: Any
    doubt: Any
    sparse: Any  # 1 if the samples are too few
    apart: Any  # by how much the reading disagrees with the count, even if nothing is found yet
    jumps: Any  # 1 if the SOC is now known to be far from the count
    recovers: Any  # 1 if a lasting fault has just ended
    resistance: Any  # as a multiple of the model's
    celsius_moved: Any  # 1 once the temperature has changed


class _Change(NamedTuple):
    """From the last step to this one."""

    follows: Any  # whether the two can be compared
    rise: Any
    expected: Any  # the rise that the model expects
    pulse: Any
    volt_moves: Any
    current_moves: Any
    telling: Any  # whether the load has changed enough to move the voltage
    together: Any  # whether the voltage and the current have moved the same way


class _Strikes(NamedTuple):
    """The wrong changes in a row."""

    no_voltage: Any  # the current changed, and the voltage did not
    no_current: Any  # the voltage turned, and the current did not change
    tiny_current: Any  # the same, but a tiny current went along
    wrong_way: Any
    rise_volt: Any  # the last clear change of the voltage
    frozen_s: Any  # for how long the voltage has stood still under load


class _Band(NamedTuple):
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


class _Trend(NamedTuple):
    """Recent sums, which tell what contradicts the count."""

    moved: Any  # of the changes of the reading
    counted: Any
    throughput: Any  # of the charge in either direction
    jumped: Any  # of the contradictions


_STEP, _LASTING, _PASSING, _FINDINGS = (len(t._fields) for t in (Step, Lasting, Passing, Findings))


@register_jitable
def _clip(value: Any, low: Any, high: Any) -> Any:
    return where(value < low, low, where(value > high, high, value))


@register_jitable
def _in_a_row(count: Any, hit: Any, miss: Any, weight: Any) -> Any:
    return where(hit, count + weight, where(miss, 0.0, count))


@register_jitable
def _change(step: Step, old: Lasting, last: Passing) -> _Change:
    follows = (step.begins == 0) & (step.restarts == 0)
    rise = where(follows, step.volt - last.volt, 0.0)
    expected = where(follows, step.drop_volt - last.drop_volt, 0.0)
    pulse = where(follows, step.c_rate - old.c_rate, 0.0)
    volt_moves, current_moves = abs(rise) > _STILL_VOLT, abs(pulse) > REST_C_RATE
    telling, together = current_moves & (abs(expected) > _CHANGE_VOLT), rise * pulse > 1e-9
    return _Change(follows, rise, expected, pulse, volt_moves, current_moves, telling, together)


@register_jitable
def _strikes(step: Step, change: _Change, last: Passing) -> _Strikes:
    begins, rises = step.begins > 0, abs(change.rise) > _CHANGE_VOLT / 2
    unmoved = change.telling & ~change.volt_moves
    # A steady load moves the voltage one way only.
    turns = rises & ~change.current_moves & (change.rise * last.rise_volt < 0)
    opposite = change.telling & rises & (change.rise * change.pulse < 0)
    steady_charge = (abs(change.pulse) < _STEADY_C_RATE) & (step.c_rate > _MIN_CHARGE_C_RATE)
    frozen = (abs(change.rise) < _FROZEN_VOLT) & ((step.c_rate < 0) | steady_charge)
    with_tiny, without = turns & change.together, turns & ~change.together
    right_way = change.telling & change.together
    return _Strikes(
        _in_a_row(last.no_voltage, unmoved, change.volt_moves | begins, step.density),
        _in_a_row(last.no_current, turns, change.current_moves | begins, 1.0),
        _in_a_row(last.tiny_current, with_tiny, without | begins, 1.0),
        _in_a_row(last.wrong_way, opposite, right_way | begins, step.density),
        where(rises, change.rise, where(begins, 0.0, last.rise_volt)),
        where(change.follows & frozen, last.frozen_s + step.awake_s, 0.0),
    )


@register_jitable
def _failed_sensor(strikes: _Strikes) -> Any:
    current = where(strikes.tiny_current >= _STRIKES, CURRENT_UNIT, CURRENT_STUCK)
    found = where(strikes.no_current >= _STRIKES, current, NOTHING)
    found = where(strikes.no_voltage >= _STRIKES, VOLTAGE_STUCK, found)
    return where(strikes.wrong_way >= _STRIKES, SIGN, found)


@register_jitable
def _sensor_works_again(found: Any, change: _Change, last: Passing) -> Any:
    current = ((found == CURRENT_STUCK) | (found == CURRENT_UNIT)) & change.current_moves
    sign = (found == SIGN) & change.telling & change.together & (last.wrong_way == 0)
    return ((found == VOLTAGE_STUCK) & change.volt_moves) | current | sign


@register_jitable
def _response(step: Step, change: _Change, old: Lasting) -> tuple[Any, Any, Any]:
    """The new `response` and `responses`, and whether they show another resistance."""
    clear, rise, expected = (
        step.reading_error < _CLEAR_POINTS,
        abs(change.rise),
        abs(change.expected),
    )
    worth = where(clear, 1.0, 0.0)
    worth = where(rise < expected, where(clear & (step.reading > _STEEP_SOC), 1.0, 0.2), worth)
    usable = change.telling & change.volt_moves & change.together & (old.found < VOLTAGE_STUCK)
    worth = where(usable & (step.density > _MIN_DENSITY), worth * step.density, 0.0)
    expected = where(step.density < 1, _SPARSE_RESPONSE, 1.0) * expected
    responses = _clip(old.responses + worth, 0.0, _RESPONSES)
    weight = 1 / _clip(responses, 1.0, _RESPONSES)
    share, limit = (rise - expected) / (rise + expected + 1e-9), _OUTLIER + weight * weight
    response = old.response + worth * weight * _clip(share - old.response, -limit, limit)
    margin = _FIRST_RESPONSES * weight
    differs = (response < _RESPONSE_LIMITS[0] - margin) | (response > _RESPONSE_LIMITS[1] + margin)
    return response, responses, differs & (responses > _FEW_RESPONSES)


@register_jitable
def _band(step: Step, change: _Change, old: Lasting, last: Passing) -> _Band:
    begins, restarts = step.begins > 0, step.restarts > 0
    spoiled = change.follows & (last.unsure - _REACH_DECAY > step.reach)
    unsure = where(spoiled, last.unsure - _REACH_DECAY, step.reach)
    per_c_rate = where(restarts, _FIRST_POINTS_PER_C_RATE, _POINTS_PER_C_RATE)
    reach = unsure + _RESISTANCE_SHARE * abs(step.per_resistance) + per_c_rate * abs(step.c_rate)
    first_at_rest = (old.high == 0) & (abs(step.c_rate) < REST_C_RATE)
    least = step.reading - where(first_at_rest, step.reading_error + 1, reach)
    most = step.reading + reach

    swing = where(begins, 0.0, last.swing) + step.counted
    progress = swing - _clip(swing, -_SWING_POINTS, _SWING_POINTS)
    middle = step.counted + progress * ((_GAINS[1] + _GAINS[0]) / 2 - 1)
    slack = abs(progress) * (_GAINS[1] - _GAINS[0]) / 2 + _OFFSET_POINTS_PER_S * step.awake_s
    slack = slack + where(
        change.follows, _POINTS_PER_KELVIN * abs(step.celsius - last.celsius), 0.0
    )
    low, high = old.low + middle - slack, old.high + middle + slack

    apart = where(least > high, least - high, low - most)
    excess = where(begins, apart, last.excess + _clip(apart, 0.0, _MAX_EXCESS))
    excess = where(apart > 0, excess, where(begins, 0.0, _EXCESS_DECAY * last.excess))
    settled = where(restarts, 0.0, where(begins, _SETTLING_STEPS, last.settled + 1))
    excess = where(restarts, 0.0, excess)
    return _Band(least, most, low, high, apart, settled, unsure, swing - progress, excess)


@register_jitable
def _trend(step: Step, change: _Change, band: _Band, contradicts: Any, last: Passing) -> _Trend:
    kept = where(change.follows, _TREND_DECAY, 0.0)
    return _Trend(
        kept * (last.moved + step.reading - last.reading),
        kept * (last.counted + step.counted),
        kept * (last.throughput + abs(step.counted)),
        kept * last.jumped + where(contradicts, band.apart + band.most - step.reading, 0.0),
    )


@register_jitable
def _cause_of_contradiction(
    step: Step, band: _Band, strikes: _Strikes, trend: _Trend, old: Lasting
) -> Any:
    """The first one may be a change of the battery. A second one is not."""
    found = where(old.doubt > 0, where(old.found > MISFIT, old.found, MISFIT), JUMP)
    resting, outruns = abs(step.c_rate) < REST_C_RATE, trend.jumped > 4 * trend.throughput + 8
    one_way = abs(trend.counted) > 0.7 * trend.throughput + 1
    opposes = one_way & (trend.moved * trend.counted < -0.5 * trend.counted * trend.counted)
    no_load = where(abs(step.c_rate) > 1e-6, CURRENT_UNIT, CURRENT_STUCK)
    frozen = (strikes.frozen_s > _FROZEN_S) & ~resting
    found = where(outruns & ~resting & (found == MISFIT), TIME_UNIT, found)
    found = where(opposes & (band.apart < _FAR_POINTS) & (found <= MISFIT), SIGN, found)
    found = where(outruns & resting & (found == MISFIT), no_load, found)
    return where(frozen & (found <= MISFIT), VOLTAGE_STUCK, found)


@register_jitable
def _runaway(step: Step, trend: _Trend, responses: Any) -> Any:
    """By how much the reading has run ahead of any count. It shows before a contradiction does."""
    ahead = where(trend.counted < 0, -trend.moved, trend.moved) - 6 * trend.throughput
    ahead = ahead - where(responses < _SOME_RESPONSES, 0.0, step.reach)
    return where(abs(step.c_rate) < REST_C_RATE, 0.0, 1.5 * _clip(ahead, 0.0, 50.0))


@register_jitable
def check_step(step: Step, old: Lasting, last: Passing) -> tuple[Lasting, Passing, Findings]:
    change, seconds = _change(step, old, last), step.awake_s + step.asleep_s
    strikes, band = _strikes(step, change, last), _band(step, change, old, last)
    response, responses, differs = _response(step, change, old)

    jumps, settling = band.excess > _CONTRADICTION, band.settled < _SETTLING_STEPS
    sparse = old.sparse * _SPARSE_S / (_SPARSE_S + seconds) + step.count_variance
    missed_charge = jumps & (sparse > _COARSE) & (step.density < 1)
    sparse = where(missed_charge | (sparse > _MAX_SPARSE), _MAX_SPARSE, sparse)
    contradicts = jumps & (sparse < _SPARSE) & ~(settling & (band.least > band.high))
    trend = _trend(step, change, band, contradicts, last)

    found = where(contradicts, _cause_of_contradiction(step, band, strikes, trend, old), old.found)
    found = where((found == TIME_UNIT) & (trend.jumped < 2 * trend.throughput), MISFIT, found)
    fitted = abs(step.counted) + where(old.found == JUMP, seconds / _JUMP_S_PER_POINT, 0.0)
    doubt = where(contradicts, where(found == JUMP, FIRST_DOUBT, _FULL_DOUBT), old.doubt - fitted)
    found = where(differs & (found < RESPONSE), RESPONSE, found)
    doubt = where(differs & (doubt < FIRST_DOUBT), FIRST_DOUBT, doubt)
    empty, sensor = (step.under_empty > 0) & ~settling, _failed_sensor(strikes)
    found = where(sensor > 0, sensor, where(empty & (found < EMPTY), EMPTY, found))
    doubt = where(empty | (sensor > 0), _FULL_DOUBT, doubt)
    ends = _sensor_works_again(found, change, last) | (doubt <= 0)
    recovers = ends & (found >= MISFIT)

    anew, overlap = (step.restarts > 0) | jumps | recovers, band.apart <= 0
    celsius_moves = abs(step.celsius - last.celsius) > _STILL_CELSIUS
    lasting = Lasting(
        where(anew | (overlap & (band.least > band.low)), band.least, band.low),
        where(anew | (overlap & (band.most < band.high)), band.most, band.high),
        where(recovers, 0.0, response),
        where(recovers, 0.0, responses),
        where(ends, NOTHING, found),
        where(ends, 0.0, doubt),
        sparse,
        step.c_rate,
    )
    passing = Passing(
        step.volt, step.drop_volt, step.celsius, step.reading,
        where(change.follows, where(celsius_moves, 1.0, last.celsius_moved), 0.0),
        strikes.no_voltage, strikes.no_current, strikes.tiny_current, strikes.wrong_way,
        strikes.rise_volt, strikes.frozen_s,
        where(recovers, 0.0, _clip(band.settled, 0.0, _SETTLING_STEPS)),
        band.unsure, band.swing, where(anew, 0.0, band.excess),
        trend.moved, trend.counted, trend.throughput, trend.jumped,
    )  # fmt: skip
    findings = Findings(
        lasting.low,
        lasting.high,
        lasting.found,
        lasting.doubt,
        where(sparse >= _SPARSE, 1.0, 0.0),
        where(overlap | (step.restarts > 0), 0.0, band.apart) + _runaway(step, trend, responses),
        where(jumps & ((band.apart > _FAR_POINTS) | (old.doubt > 0)), 1.0, 0.0),
        where(recovers, 1.0, 0.0),
        (1 + response) / (1.001 - response),
        passing.celsius_moved,
    )
    return lasting, passing, findings


def initial_state(like: Tensor) -> tuple[Tensor, Tensor]:
    return like.new_zeros(len(like), 1, _LASTING), like.new_zeros(len(like), 1, _PASSING)


def nothing_found(zero: Tensor) -> Findings:
    return Findings(zero - torch.inf, zero + torch.inf, *[zero] * (_FINDINGS - 2))


def check(steps: Step, lasting: Tensor, passing: Tensor) -> tuple[Findings, Tensor, Tensor]:
    """The findings at each of these steps, (batch, length), and the two states after them."""
    if torch.compiler.is_exporting() and steps.volt.shape[1] == 1:
        *states, findings = check_step(
            steps, Lasting(*lasting.unbind(-1)), Passing(*passing.unbind(-1))
        )
        return findings, torch.stack(states[0], -1), torch.stack(states[1], -1)
    given = torch.stack(steps, -1), lasting[:, 0], passing[:, 0]
    inputs, *memory = (np.array(tensor.numpy(force=True), np.float64) for tensor in given)
    found = np.empty((*inputs.shape[:2], _FINDINGS))
    _check_in_order(inputs, memory[0], memory[1], found)
    results = [torch.from_numpy(array).to(lasting) for array in (found, *memory)]
    return Findings(*results[0].unbind(-1)), results[1][:, None], results[2][:, None]


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _check_in_order(
    steps: np.ndarray, lasting: np.ndarray, passing: np.ndarray, findings: np.ndarray
) -> None:
    for b in range(steps.shape[0]):
        for t in range(steps.shape[1]):
            new = check_step(
                Step(*to_fixed_tuple(steps[b, t], _STEP)),
                Lasting(*to_fixed_tuple(lasting[b], _LASTING)),
                Passing(*to_fixed_tuple(passing[b], _PASSING)),
            )
            for n, value in enumerate(new[0]):
                lasting[b, n] = value
            for n, value in enumerate(new[1]):
                passing[b, n] = value
            for n, value in enumerate(new[2]):
                findings[b, t, n] = value
