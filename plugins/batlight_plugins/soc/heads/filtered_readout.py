"""A Kalman filter over a network's readings. After an LSTM, this is the LSTM-EKF baseline."""

import torch
from torch import Tensor, nn

from batlight.data import Batch
from batlight.io import CURRENT
from batlight.nn import Layout, RecurrentHead, State
from batlight.ops import linear_recurrence


class KalmanHead(RecurrentHead):
    """The state is the SOC, and the measurement is a linear reading of the token.

    The prediction counts the charge; without a signed current, the network gives the change too.
    The ratio of process to measurement noise is learned. With one state and constant noise, the
    filter's gains have a closed form, and its linearisation is exact.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        data = inputs.data
        counts = data.signed_current and CURRENT in data.channels
        self.current = data.channel_index(CURRENT) if counts else None
        self.percent_per_ampere = 100 * self.period_s / 3600 / data.rated_capacity_ah
        self.readout = nn.Linear(inputs.width, 1 if counts else 2)
        self.steady_gain_logit = nn.Parameter(torch.zeros(()))

    def initial_state(self, batch_size: int) -> State:
        """The steps so far, and the SOC."""
        return tuple(
            self.readout.weight.new_zeros(batch_size, 1, dtype=torch.float64) for _ in range(2)
        )

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        outputs = self.readout(tokens).double()
        reading, change = 50 + 50 * outputs[..., 0], outputs[..., -1]
        if self.current is not None:
            change = self.percent_per_ampere * batch.inputs[..., self.current].double()
        steps, previous = state
        steps = steps + torch.arange(tokens.shape[1], device=tokens.device)
        decay = (-self.steady_gain_logit.double()).sigmoid()
        gain = (1 - decay) * (1 + decay ** (2 * steps + 1)) / (1 - decay ** (2 * steps + 2))
        estimate = linear_recurrence(1 - gain, torch.lerp(change, reading, gain), previous)
        return estimate, (steps[:, -1:] + 1, estimate[:, -1:])
