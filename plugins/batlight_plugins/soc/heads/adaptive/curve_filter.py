"""A Kalman filter whose measurement is a curve over the first state, and linear in all others.

The curve is linearised where the measurement puts the first state, and not where that state was.
So a flat part cannot hold the filter away from a steep one. `one_step` defines the filter, and
serves the exports. `_in_order` does the same in loops, for many steps.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

REPORTED = 5  # the first states, whose mean and covariance are given at each step

_MIN_REACH = 1.0  # the slope is taken over at least this much of the first state, to each side
_OUTLIER_DEVIATIONS = 6.0  # a larger innovation counts less
_JUMP_DEVIATIONS = 2.5
_MISFIT_RATE, _MAX_SURPRISE, _MAX_MISFIT = 0.03, 16.0, 5.0
_MAX_COST = 60.0  # beyond the best piece's; such a piece has no weight


class System(NamedTuple):
    """Each field is (batch, length, ...).

    In a step, the first state gains `drive`, and the sum of `coupling` times the others. Those are
    multiplied by `transition`, whose first entry is 1. The expected measurement is then the first
    of `curves`, plus each other curve times its state, read at the first state.
    """

    transition: Tensor  # (states,)
    coupling: Tensor
    process_variance: Tensor
    noise: Tensor  # each curve times this is an independent error of the measurement
    curves: Tensor  # (states, knots)
    drive: Tensor  # these are numbers
    measured: Tensor
    measured_variance: Tensor
    usual_square: Tensor  # of the innovation over its deviation; above it, the noise is raised
    jump_variance: Tensor  # what the first state's variance gains if the measurement is far off


class Filter(NamedTuple):
    """What the filter knows. Each field is (batch, 1, ...)."""

    mean: Tensor
    covariance: Tensor
    misfit: Tensor  # the logarithm of a factor on the noise; it grows with large innovations


def run_filter(system: System, before: Filter, knots: Tensor) -> tuple[Tensor, Tensor, Filter]:
    """The REPORTED mean and covariance after each step, and the filter after the last."""
    if torch.compiler.is_exporting() and system.drive.shape == (1, 1):
        only, state = ([field[0, 0] for field in fields] for fields in (system, before))
        last = Filter(
            *(part[None, None] for part in one_step(System(*only), Filter(*state), knots))
        )
        return last.mean[..., :REPORTED], last.covariance[..., :REPORTED, :REPORTED], last
    means = np.empty((*system.drive.shape, REPORTED))
    results = means, np.empty((*means.shape, REPORTED))
    carried = [np.array(tensor.numpy(force=True), np.float64) for tensor in before]
    arrays = tuple(field.float().contiguous().numpy(force=True) for field in system)
    _in_order(arrays, knots.double().numpy(force=True), *results, *carried)
    mean, covariance, *after = (torch.from_numpy(a).to(before.mean) for a in (*results, *carried))
    return mean, covariance, Filter(*after)


def one_step(system: System, before: Filter, knots: Tensor) -> Filter:
    """Without the axes of batch and length."""
    mean, covariance, misfit = before
    identity, transition, curves = torch.eye(len(mean)), system.transition, system.curves
    first, others = identity[0], 1 - identity[0]
    coupled = _times(covariance, system.coupling)
    edge = transition * coupled + first * ((system.coupling * coupled).sum() / 2)
    mean = transition * mean + first * ((system.coupling * mean).sum() + system.drive)
    top = transition * covariance[0] + edge + first * (edge[0] + system.process_variance[0])
    inner = covariance[1:, 1:] * (transition[1:, None] * transition[1:])
    inner = inner + identity[1:, 1:] * system.process_variance[1:]
    covariance = torch.cat([top[None], torch.cat([top[1:, None], inner], 1)])

    expected = ((others * mean + first)[:, None] * curves).sum(0)
    observation = others * _read(curves.T, mean[0], knots)
    noise = misfit.exp() * (observation * system.noise).square().sum() + system.measured_variance
    cross, variance = _times(covariance, observation), covariance[0, 0]
    shift = cross[0] / variance  # what the other states add to the slope, as they go with the first
    unexplained = noise + ((cross * observation).sum() - shift * cross[0]).abs()

    # Each piece between two knots gives the most likely move of the first state, and a cost.
    width = knots[1:] - knots[:-1]
    slope = (expected[1:] - expected[:-1]) / width
    residual, slope = (
        system.measured - expected[:-1] - slope * (mean[0] - knots[:-1]),
        slope + shift,
    )
    moved = variance * slope * residual / (slope.square() * variance + unexplained)
    moved = torch.minimum(torch.maximum(moved, knots[:-1] - mean[0]), knots[1:] - mean[0])
    within = 1 / (1 / variance + slope.square() / unexplained + 12 / width.square())
    cost = moved.square() / variance + (residual - slope * moved).square() / unexplained
    weight = torch.exp((cost - cost.amin(0)).clamp(max=_MAX_COST) / -2) * within.sqrt()
    move = (weight * moved).sum() / weight.sum()
    scatter = (weight * (within + (moved - move).square())).sum() / weight.sum()

    centre, reach = mean[0] + move, (2 * scatter + _MIN_REACH**2).sqrt()
    low, high = torch.maximum(centre - reach, knots[0]), torch.minimum(centre + reach, knots[-1])
    under, at, over = (_read(expected, x, knots) for x in (low, centre, high))
    slope = ((over - under) / (high - low)).clamp(min=0)
    observation = others * _read(curves.T, centre, knots) + first * slope
    innovation, cross = system.measured - at + slope * move, _times(covariance, observation)
    spread = (cross * observation).sum().abs() + noise + ((over + under) / 2 - at).square()
    jump = torch.where(
        innovation.square() > _JUMP_DEVIATIONS**2 * spread, system.jump_variance, 0.0
    )
    surprise = (innovation.square() / spread / system.usual_square).clamp(max=_MAX_SURPRISE)
    misfit = (misfit + _MISFIT_RATE * (surprise - 1)).relu().clamp(max=_MAX_MISFIT)
    spread = torch.maximum(spread, innovation.square() / _OUTLIER_DEVIATIONS**2)
    inverse = torch.where(jump > 0, 0.0, 1 / spread)
    # Either the measurement takes from the covariance, or the jump adds to it.
    root = torch.where(jump > 0, first * jump.sqrt(), cross * inverse.sqrt())
    covariance = covariance + (torch.where(jump > 0, 1.0, -1.0) * root)[:, None] * root
    return Filter(mean + cross * (inverse * innovation), covariance, misfit)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    """In the form for which C has a fast loop."""
    return (vector[None] @ matrix.T)[0]


def _read(values: Tensor, point: Tensor, knots: Tensor) -> Tensor:
    """A linear interpolation. `values` has the knots on its first axis."""
    piece = (point > knots[1:-1]).float().sum(0, True).long()
    along = ((point - knots[piece]) / knots.diff()[piece]).clamp(0, 1)
    return values[piece][0].lerp(values[piece + 1][0], along[0])


_compiled: Any = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"}
)


@_compiled
def _locate(point: float, knots: np.ndarray) -> tuple[int, float]:
    piece = 0
    while piece < len(knots) - 2 and knots[piece + 1] < point:
        piece += 1
    return piece, min(max((point - knots[piece]) / (knots[piece + 1] - knots[piece]), 0.0), 1.0)


@_compiled
def _at(curve: np.ndarray, point: float, knots: np.ndarray) -> float:
    piece, along = _locate(point, knots)
    return curve[piece] + along * (curve[piece + 1] - curve[piece])


@_compiled
def _predict(mean: Any, covariance: Any, transition: Any, coupling: Any, added: Any) -> None:
    size = len(mean)
    for i in range(1, size):  # the first state is coupled to the others alone
        if coupling[i]:
            mean[0] += coupling[i] * mean[i]
            for j in range(size):
                covariance[0, j] += coupling[i] * covariance[i, j]
            for j in range(size):
                covariance[j, 0] += coupling[i] * covariance[j, i]
    for i in range(size):
        mean[i] *= transition[i]
        for j in range(size):
            covariance[i, j] *= np.float64(transition[i]) * np.float64(transition[j])
        covariance[i, i] += added[i]


@_compiled
def _observe(
    covariance: Any,
    curves: Any,
    point: float,
    slope: float,
    knots: Any,
    observation: Any,
    cross: Any,
) -> float:
    """Fills the last two, and gives the variance of the expected measurement."""
    (piece, along), variance = _locate(point, knots), 0.0
    for i in range(len(cross)):
        observation[i] = curves[i, piece] + along * (curves[i, piece + 1] - curves[i, piece])
    observation[0] = slope
    for i in range(len(cross)):
        total = 0.0
        for j in range(len(cross)):
            total += covariance[i, j] * observation[j]
        cross[i] = total
        variance += total * observation[i]
    return variance


@_compiled
def _likely(
    first: float, variance: float, residuals: Any, shift: float, noise: float, knots: Any, work: Any
) -> tuple[float, float]:
    """The likely move of the first state, and its variance."""
    for k in range(len(knots) - 1):
        width = knots[k + 1] - knots[k]
        slope = (residuals[k] - residuals[k + 1]) / width
        residual, slope = residuals[k] - slope * (first - knots[k]), slope + shift
        moved = variance * slope * residual / (slope**2 * variance + noise)
        work[0, k] = moved = min(max(moved, knots[k] - first), knots[k + 1] - first)
        work[1, k] = moved**2 / variance + (residual - slope * moved) ** 2 / noise
        work[2, k] = 1 / variance + slope**2 / noise + 12 / width**2
    best, total, mean, square = work[1].min(), 0.0, 0.0, 0.0
    for k in range(len(knots) - 1):
        if not work[1, k] - best > _MAX_COST:
            weight = np.exp((best - work[1, k]) / 2) / np.sqrt(work[2, k])
            total, mean = total + weight, mean + weight * work[0, k]
            square += weight * (1 / work[2, k] + work[0, k] ** 2)
    return mean / total, square / total - (mean / total) ** 2


@_compiled
def _in_order(
    system: Any,
    knots: Any,
    means: Any,
    covariances: Any,
    last_mean: Any,
    last_covariance: Any,
    misfit: Any,
) -> None:
    transition, coupling, added, noises, all_curves, drive, measured, variances, usual, jumps = (
        system
    )
    size, work = last_mean.shape[2], np.empty((3, len(knots) - 1))
    observation, cross, residuals = np.empty(size), np.empty(size), np.empty(len(knots))
    for b in range(drive.shape[0]):
        mean, covariance = last_mean[b, 0], last_covariance[b, 0]
        for t in range(drive.shape[1]):
            _predict(mean, covariance, transition[b, t], coupling[b, t], added[b, t])
            mean[0] += drive[b, t]
            curves, noise = all_curves[b, t], np.float64(variances[b, t])
            for k in range(len(knots)):
                residuals[k] = measured[b, t] - curves[0, k]
            for i in range(1, size):
                for k in range(len(knots)):
                    residuals[k] -= mean[i] * curves[i, k]
            spread = _observe(covariance, curves, mean[0], 0.0, knots, observation, cross)
            factor = np.exp(misfit[b, 0])
            for i in range(size):
                noise += factor * (observation[i] * noises[b, t, i]) ** 2
            shift = cross[0] / covariance[0, 0]
            unexplained = noise + abs(spread - shift * cross[0])
            move, scatter = _likely(
                mean[0], covariance[0, 0], residuals, shift, unexplained, knots, work
            )

            centre, reach = mean[0] + move, np.sqrt(2 * scatter + _MIN_REACH**2)
            low, high = max(centre - reach, knots[0]), min(centre + reach, knots[-1])
            under, at = _at(residuals, low, knots), _at(residuals, centre, knots)
            over = _at(residuals, high, knots)
            slope = max((under - over) / (high - low), 0.0)
            spread = abs(_observe(covariance, curves, centre, slope, knots, observation, cross))
            spread, innovation = spread + noise + ((over + under) / 2 - at) ** 2, at + slope * move
            surprise = min(innovation**2 / spread / usual[b, t], _MAX_SURPRISE)
            misfit[b, 0] = min(max(misfit[b, 0] + _MISFIT_RATE * (surprise - 1), 0.0), _MAX_MISFIT)
            if jumps[b, t] > 0 and innovation**2 > _JUMP_DEVIATIONS**2 * spread:
                covariance[0, 0] += jumps[b, t]
            else:
                inverse = 1 / max(spread, innovation**2 / _OUTLIER_DEVIATIONS**2)
                for i in range(size):
                    mean[i] += cross[i] * inverse * innovation
                    for j in range(size):
                        covariance[i, j] -= cross[i] * cross[j] * inverse
            for i in range(REPORTED):
                means[b, t, i] = mean[i]
                for j in range(REPORTED):
                    covariances[b, t, i, j] = covariance[i, j]
