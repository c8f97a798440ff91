"""A learned curve from the open-circuit voltage to the SOC."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from batlight.data import Batch, DataSpec
from batlight_plugins.soc.heads.voltage_lookup import VoltageLookup

_KNOTS = 64


class OcvCurve(nn.Module):
    """Linear between evenly spaced voltages and beyond them, but never above 100 percent."""

    volt: Tensor

    def __init__(self, spec: DataSpec) -> None:
        super().__init__()
        self.spec = spec
        self.register_buffer("volt", torch.linspace(3.0, 4.2, _KNOTS))
        self.soc_percent = nn.Parameter(torch.linspace(0, 100, _KNOTS))

    @torch.no_grad()
    def fit(self, training_data: Sequence[Batch]) -> None:
        lookup = VoltageLookup(self.spec)
        lookup.fit(training_data)
        self.volt.copy_(torch.linspace(lookup.volt[0], lookup.volt[-1], _KNOTS))
        self.soc_percent.copy_(torch.tensor(np.interp(self.volt, lookup.volt, lookup.soc_percent)))

    def forward(self, volt: Tensor) -> Tensor:
        position = (volt - self.volt[0]) * ((_KNOTS - 1) / (self.volt[-1] - self.volt[0]))
        below = position.detach().nan_to_num().clamp(0, _KNOTS - 2).long()
        table = self.soc_percent.to(volt.dtype)
        return torch.lerp(table[below], table[below + 1], position - below).clamp(max=100)
