"""Joins the tests, and decides how long a finding stands.

Numba renews its cache only when this file changes, so touch it after editing one of the tests.
"""

import numba
import numpy as np
import torch
from numba.extending import register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple
from torch import Tensor

from batlight.cell.check.count import (
    SETTLING_STEPS,
    band_of,
    cause_of_contradiction,
    runaway,
    trend_of,
)
from batlight.cell.check.records import (
    EMPTY,
    JUMP,
    MISFIT,
    NOTHING,
    RESPONSE,
    TIME_UNIT,
    Findings,
    Lasting,
    Passing,
    Step,
    clip,
)
from batlight.cell.check.response import response_of
from batlight.cell.check.sensors import (
    change_of,
    failed_sensor,
    sensor_works_again,
    strikes_of,
)
from batlight.data.guard import where

# A finding stands until the count has fitted for this much charge: after a JUMP, and after others.
FIRST_DOUBT, _FULL_DOUBT = 15.0, 100.0
_EMPTY_DOUBT = 40.0  # with more charge, a cell cannot still be empty
_REFILLED_DOUBT = 75.0  # a doubt without a finding only widens the interval
_JUMP_S_PER_POINT = 239.3  # time also ends the doubt of a JUMP

_CONTRADICTION = 3.0  # the sum of excesses that makes one
_SUDDEN_POINTS = 1.8  # a first contradiction of this size moves the estimate at once
_KNOWN_POINTS = 4.0  # so far above the model's lowest SOC, the readings hold again
_FAR_ABOVE_POINTS = 25.0  # and so far above it, the cell was changed or charged unseen
_STILL_CELSIUS = 1e-3

# The sampling. These are variances of the count.
_COARSE, _SPARSE, _MAX_SPARSE = 0.5, 3.0, 25.0
_SPARSE_S, _DENSE_S = 1800.0, 200.0  # the variance fades in this time, by the present sampling

_STEP, _LASTING, _PASSING, _FINDINGS = (len(t._fields) for t in (Step, Lasting, Passing, Findings))


@register_jitable
def check_step(step: Step, old: Lasting, last: Passing) -> tuple[Lasting, Passing, Findings]:
    change, seconds = change_of(step, old, last), step.awake_s + step.asleep_s
    strikes, band = strikes_of(step, change, last), band_of(step, change, old, last)
    response, responses, differs = response_of(step, change, old)

    jumps, settling = band.excess > _CONTRADICTION, band.settled < SETTLING_STEPS
    fading_s = where(change.follows & (step.density >= 1), _DENSE_S, _SPARSE_S)
    sparse = old.sparse * fading_s / (fading_s + seconds) + step.count_variance
    missed_charge = jumps & (sparse > _COARSE) & (step.density < 1)
    sparse = where(missed_charge | (sparse > _MAX_SPARSE), _MAX_SPARSE, sparse)
    contradicts = jumps & (sparse < _SPARSE) & ~(settling & (band.least > band.high))
    trend = trend_of(step, change, band, contradicts, last)

    found = where(contradicts, cause_of_contradiction(step, band, strikes, trend, old), old.found)
    found = where((found == TIME_UNIT) & (trend.jumped < 2 * trend.throughput), MISFIT, found)
    fitted = abs(step.counted) + where(old.found == JUMP, seconds / _JUMP_S_PER_POINT, 0.0)
    doubt = where(contradicts, where(found == JUMP, FIRST_DOUBT, _FULL_DOUBT), old.doubt - fitted)
    found = where(differs & (found < RESPONSE), RESPONSE, found)
    doubt = where(differs & (doubt < FIRST_DOUBT), FIRST_DOUBT, doubt)
    empty, sensor = (step.under_empty > 0) & ~settling, failed_sensor(step, change, strikes, old)
    found = where(sensor > 0, sensor, where(empty & (found < EMPTY), EMPTY, found))
    doubt = where(sensor > 0, _FULL_DOUBT, where(empty & (found == EMPTY), _EMPTY_DOUBT, doubt))
    never_fills = (found == EMPTY) & (doubt <= 0)
    found, doubt = where(never_fills, MISFIT, found), where(never_fills, _FULL_DOUBT, doubt)
    refilled = (found == EMPTY) & (band.least > _KNOWN_POINTS)  # see `band_of`
    leaps = refilled & (step.reading > step.lowest + _FAR_ABOVE_POINTS)
    ends = sensor_works_again(found, step, change, last) | refilled | (doubt <= 0)
    recovers = ends & (found >= MISFIT)
    probation = where(refilled & ~leaps, _REFILLED_DOUBT, where(found == JUMP, FIRST_DOUBT, 0.0))

    anew, overlap = (step.restarts > 0) | jumps | recovers | leaps, band.apart <= 0
    celsius_moves = abs(step.celsius - last.celsius) > _STILL_CELSIUS
    lasting = Lasting(
        where(anew | (overlap & (band.least > band.low)), band.least, band.low),
        where(anew | (overlap & (band.most < band.high)), band.most, band.high),
        where(recovers, 0.0, response),
        where(recovers, 0.0, responses),
        where(ends, NOTHING, found),
        where(ends, probation, doubt),
        sparse,
        step.c_rate,
    )
    passing = Passing(
        step.volt, step.drop_volt, step.celsius, step.reading,
        where(change.follows, where(celsius_moves, 1.0, last.celsius_moved), 0.0),
        strikes.no_voltage, strikes.no_current, strikes.tiny_current, strikes.wrong_way,
        strikes.rise_volt, strikes.missed_volt,
        where(recovers, 0.0, clip(band.settled, 0.0, SETTLING_STEPS)),
        band.unsure, band.swing, where(anew, 0.0, band.excess),
        trend.moved, trend.counted, trend.throughput, trend.jumped,
    )  # fmt: skip
    findings = Findings(
        lasting.low,
        lasting.high,
        lasting.found,
        lasting.doubt,
        where(sparse >= _SPARSE, 1.0, 0.0),
        where(overlap | (step.restarts > 0), 0.0, band.apart) + runaway(step, trend, responses),
        where(leaps | (jumps & ((band.apart > _SUDDEN_POINTS) | (old.doubt > 0))), 1.0, 0.0),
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
