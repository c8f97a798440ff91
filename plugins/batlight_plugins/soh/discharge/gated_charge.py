"""SOH as a Coulomb count in which the network decides how much each step counts."""

import torch
from scipy.special import logit
from torch import Tensor, nn

from batlight.data import Batch
from batlight.errors import BatlightError, require_positive
from batlight.nn import Head, Layout
from batlight_plugins.common.channels import DISCHARGED_AH

_MAX_OPEN_AT_START = 0.95  # a sigmoid that is nearer 1 passes too little gradient


class GatedChargeHead(Head):
    """100 × sum(gate × the step's charge) / rated capacity, with a learned gate for each step.

    The gates start near 1, so training starts from plain Coulomb counting. As the estimate grows
    with the charge, it carries over to cells that hold more than any seen in training.

    Args:
        max_gate: The most that a step's charge can count. Keep 1 if the curve holds all the charge
            that the label counts; raise it if the curve stops short.
    """

    capabilities = frozenset({"export"})
    gives_percent = True

    def __init__(self, inputs: Layout, max_gate: float = 1.0) -> None:
        super().__init__(inputs)
        require_positive(max_gate=max_gate)
        if inputs.length != inputs.data.length:
            raise BatlightError("gated_charge needs one token per sample. Use no class token.")
        self.channel = inputs.data.channel_index(DISCHARGED_AH)
        self.max_gate = max_gate
        self.sign = -1 if inputs.data.window and inputs.data.window.phase == "charge" else 1
        self.gate = nn.Linear(inputs.width, 1)
        nn.init.zeros_(self.gate.weight)
        nn.init.constant_(self.gate.bias, logit(min(1 / max_gate, _MAX_OPEN_AT_START)))

    def forward(self, tokens: Tensor, batch: Batch) -> Tensor:
        discharged_ah = self.sign * batch.inputs[..., self.channel]
        step_ah = discharged_ah.diff(prepend=torch.zeros_like(discharged_ah[:, :1]))
        gates = self.max_gate * self.gate(tokens).squeeze(-1).float().sigmoid()
        return 100 * (gates * step_ah).sum(1) / self.inputs.data.rated_capacity_ah
