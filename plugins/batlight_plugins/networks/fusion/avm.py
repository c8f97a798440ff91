"""The adaptive error variation weighting mechanism, reconstructed from its paper's results."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from batlight.errors import BatlightError, require_positive
from batlight.nn import Fusion, Layout, State
from batlight.ops import linear_recurrence

_KNOTS = 6  # from 0 to 100 percent
_PRIOR_ROWS = 50  # by which each knot leans on the error over all rows
_TINY = 1e-6


class AvmFusion(Fusion):
    """Trusts each branch by the level and the fluctuation of its recent error.

    With feedback, those are the fading mean and variance of its errors against the late reference.
    Without, and until the first reference, the level is its validation error at this estimate, and
    the fluctuation is the fading roughness of its own estimates. Of these two, only the part counts
    that it does not share with the others, as no weighting removes the rest.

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
        squares, near = (
            _unshared_square(joined - torch.cat(list(targets))[:, None]),
            _nearness(joined),
        )
        sums = near.T @ squares + _PRIOR_ROWS * squares.mean(0)
        self.squared_error.copy_((sums / (near.sum(0)[:, None] + _PRIOR_ROWS)).clamp(min=0))

    def initial_state(self, batch_size: int) -> State:
        """Whether it has begun, the last two estimates, and their roughness."""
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
        return linear_recurrence(
            values.new_tensor(self.fading), (1 - self.fading) * values, initial
        )

    def _trust(self, level: Tensor, variance: Tensor) -> Tensor:
        if self.form == "soft":
            return 1 / (level + variance + _TINY)
        both = torch.stack([level, variance])
        others, branch = both[..., None, :], both[..., None]
        beaten = ((others <= branch).all(0) & (others < branch).any(0)).any(-1)
        return (~beaten).to(level)


def _unshared_square(errors: Tensor) -> Tensor:
    """On average, each branch's variance less its covariance with the others.

    For two branches, the inverses of these are the best weights (Bates and Granger, 1969).
    """
    others = (errors.sum(-1, keepdim=True) - errors) / (errors.shape[-1] - 1)
    return errors * (errors - others)


def _nearness(estimates: Tensor) -> Tensor:
    """Of the branches' mean to each knot, for linear interpolation: (..., knots)."""
    position = estimates.mean(-1, keepdim=True).clamp(0, 100) / 100 * (_KNOTS - 1)
    return (1 - (position - torch.arange(_KNOTS, device=estimates.device)).abs()).clamp(min=0)
