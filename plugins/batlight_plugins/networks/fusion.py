"""Fusions weigh the estimates of several branches."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from batlight.errors import BatlightError, require_positive
from batlight.nn import Fusion, Layout, State
from batlight.ops import linear_recurrence

_KNOTS = 6  # of the table of validation errors, from 0 to 100 percent
_PRIOR_ROWS = 50  # at each knot, the mean error of all rows counts as this many rows
_TINY = 1e-6  # avoids a division by zero


class FixedFusion(Fusion):
    """A weighted mean of the branches.

    Args:
        weights: One for each branch, in their order; they are scaled to sum to 1. By default equal.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout, weights: Sequence[float] | None = None) -> None:
        super().__init__(inputs)
        weights = [1.0] * inputs.width if weights is None else weights
        if len(weights) != inputs.width or min(weights) < 0 or not 0 < sum(weights) < math.inf:
            raise BatlightError(
                f"weights needs {inputs.width} numbers, one for each branch, that are 0 or "
                f"positive and not all 0. It is {list(weights)}."
            )
        self.shares = [weight / sum(weights) for weight in weights]

    def weigh(self, estimates: Tensor, errors: Tensor | None, state: State) -> tuple[Tensor, State]:
        return estimates.new_tensor(self.shares).expand_as(estimates), state


class GateFusion(Fusion):
    """An MLP on the mean estimate and on how the branches differ from it, trained with them.

    Args:
        hidden_size: The width of its hidden layer.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout, hidden_size: int = 16) -> None:
        super().__init__(inputs)
        require_positive(hidden_size=hidden_size)
        self.hidden = nn.Sequential(nn.Linear(1 + inputs.width, hidden_size), nn.Tanh())
        self.logits = nn.Linear(hidden_size, inputs.width)

    def weigh(self, estimates: Tensor, errors: Tensor | None, state: State) -> tuple[Tensor, State]:
        mean = estimates.mean(-1, keepdim=True)
        features = torch.cat([(mean - 50) / 25, (estimates - mean).asinh()], -1)
        return self.logits(self.hidden(features)).float().softmax(-1), state


class AvmFusion(Fusion):
    """Weighs each branch by the level and the fluctuation of its recent error.

    This is the adaptive error variation weighting mechanism, rebuilt from its paper's results.
    With feedback, both terms are the fading mean and variance of the errors against the late
    reference. Without it, and until the first reference, the level is the validation error at this
    estimate, and the fluctuation is the fading roughness of the branch's estimates. The part that
    all branches share does not count, as no weighting removes it.

    Args:
        form: `soft` weighs by the inverse of level² + fluctuation². `hard` shares equally among the
            branches that no other beats in both, which for two gives 0, 0.5 or 1.
        memory_steps: The time constant of what is recent.
        feedback_delay_steps: How late the reference arrives, at least 1. By default it never does.
    """

    capabilities = frozenset({"causal", "streaming", "export"})
    squared_error: Tensor  # (knots, branches)

    def __init__(
        self,
        inputs: Layout,
        form: Literal["soft", "hard"] = "soft",
        memory_steps: float = 12.0,
        feedback_delay_steps: int | None = None,
    ) -> None:
        super().__init__(inputs)
        require_positive(memory_steps=memory_steps)
        if feedback_delay_steps is not None:
            if not inputs.data.per_step:
                raise BatlightError("feedback_delay_steps needs a label at every step. Remove it.")
            self.capabilities = frozenset({"causal"})  # a stream has no reference
        self.form, self.feedback_steps = form, feedback_delay_steps
        self.fading = memory_steps / (1 + memory_steps)
        self.register_buffer("squared_error", torch.ones(_KNOTS, inputs.width))

    def fit(self, estimates: Sequence[Tensor], targets: Sequence[Tensor]) -> None:
        joined = torch.cat(list(estimates))
        squares = _unshared_square(joined - torch.cat(list(targets))[:, None])
        near = _nearness(joined)
        sums = near.T @ squares + _PRIOR_ROWS * squares.mean(0)
        self.squared_error.copy_((sums / (near.sum(0)[:, None] + _PRIOR_ROWS)).clamp(min=0))

    def initial_state(self, batch_size: int) -> State:
        """The state holds whether the stream has begun, two estimates, and their roughness."""
        zeros, width = self.squared_error.new_zeros, self.inputs.width
        return zeros(batch_size, 1, 1), zeros(batch_size, 2, width), zeros(batch_size, 1, width)

    def weigh(self, estimates: Tensor, errors: Tensor | None, state: State) -> tuple[Tensor, State]:
        begun, earlier, roughness = state
        extended = torch.cat([torch.where(begun > 0, earlier, estimates[:, :1]), estimates], 1)
        # The second difference of white noise has six times its variance.
        roughness = self._fade(_unshared_square(extended.diff(2, 1)) / 6, roughness)
        variance = roughness.clamp(min=0)
        level = (_nearness(estimates)[..., None] * self.squared_error).sum(-2)
        if errors is not None:
            start = torch.zeros_like(roughness[:, :1])
            known, values = ~errors.isnan(), errors.nan_to_num()
            total, mean, square = (self._fade(x, start) for x in (known.float(), values, values**2))
            mean, square = mean / total.clamp(min=_TINY), square / total.clamp(min=_TINY)
            level = torch.where(total > _TINY, mean**2, level)
            variance = torch.where(total > _TINY, (square - mean**2).clamp(min=0), variance)
        trust = self._trust(level, variance)
        state = (torch.ones_like(begun), extended[:, -2:].clone(), roughness[:, -1:].clone())
        return trust / trust.sum(-1, keepdim=True), state

    def _fade(self, values: Tensor, initial: Tensor) -> Tensor:
        decay = values.new_tensor(self.fading)
        return linear_recurrence(decay, (1 - self.fading) * values, initial)

    def _trust(self, level: Tensor, variance: Tensor) -> Tensor:
        if self.form == "soft":
            return 1 / (level + variance + _TINY)
        both = torch.stack([level, variance])
        others, branch = both[..., None, :], both[..., None]
        beaten = ((others <= branch).all(0) & (others < branch).any(0)).any(-1)
        return (~beaten).to(level)


def _unshared_square(errors: Tensor) -> Tensor:
    """The mean of this is each branch's variance less its covariance with the others.

    For two branches, the inverses of these are the best weights (Bates and Granger, 1969).
    """
    others = (errors.sum(-1, keepdim=True) - errors) / (errors.shape[-1] - 1)
    return errors * (errors - others)


def _nearness(estimates: Tensor) -> Tensor:
    """The weights of the knots that interpolate at the branches' mean: (..., knots)."""
    position = estimates.mean(-1, keepdim=True).clamp(0, 100) / 100 * (_KNOTS - 1)
    return (1 - (position - torch.arange(_KNOTS, device=estimates.device)).abs()).clamp(min=0)
