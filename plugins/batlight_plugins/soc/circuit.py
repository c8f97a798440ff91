"""Follows the RC pairs and the resistance of the cell in use, beside any estimator of its SOC."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from batlight.cell import CellModel
from batlight.cell.model import History, cold_factor
from batlight.data import ASSUMED_CELSIUS, ESTIMATE, PAUSE_S, SPREAD, STATUS, Batch
from batlight.nn import Model, Outputs, State
from batlight_plugins.soc.heads.bms import linear_filter, timing
from batlight_plugins.soc.heads.sensors import sensor_channels
from batlight_plugins.soc.target import SOH_COLUMNS

# The filter's states: an error of the voltage, and shares that add to the model's resistances.
BIAS, FAST, SLOW = range(3)
_DEVIATIONS = (0.05, 0.7, 0.7)
_DRIFTS = (0.003, 0.02, 0.02)  # while one point of charge flows
_NOISE_VOLT, _NOISE_SHARE, _SPOT_SHARE = 0.003, 0.1, 1.0  # the shares are of the drop
_LEAST_FACTOR = 0.1
_PULSE_S = 10.0
_BIAS_POINTS = 5.0  # a correction of the SOC by so much renews the bias
_UNKNOWN_SOH = (100.0, 70.0, 110.0)  # with its bounds, if the model tracks none
_UNKNOWN_POINTS = 5.0  # half of the SOC's interval, if the model has none


class Circuit(NamedTuple):
    """The state. Each field is (batch, length, ...), and starts at zero."""

    started: Tensor
    soc: Tensor  # the model's estimate
    half_width: Tensor  # of its interval
    sohs: Tensor  # the SOH and its two bounds
    c_rate: Tensor
    celsius: Tensor
    states: Tensor  # the cell's `History`
    known: Tensor
    mean: Tensor  # the filter's
    covariance: Tensor

    @property
    def factors(self) -> Tensor:
        """On the model's fast and slow resistances."""
        return (1 + self.mean[..., FAST:]).clamp(min=_LEAST_FACTOR)


class Followed(NamedTuple):
    """The circuit after each step, and what was found on the way."""

    circuit: Circuit
    times: timing.Timing
    drop_volt: Tensor  # that the load causes
    doubted: Tensor  # whether the model distrusts its estimate


def earlier(values: Tensor, before: Tensor) -> Tensor:
    """At each step, the value of the step before."""
    return torch.cat([before, values[:, :-1]], 1)


class CircuitFollower(nn.Module):
    """It needs only a model's outputs and its cell model, and so serves every head."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        assert model.cell is not None
        assert model.spec.period_s is not None
        self.cell: CellModel = model.cell
        self.period_s, self.channels = model.spec.period_s, sensor_channels(model.spec)
        self.per_spread = model.intervals.half_widths[-1] if model.intervals else None

    def initial_state(self, batch_size: int) -> State:
        zero, states = torch.zeros(batch_size, 1), len(_DEVIATIONS)
        sohs, mean = torch.zeros(batch_size, 1, 3), torch.zeros(batch_size, 1, states)
        belief = mean, torch.zeros(batch_size, 1, states, states)
        parts = Circuit(zero, zero, zero, sohs, zero, zero, *self.cell.at_rest(zero), *belief)
        return tuple(part.clone() for part in parts)

    def follow(self, outputs: Outputs, batch: Batch, old: Circuit) -> Followed:
        volt, ampere, *measured = (batch.inputs[..., channel] for channel in self.channels)
        cell, soc, one = self.cell, outputs[ESTIMATE], torch.ones_like(volt)
        celsius = measured[0] if measured else ASSUMED_CELSIUS * one
        c_rate, rated_ah = ampere / cell.rated_capacity_ah, cell.rated_capacity_ah
        times = timing.with_gaps_as_rests(batch, c_rate, old.started == 0, self.period_s, rated_ah)
        history = History(old.states, old.known)
        history = cell.follow(c_rate, celsius, times.awake_s, times.asleep_s, history)
        coefficients = cell.coefficients(soc, celsius)
        parts = coefficients * cell.terms(cell.stack_load(c_rate, celsius, history))
        fast, slow = parts[..., 1:4].sum(-1), parts[..., 4:-1].sum(-1)

        # Sparse samples of the voltage and of the current are seldom of the same moment.
        change = c_rate - earlier(c_rate, old.c_rate)
        spots = (batch.context[PAUSE_S] / self.period_s).clamp(max=1) * change
        noise = (
            _NOISE_SHARE * fast.abs()
            + _SPOT_SHARE * self.pulse_volt(coefficients, celsius) * spots.abs()
        )
        doubted, deviations = outputs[STATUS] > 0, torch.tensor(_DEVIATIONS)
        corrected = soc - earlier(soc, old.soc) - times.counted
        unknown = torch.where(times.begins | doubted, 1.0, (corrected / _BIAS_POINTS).square())
        first = (times.begins & ~times.wakes).float()
        renewed = torch.stack([unknown, first, first], -1)
        drift = times.counted.abs()[..., None] * torch.tensor(_DRIFTS).square()
        system = linear_filter.System(
            transition=one[..., None].expand_as(drift),
            coupling=torch.zeros_like(drift),
            drive=torch.zeros_like(drift),
            process_variance=drift + renewed * deviations.square(),
            observation=torch.stack([one, fast, slow], -1),
            measured=volt - parts.sum(-1),
            measured_variance=(_NOISE_VOLT + noise).square(),
        )
        mean, covariance = linear_filter.run_filter(system, old.mean, old.covariance)
        sohs = [outputs.get(k, v * one) for k, v in zip(SOH_COLUMNS, _UNKNOWN_SOH, strict=True)]
        half_width = _UNKNOWN_POINTS * one
        if self.per_spread:
            half_width = self.per_spread * outputs.get(SPREAD, one)
        known = one, soc, half_width, torch.stack(sohs, -1), c_rate, celsius
        circuit = Circuit(*known, *history, mean, covariance)
        drop = (circuit.factors * torch.stack([fast, slow], -1)).sum(-1)
        return Followed(circuit, times, drop, doubted)

    def pulse_volt(self, coefficients: Tensor, celsius: Tensor) -> Tensor:
        """The model's drop after a small pulse from rest, for each C."""
        risen = 1 - torch.exp(-_PULSE_S / torch.tensor(self.cell.time_constants_s))
        shares = torch.cat([torch.ones(2), risen])
        drop = (coefficients[..., 1:-1] * shares).sum(-1)
        return drop * cold_factor(celsius, self.cell.per_kelvin)
