"""A first-order linear recurrence along time."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from batlight.machine import prepare_numba

prepare_numba()


def linear_recurrence(decay: Tensor, update: Tensor, initial: Tensor) -> Tensor:
    """y[t] = decay[t] × y[t - 1] + update[t] along axis 1, from y[-1] = `initial`.

    `decay` broadcasts to `update`, and `initial` is like one step of it: (batch, 1, ...).
    """
    if update.shape[1] == 1:
        return torch.addcmul(update, decay, initial)
    if torch.compiler.is_exporting():
        return _traceable(decay.expand_as(update), update, initial)
    return _Recurrence.apply(decay.expand_as(update), update, initial)


def _traceable(decay: Tensor, update: Tensor, initial: Tensor) -> Tensor:
    """By doubling, with no writes in place, which a graph would hold as slow scatters."""
    total = torch.cat([torch.addcmul(update[:, :1], decay[:, :1], initial), update[:, 1:]], 1)
    for reach in (2**power for power in range((total.shape[1] - 1).bit_length())):
        later = total[:, reach:] + decay[:, reach:] * total[:, :-reach]
        total = torch.cat([total[:, :reach], later], 1)
        decay = torch.cat([decay[:, :reach], decay[:, reach:] * decay[:, :-reach]], 1)
    return total


@numba.njit(cache=True, nogil=True)
def _in_order(decay: np.ndarray, total: np.ndarray) -> None:
    for sequence in range(total.shape[0]):
        for t in range(1, total.shape[1]):
            for n in range(total.shape[2]):
                total[sequence, t, n] += decay[sequence, t, n] * total[sequence, t - 1, n]


def _runs_in_order(decay: Tensor, update: Tensor) -> bool:
    return update.is_cpu and decay.dtype == update.dtype in (torch.float32, torch.float64)


def _sweep(decay: Tensor, total: Tensor) -> None:
    """Brent and Kung's scan, in place: linear work, in about 3 log2(length) operator calls."""
    length = total.shape[1]

    def pairs(first: int, reach: int) -> tuple[Any, Any]:
        return np.s_[:, first + reach :: 2 * reach], np.s_[:, first : length - reach : 2 * reach]

    reaches = [2**power for power in range(length.bit_length() - 1)]
    for reach in reaches:  # every second block takes in the one before it
        later, earlier = pairs(reach - 1, reach)
        total[later].addcmul_(decay[later], total[earlier])
        decay[later].mul_(decay[earlier])
    for reach in reversed(reaches):  # the others take in all that lies before them
        later, earlier = pairs(2 * reach - 1, reach)
        total[later].addcmul_(decay[later], total[earlier])


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, decay: Tensor, update: Tensor, initial: Tensor) -> Tensor:
        kind = torch.promote_types(torch.result_type(decay, update), initial.dtype)
        total = update.to(kind, memory_format=torch.contiguous_format, copy=True)
        total[:, :1].addcmul_(decay[:, :1], initial)
        if _runs_in_order(decay, total):
            shape = (*total.shape[:2], -1)
            _in_order(decay.detach().reshape(shape).contiguous().numpy(), total.view(shape).numpy())
        else:
            _sweep(decay.clone(memory_format=torch.contiguous_format), total)
        ctx.save_for_backward(decay, initial, total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        decay, initial, result = ctx.saved_tensors
        # The same recurrence, backwards, with each step's decay taken from the step after it.
        backwards = decay.roll(-1, 1).flip(1), gradient.flip(1), torch.zeros_like(initial)
        grad_update = _Recurrence.apply(*backwards).flip(1)
        previous = torch.cat([initial, result[:, :-1]], 1)
        return grad_update * previous, grad_update, grad_update[:, :1] * decay[:, :1]
