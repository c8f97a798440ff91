"""The optimiser of Jordan et al., "Muon: An optimizer for hidden layers in neural networks"."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from batlight.errors import require_fraction, require_positive

_MIN_SIDE = 8  # a narrower matrix is an input or an output layer
_COEFFICIENTS = (3.4445, -4.7750, 2.0315)  # of the Newton-Schulz iteration, from the paper
_ITERATIONS = 5  # as in the paper
_ADAM_SIZE = 0.2  # the usual root mean square of Adam's update, so that both share one rate
_BETAS = (0.9, 0.999)  # Adam's defaults


class Muon(torch.optim.Optimizer):
    """Orthogonalised momentum for matrices, and AdamW for all other parameters.

    It fits small regression networks in far fewer steps than AdamW. Torch's own Muon takes only
    matrices, and works in bfloat16, which is slow on many processors.

    Args:
        lr: The learning rate, on the scale of AdamW's.
        weight_decay: The decay is decoupled, as in AdamW.
        momentum: The momentum of the matrices.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 0.01,
        weight_decay: float = 0.05,
        momentum: float = 0.95,
    ) -> None:
        require_positive(lr=lr)
        require_fraction(momentum=momentum)
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in (p for p in group["params"] if p.grad is not None):
                    state, gradient = self.state[parameter], parameter.grad
                    if parameter.ndim == 2 and min(parameter.shape) >= _MIN_SIDE:
                        update = _orthogonal_update(state, gradient, group["momentum"])
                    else:
                        update = _adam_update(state, gradient)
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                    parameter.sub_(update, alpha=group["lr"])
        return loss


def _orthogonal_update(state: dict[str, Any], gradient: Tensor, momentum: float) -> Tensor:
    """Newton-Schulz iterations bring all singular values of the momentum near 1."""
    if not state:
        state["mean"] = torch.zeros_like(gradient)
    update = gradient.lerp(state["mean"].lerp_(gradient, 1 - momentum), momentum)
    tall, (a, b, c) = len(update) > update.shape[1], _COEFFICIENTS
    wide = (update.T if tall else update) / (update.norm() + 1e-7)
    for _ in range(_ITERATIONS):
        gram = wide @ wide.T
        wide = torch.addmm(wide, torch.addmm(gram, gram, gram, beta=b, alpha=c), wide, beta=a)
    return (wide.T if tall else wide) * (_ADAM_SIZE * max(update.shape) ** 0.5)


def _adam_update(state: dict[str, Any], gradient: Tensor) -> Tensor:
    if not state:
        state.update(steps=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["steps"] += 1
    mean = state["mean"].lerp_(gradient, 1 - _BETAS[0]) / (1 - _BETAS[0] ** state["steps"])
    square = state["square"].lerp_(gradient.square(), 1 - _BETAS[1])
    return mean / ((square / (1 - _BETAS[1] ** state["steps"])).sqrt() + 1e-8)
