"""A linear Kalman filter that can be trained through: a step in torch, and many steps in Numba."""

from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor


class System(NamedTuple):
    """Each field is (batch, length, states), except the last two, which are (batch, length).

    In a step, the state is multiplied by `transition`, and `drive` is added. The first state also
    gains the sum of `coupling` times the state. Then the sum of `observation` times the state is
    measured.
    """

    transition: Tensor
    coupling: Tensor  # it gets no gradient
    drive: Tensor
    process_variance: Tensor
    observation: Tensor
    measured: Tensor
    measured_variance: Tensor


def run_filter(system: System, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the covariance after each step, from those before: (batch, 1, ...)."""
    if system.measured.shape[1] == 1:
        return one_step(system, mean, covariance)
    results = _Filter.apply(*(tensor.cpu() for tensor in (mean, covariance, *system)))
    return results[0].to(mean), results[1].to(mean)


def one_step(system: System, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)

    def moved(rows: Tensor) -> Tensor:
        """Each row, as a state, after the transition."""
        coupled = (rows * system.coupling[..., None, :]).sum(-1, keepdim=True)
        return rows * system.transition[..., None, :] + identity[0] * coupled

    mean = moved(mean[..., None, :])[..., 0, :] + system.drive
    covariance = moved(moved(covariance).mT)
    # In single precision, rounding would otherwise let it drift away from symmetry.
    covariance = (covariance + covariance.mT) / 2 + identity * system.process_variance[..., None]
    cross = (covariance * system.observation[..., None, :]).sum(-1)
    variance = (cross * system.observation).sum(-1) + system.measured_variance
    innovation = system.measured - (system.observation * mean).sum(-1)
    gain = cross / variance[..., None]
    return mean + gain * innovation[..., None], covariance - gain[..., None] * cross[..., None, :]


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mean: Tensor, covariance: Tensor, *system: Tensor) -> tuple[Tensor, ...]:
        ctx.system, ctx.dtype = tuple(map(_array, system)), mean.dtype
        steps = 1 + system[0].shape[1]  # the state before, and after each step
        ctx.means, ctx.covariances = (_array(t).repeat(steps, 1) for t in (mean, covariance))
        size = mean.shape[-1]
        work = np.empty((2, size)), np.empty((2, size, size))
        _forward(ctx.means, ctx.covariances, *work, ctx.system)
        return tuple(torch.tensor(a[:, 1:], dtype=ctx.dtype) for a in (ctx.means, ctx.covariances))

    @staticmethod
    def backward(ctx: Any, *grad_results: Tensor) -> tuple[Tensor, ...]:
        before = [np.zeros_like(array[:, :1]) for array in (ctx.means, ctx.covariances)]
        gradients = (*before, *map(np.zeros_like, ctx.system))
        _backward(*map(_array, grad_results), gradients, ctx.means, ctx.covariances, ctx.system)
        return tuple(torch.from_numpy(gradient).to(ctx.dtype) for gradient in gradients)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().contiguous().numpy()


@numba.njit(inline="always")
def _predict(
    mean: np.ndarray,
    covariance: np.ndarray,
    step: tuple[np.ndarray, ...],
    prior_mean: np.ndarray,
    moved: np.ndarray,
    prior: np.ndarray,
) -> None:
    """Fills the last three. With the transition F, `moved` is F times the covariance."""
    transition, coupling, drive, process_variance = step
    size = len(mean)
    for i in range(size):
        prior_mean[i] = transition[i] * mean[i] + drive[i]
        for j in range(size):
            moved[i, j] = transition[i] * covariance[i, j]
    for i in range(size):
        prior_mean[0] += coupling[i] * mean[i]
        for j in range(size):
            moved[0, j] += coupling[i] * covariance[i, j]
    for i in range(size):
        for j in range(i + 1):
            prior[i, j] = moved[i, j] * transition[j]
        for j in range(size):
            prior[i, 0] += moved[i, j] * coupling[j]
        for j in range(i):
            prior[j, i] = prior[i, j]
        prior[i, i] += process_variance[i]


@numba.njit(inline="always")
def _observe(
    prior_mean: np.ndarray, prior: np.ndarray, observation: np.ndarray, cross: np.ndarray
) -> tuple[float, float]:
    """The expected measurement and its variance. Fills `cross`, its covariance with the state."""
    expected = variance = 0.0
    for i in range(len(cross)):
        cross[i] = 0.0
        for j in range(len(cross)):
            cross[i] += prior[i, j] * observation[j]
        expected += observation[i] * prior_mean[i]
        variance += observation[i] * cross[i]
    return expected, variance


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _forward(
    means: np.ndarray,
    covariances: np.ndarray,
    vectors: np.ndarray,
    matrices: np.ndarray,
    system: tuple[np.ndarray, ...],
) -> None:
    """Fill `means` and `covariances` after their first step. The next two are scratch memory."""
    transition, coupling, drive, process_variance, observation, measured, measured_variance = system
    size = means.shape[2]
    prior_mean, cross, moved, prior = vectors[0], vectors[1], matrices[0], matrices[1]
    for b in range(measured.shape[0]):
        for t in range(measured.shape[1]):
            step = transition[b, t], coupling[b, t], drive[b, t], process_variance[b, t]
            _predict(means[b, t], covariances[b, t], step, prior_mean, moved, prior)
            expected, variance = _observe(prior_mean, prior, observation[b, t], cross)
            inverse = 1 / (variance + measured_variance[b, t])
            for i in range(size):
                means[b, t + 1, i] = prior_mean[i] + cross[i] * inverse * (
                    measured[b, t] - expected
                )
                for j in range(size):
                    covariances[b, t + 1, i, j] = prior[i, j] - cross[i] * cross[j] * inverse


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _backward(
    grad_means: np.ndarray,
    grad_covariances: np.ndarray,
    gradients: tuple[np.ndarray, ...],
    means: np.ndarray,
    covariances: np.ndarray,
    system: tuple[np.ndarray, ...],
) -> None:
    """The chain rule, from the last step to the first."""
    grad_first_means, grad_first_covariances, grad_transition, _, grad_drive, grad_process = (
        gradients[:6]
    )
    grad_observation, grad_measured, grad_measured_variance = gradients[6:]
    transition, coupling, drive, process_variance, observation, measured, measured_variance = system
    size = means.shape[2]
    prior_mean, cross, grad_cross = np.empty(size), np.empty(size), np.empty(size)
    moved = np.empty((size, size))
    prior, grad_prior = np.empty_like(moved), np.empty_like(moved)
    for b in range(measured.shape[0]):
        grad_mean, grad_covariance = grad_first_means[b, 0], grad_first_covariances[b, 0]
        for t in range(measured.shape[1] - 1, -1, -1):
            k, c, h = transition[b, t], coupling[b, t], observation[b, t]
            step = k, c, drive[b, t], process_variance[b, t]
            _predict(means[b, t], covariances[b, t], step, prior_mean, moved, prior)
            expected, variance = _observe(prior_mean, prior, h, cross)
            inverse = 1 / (variance + measured_variance[b, t])
            innovation = measured[b, t] - expected

            # The update.
            grad_innovation = grad_variance = 0.0
            for i in range(size):
                grad_mean[i] += grad_means[b, t, i]
                along = 0.0
                for j in range(size):
                    grad_covariance[i, j] += (
                        grad_covariances[b, t, i, j] + grad_covariances[b, t, j, i]
                    ) / 2
                    along += grad_covariance[i, j] * cross[j]
                grad_cross[i] = (grad_mean[i] * innovation - 2 * along) * inverse
                grad_innovation += grad_mean[i] * cross[i] * inverse
                grad_variance += (along - grad_mean[i] * innovation) * cross[i] * inverse**2
            grad_measured[b, t], grad_measured_variance[b, t] = grad_innovation, grad_variance
            for i in range(size):
                grad_cross[i] += grad_variance * h[i]
                grad_drive[b, t, i] = grad_mean[i] - grad_innovation * h[i]
            for i in range(size):
                grad_observation[b, t, i] = (
                    grad_variance * cross[i] - grad_innovation * prior_mean[i]
                )
                for j in range(size):
                    grad_observation[b, t, i] += prior[i, j] * grad_cross[j]
                    grad_prior[i, j] = (
                        grad_covariance[i, j] + (grad_cross[i] * h[j] + grad_cross[j] * h[i]) / 2
                    )

            # The prediction.
            for i in range(size):
                grad_process[b, t, i] = grad_prior[i, i]
                grad_transition[b, t, i] = grad_drive[b, t, i] * means[b, t, i]
                grad_mean[i] = k[i] * grad_drive[b, t, i] + c[i] * grad_drive[b, t, 0]
                for j in range(size):
                    grad_transition[b, t, i] += 2 * grad_prior[i, j] * moved[j, i]
                    grad_covariance[i, j] = k[i] * (
                        grad_prior[i, j] * k[j] + grad_prior[i, 0] * c[j]
                    )
                    grad_covariance[i, j] += c[i] * (
                        grad_prior[0, j] * k[j] + grad_prior[0, 0] * c[j]
                    )
