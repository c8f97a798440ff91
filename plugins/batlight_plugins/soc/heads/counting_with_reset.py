"""What most firmware does, as a baseline."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from batlight.cell.regression import Series
from batlight.data import GAP_CHARGE_AH, GAP_S, Batch
from batlight.nn import Layout, RecurrentHead, State
from batlight.ops import linear_recurrence
from batlight_plugins.soc.heads.sensors import labelled_series, sensor_channels
from batlight_plugins.soc.heads.voltage_lookup import VoltageLookup

_FULL_PERCENT = 99.0
_FULL_MARGIN = 0.01  # a share of the voltage
_TAPER_C_RATE = 1 / 20  # a charge ends under this current
_SMOOTHING_S = 30.0


class CountingWithResetHead(RecurrentHead):
    """Counts charge from a voltage look-up, keeps the count through gaps, and resets it when full.

    The cell is full when its voltage is within 1 % of the highest that a full cell had in training,
    and its current has stayed under C/20. If no training log reaches full, there is no reset.
    """

    capabilities = frozenset({"causal", "streaming", "export"})
    reads_tokens, outlasts_gaps = False, True
    full_volt: Tensor

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        self.spec, self.lookup = inputs.data, VoltageLookup(inputs.data)
        self.voltage, self.current = sensor_channels(inputs.data)[:2]
        self.register_buffer("full_volt", torch.tensor(torch.finfo().max))

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        self.lookup.fit(training_data)
        data = Series.joined(labelled_series(training_data, self.spec))
        gentle = np.abs(data.ampere) < _TAPER_C_RATE * self.spec.rated_capacity_ah
        if (full := gentle & (data.soc_percent >= _FULL_PERCENT)).any():
            self.full_volt.fill_((1 - _FULL_MARGIN) * np.percentile(data.volt[full], 90))

    def initial_state(self, batch_size: int) -> State:
        """Whether the count has begun, the recent size of the C-rate, and the count."""
        zeros = self.full_volt.new_zeros
        return zeros(batch_size, 1), zeros(batch_size, 1), zeros(batch_size, 1, dtype=torch.float64)

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        begun, recent, count = state
        c_rate = batch.inputs[..., self.current] / self.spec.rated_capacity_ah
        gap_s, gap_ah = (batch.context.get(k, 0 * c_rate) for k in (GAP_S, GAP_CHARGE_AH))
        recent = torch.where(begun > 0, recent, c_rate[:, :1].abs())
        decay = torch.exp(-(gap_s + self.period_s) / _SMOOTHING_S)
        recent = linear_recurrence(decay, (1 - decay) * c_rate.abs(), recent)
        full = (batch.inputs[..., self.voltage] >= self.full_volt) & (recent < _TAPER_C_RATE)
        share = torch.where(
            gap_s > 0, gap_ah / self.spec.rated_capacity_ah, c_rate * self.period_s / 3600
        )
        charge = 100 * share.double()
        count = torch.where(begun > 0, count, self.lookup(batch) - charge[:, :1])
        count = linear_recurrence((~full).double(), torch.where(full, 100.0, charge), count)
        return count, (torch.ones_like(begun), recent[:, -1:], count[:, -1:])
