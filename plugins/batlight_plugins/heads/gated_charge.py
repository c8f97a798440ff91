"""SOH as a Coulomb count in which the network decides how much each step counts."""

import torch
from torch import Tensor, nn

from batlight.data import DISCHARGED_AH, Batch
from batlight.errors import BatlightError
from batlight.nn import Head, Layout


class GatedChargeHead(Head):
    """100 × sum(gate × the step's charge) / rated capacity, with each gate between 0 and 2.

    The gates start at 1, so training starts from plain Coulomb counting. As the estimate grows
    with the charge, it carries over to cells that hold more than any seen in training.
    """

    gives_percent = True

    def __init__(self, inputs: Layout) -> None:
        super().__init__(inputs)
        if inputs.length != inputs.data.length:
            raise BatlightError("gated_charge needs one token per sample. Use no class token.")
        self.channel = inputs.data.channel_index(DISCHARGED_AH)
        self.gate = nn.Linear(inputs.width, 1)
        nn.init.zeros_(self.gate.weight)
        nn.init.zeros_(self.gate.bias)

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        discharged_ah = batch.inputs[..., self.channel]
        step_ah = discharged_ah.diff(prepend=torch.zeros_like(discharged_ah[:, :1]))
        gates = 2 * self.gate(tokens).squeeze(-1).float().sigmoid()
        return 100 * (gates * step_ah).sum(1) / self.inputs.data.rated_capacity_ah
