"""A Kalman filter for how each cell of a pack differs from the mean cell.

All cells feel the same load, so they share one covariance and one gain. A cell then costs only its
own states. `one_step` defines how they are updated, and serves the exports. `_in_order` does the
same in loops, for many steps.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from batlight_plugins.soc.curves import CURVE_POINTS, CURVE_START, on_curve

# The states; `noise.Levels` describes them. The first four are in points or percent.
SOC, LOSS, LITHIUM, LEAK, OFFSET, JOINT, DROP, SLOW = range(STATES := 8)

_STUCK_VOLT, _MAX_MOVE_VOLT = 0.03, 0.005  # so far the pack must move, in steps of at most this
_STRAY_SHARE = 0.3  # of the cell's difference in OCV, which adds to the limit
_JUMP_DAYS = 7.0
_STRAY_RATE = 0.02
# A cell that strays may have been balanced or replaced. Its SOC and its LOSS then catch up.
_CATCHING_STRAY, _CATCH_UP, _LOSS_WEIGHT = 0.1, 0.05, 5.0
_FORGETTING = 0.02  # in each step: a stuck reading has misled the filter
_MIN_SLOPE = 0.002  # in V per point


class Shared(NamedTuple):
    """What each step gives to all cells. Each field is (batch, length, ...)."""

    volt: Tensor  # (cells,): the readings; 0 where one is impossible
    observation: (
        Tensor  # (STATES,): what a unit of each adds, the first three act through the curves
    )
    gain: Tensor  # (STATES,)
    days: Tensor  # these are numbers
    lever: Tensor  # the SOC's difference for each percent of LOSS
    places: Tensor  # (2,): where the mean cell is on the curves of its cathode and its anode
    slides: Tensor  # (2,): how far a point of LITHIUM moves those places
    ocv: Tensor  # the mean cell's
    beside: Tensor  # what its voltage has beside that
    slope: Tensor  # that the gain assumes
    limit: Tensor  # a larger innovation is stray
    moved: Tensor  # the change of the mean voltage
    rate: Tensor  # at which `unseen` forgets


class Differences(NamedTuple):
    """Each field is (batch, length, cells), and starts at zero."""

    mean: Tensor  # it has the axis of the STATES before that of the cells
    volt: Tensor  # the last reading
    unmoved: Tensor  # how far the pack has moved while the reading stood still
    unseen: Tensor  # the recent share of impossible and stuck readings
    stray: Tensor  # the share of the last minutes in which it was far from the expected one
    jumped: Tensor  # the points that it has caught up in the last days


def lever(soc: Any) -> Any:
    """How far a cell's SOC differs for each percent of capacity that it lacks."""
    return (soc - 50) / 100


def centre(values: Tensor, weights: Tensor, scale: float) -> Tensor:
    """A mean along the last axis that ignores outliers. A median would cost too much in C."""
    middle = (weights * values).sum(-1, True) / weights.sum(-1, True).clamp(min=1e-6)
    for _ in range(2):
        near = weights / (scale**2 + (values - middle).square())
        middle = (near * values).sum(-1, True) / near.sum(-1, True).clamp(min=1e-6)
    return middle


def follow(shared: Shared, before: Differences, curves: Tensor) -> Differences:
    """The cells after each step."""
    if torch.compiler.is_exporting():
        only, state = ([field[0, 0] for field in fields] for fields in (shared, before))
        after = one_step(Shared(*only), Differences(*state), curves)
        return Differences(*(part[None, None] for part in after))
    steps = shared.days.shape[1]
    results = [part.new_empty(len(part), steps, *part.shape[2:]) for part in before]
    for pack in range(len(shared.days)):
        given = tuple(field[pack].float().contiguous().numpy() for field in shared)
        carried = tuple(part[pack, 0].double().numpy().copy() for part in before)
        _in_order(given, curves.numpy(), carried, tuple(part[pack].numpy() for part in results))
    return Differences(*results)


def one_step(step: Shared, old: Differences, curves: Tensor) -> Differences:
    """Without the axes of batch and length."""
    rows = list(old.mean.unbind())
    rows[SOC] = rows[SOC] - step.days * rows[LEAK]
    further = torch.where(old.unmoved.abs() > _STUCK_VOLT, 0.0, _limited(step.moved))
    unmoved = torch.where(step.volt == old.volt, old.unmoved + further, 0.0)
    stuck = (step.volt > 0) & (unmoved.abs() > _STUCK_VOLT)
    seen = ((step.volt > 0) & ~stuck).float()
    apart = rows[SOC] + step.lever * rows[LOSS]
    cathode, anode = (
        on_curve(curve, place + apart + slide * rows[LITHIUM])
        for curve, place, slide in zip(curves, step.places, step.slides, strict=True)
    )
    ocv, slope = cathode[0] - anode[0], cathode[1] - anode[1]
    left = step.volt - sum((step.observation[k] * rows[k] for k in range(OFFSET, STATES)), ocv)
    innovation = seen * (left - step.beside)
    limit = step.limit + _STRAY_SHARE * (ocv - step.ocv).abs()
    taken, slope = (
        torch.minimum(torch.maximum(innovation, -limit), limit),
        slope.clamp(min=_MIN_SLOPE),
    )
    # On a steeper part of the curve than the mean cell's, the shared gain would be too high.
    scaled = taken * (step.slope.clamp(min=_MIN_SLOPE) / slope).clamp(max=1)
    caught = torch.where(old.stray > _CATCHING_STRAY, _CATCH_UP * innovation / slope, 0.0)
    share = 1 / (1 + _LOSS_WEIGHT * step.lever**2)
    rows[SOC] = rows[SOC] + share * caught
    rows[LOSS] = rows[LOSS] + share * _LOSS_WEIGHT * step.lever * caught
    kept = torch.where(stuck, 1 - _FORGETTING, 1.0)
    rows[:OFFSET] = [kept * row for row in rows[:OFFSET]]
    return Differences(
        mean=torch.stack([row + gain * scaled for row, gain in zip(rows, step.gain, strict=True)]),
        volt=step.volt,
        unmoved=unmoved,
        unseen=old.unseen + step.rate * (1 - seen - old.unseen),
        stray=old.stray + _STRAY_RATE * ((innovation != taken).float() - old.stray),
        jumped=kept * (old.jumped / (1 + step.days / _JUMP_DAYS) + caught.abs()),
    )


def _limited(moved: Tensor) -> Tensor:
    return moved.clamp(-_MAX_MOVE_VOLT, _MAX_MOVE_VOLT)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _in_order(shared: Any, curves: Any, state: Any, results: Any) -> None:
    volts, observations, gains, days, levers, places, slides = shared[:7]
    ocvs, besides, slopes, limits, moves, rates = shared[7:]
    mean, last, unmoved, unseen, stray, jumped = state
    count = len(last)
    seen, left, apart, own_slope = np.empty((4, count))
    for t in range(len(days)):
        moved = min(max(moves[t], -_MAX_MOVE_VOLT), _MAX_MOVE_VOLT)
        for i in range(count):
            mean[SOC, i] -= days[t] * mean[LEAK, i]
            if volts[t, i] != last[i]:
                unmoved[i] = 0
            elif abs(unmoved[i]) <= _STUCK_VOLT:
                unmoved[i] += moved
            last[i] = volts[t, i]
            seen[i] = last[i] > 0 and abs(unmoved[i]) <= _STUCK_VOLT
            soc, ocv, slope = mean[SOC, i] + levers[t] * mean[LOSS, i], 0.0, 0.0
            for side, sign in enumerate((1, -1)):
                place = places[t, side] + soc + slides[t, side] * mean[LITHIUM, i]
                place = min(max(place - CURVE_START, 0.0), CURVE_POINTS - 1.001)
                row = int(place) if place > 0 else 0
                rise = curves[side, row + 1] - curves[side, row]
                ocv += sign * (curves[side, row] + (place - row) * rise)
                slope += sign * rise
            left[i], apart[i], own_slope[i] = (
                last[i] - ocv,
                abs(ocv - ocvs[t]),
                max(slope, _MIN_SLOPE),
            )
            for k in range(OFFSET, STATES):
                left[i] -= observations[t, k] * mean[k, i]
        for i in range(count):
            innovation, limit = (
                seen[i] * (left[i] - besides[t]),
                limits[t] + _STRAY_SHARE * apart[i],
            )
            taken = min(max(innovation, -limit), limit)
            scaled = taken * min(max(slopes[t], _MIN_SLOPE) / own_slope[i], 1.0)
            caught = _CATCH_UP * innovation / own_slope[i] if stray[i] > _CATCHING_STRAY else 0.0
            kept = 1 - _FORGETTING if last[i] > 0 and not seen[i] else 1.0
            share = 1 / (1 + _LOSS_WEIGHT * levers[t] ** 2)
            mean[SOC, i] += share * caught
            mean[LOSS, i] += share * _LOSS_WEIGHT * levers[t] * caught
            for k in range(STATES):
                mean[k, i] = (kept if k < OFFSET else 1.0) * mean[k, i] + gains[t, k] * scaled
                results[0][t, k, i] = mean[k, i]
            unseen[i] += rates[t] * (1 - seen[i] - unseen[i])
            stray[i] += _STRAY_RATE * ((innovation != taken) - stray[i])
            jumped[i] = kept * (jumped[i] / (1 + days[t] / _JUMP_DAYS) + abs(caught))
            results[1][t, i], results[2][t, i] = last[i], unmoved[i]
            results[3][t, i], results[4][t, i], results[5][t, i] = unseen[i], stray[i], jumped[i]
