"""A first guess at the SOC, from one measurement."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor, nn

from batlight.cell.regression import Series, interpolation_matrix, least_squares, roughness
from batlight.data import Batch, DataSpec
from batlight_plugins.soc.heads.sensors import labelled_series, sensor_channels
from batlight_plugins.soc.target import INITIAL_SOC

SOC_KNOTS = 21
CELSIUS_KNOTS = 7

_MIN_SPAN_CELSIUS = 60.0  # closer knots would fit self-heating, which goes with the SOC
_SMOOTHING = 1e-4
_MIN_RISE_VOLT = 1e-4  # from knot to knot, so that the curve can be inverted


class VoltageLookup(nn.Module):
    """Fits voltage = curve(SOC) + resistance(temperature) × current, and solves it for the SOC."""

    soc_percent: Tensor
    volt: Tensor
    celsius: Tensor
    ohm: Tensor

    def __init__(self, spec: DataSpec) -> None:
        super().__init__()
        self.spec, self.channels = spec, sensor_channels(spec)
        self.register_buffer("soc_percent", torch.linspace(0, 100, SOC_KNOTS))
        self.register_buffer("volt", torch.linspace(3.0, 4.2, SOC_KNOTS))
        self.register_buffer("celsius", torch.linspace(-20, 40, CELSIUS_KNOTS))
        self.register_buffer("ohm", torch.zeros(CELSIUS_KNOTS))

    def fit(self, training_data: Sequence[Batch]) -> None:
        data = Series.joined(labelled_series(training_data, self.spec))
        soc_knots, celsius_knots = knots_for(data)
        curve = interpolation_matrix(data.soc_percent, soc_knots)
        drop = interpolation_matrix(data.celsius, celsius_knots) * data.ampere[:, None]
        penalty = linalg.block_diag(roughness(SOC_KNOTS, 2), roughness(CELSIUS_KNOTS, 1))
        fitted = least_squares(sparse.hstack([curve, drop], "csr"), data.volt, _SMOOTHING * penalty)
        volt = np.maximum.accumulate(fitted[:SOC_KNOTS]) + _MIN_RISE_VOLT * np.arange(SOC_KNOTS)
        tables = (soc_knots, volt, celsius_knots, fitted[SOC_KNOTS:])
        for buffer, table in zip(self.buffers(), tables, strict=True):
            buffer.copy_(torch.from_numpy(table))

    def forward(self, batch: Batch) -> Tensor:
        """The SOC at each sequence's first step, (batch, 1): as given, or else looked up."""
        volt, ampere, *celsius = (batch.inputs[:, :1, channel] for channel in self.channels)
        ohm = _interpolate(celsius[0], self.celsius, self.ohm) if celsius else self.ohm.mean()
        looked_up = _interpolate(volt - ohm * ampere, self.volt, self.soc_percent)
        given = batch.context[INITIAL_SOC][:, None]
        return torch.where(given.isnan(), looked_up, given)


def knots_for(data: Series) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced knots that cover the data's SOC and temperature."""
    return (
        _cover(data.soc_percent, SOC_KNOTS, narrowest=1.0),
        _cover(data.celsius, CELSIUS_KNOTS, _MIN_SPAN_CELSIUS),
    )


def _cover(values: np.ndarray, count: int, narrowest: float) -> np.ndarray:
    middle, span = (values.max() + values.min()) / 2, max(np.ptp(values), narrowest)
    return np.linspace(middle - span / 2, middle + span / 2, count)


def _interpolate(points: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Linear between the knots and flat beyond them. `points` is (batch, 1)."""
    passed = ((points - knots[:-1]) / knots.diff()).clamp(0, 1)
    return values[0] + (passed * values.diff()).sum(-1, keepdim=True)
