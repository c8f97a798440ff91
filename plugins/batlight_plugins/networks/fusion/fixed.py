"""Constant weights."""

import math
from collections.abc import Sequence

from torch import Tensor

from batlight.errors import BatlightError
from batlight.nn import Fusion, Layout, State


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
