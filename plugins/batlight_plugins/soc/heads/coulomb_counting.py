"""The plainest SOC estimator."""

from collections.abc import Sequence

import torch
from torch import Tensor

from batlight.data import Batch
from batlight.nn import Layout, RecurrentHead, State
from batlight_plugins.soc.heads.voltage_lookup import VoltageLookup


class CoulombCountingHead(RecurrentHead):
    """Sums the current from the initial SOC: the one given, or else a voltage look-up."""

    capabilities = frozenset({"causal", "streaming", "export"})
    reads_tokens = False

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.lookup, self.current = VoltageLookup(inputs.data), inputs.data.counted_current_index()
        self.percent_per_ampere = 100 * self.period_s / 3600 / inputs.data.rated_capacity_ah

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        self.lookup.fit(training_data)

    def initial_state(self, batch_size: int) -> State:
        """Whether the count has begun, and the count, in double precision so that it adds up."""
        zeros = self.lookup.volt.new_zeros
        return zeros(batch_size, 1), zeros(batch_size, 1, dtype=torch.float64)

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        begun, count = state
        charge = self.percent_per_ampere * batch.inputs[..., self.current].double()
        count = torch.where(begun > 0, count, self.lookup(batch) - charge[:, :1]) + charge.cumsum(1)
        return count, (torch.ones_like(begun), count[:, -1:])
