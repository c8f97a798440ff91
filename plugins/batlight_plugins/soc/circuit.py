"""Follows the RC pairs and the resistance of the cell in use, beside any estimator of its SOC."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from batlight.cell import CellModel
from batlight.cell.model import History, cold_factor
from batlight.data import (
    ASSUMED_CELSIUS,
    CURRENT_FAILED,
    ESTIMATE,
    PAUSE_S,
    SAMPLE,
    SPREAD,
    STATUS,
    VOLTAGE_FAILED,
    Batch,
)
from batlight.nn import Model, Outputs, State
from batlight.ops import linear_recurrence
from batlight_plugins.soc.heads.bms import linear_filter, timing
from batlight_plugins.soc.heads.sensors import sensor_channels
from batlight_plugins.soc.target import SOH_COLUMNS

# The filter's states: an error of the voltage, and shares that add to the model's resistances.
# BENT adds to FAST for the Butler-Volmer term, and CHARGING does so in a charge.
BIAS, FAST, SLOW, BENT, CHARGING = range(5)
_DEVIATIONS = (0.25, 0.7, 0.7, 0.2, 0.1)
_DRIFTS = (0.015, 0.004, 0.02, 0.01, 0.004)  # while one point of charge flows
# The noise of a voltage, and what adds to it: shares of the drop, of its recent change, and of how
# far the first RC pair still has to move.
_NOISE_VOLT, _DROP_SHARE, _CHANGE_SHARE, _PAIR_SHARE = 0.003, 0.01, 0.6, 0.15
_MISFIT_RATE, _TELLING_SHARE = 0.1, 0.05  # in a step under a clear load, whose noise is a low share
_CLEAR_VOLT = 0.05
_LEAST_FACTOR = 0.1
_PULSE_S = 10.0
_BENT_SHARE = 0.3  # about that of the Butler-Volmer term in the fast drop
_OVERLOAD = 1e6
_BIAS_POINTS = 25.0  # a correction of the SOC by so much renews the bias
_UNKNOWN_SOH = (100.0, 70.0, 110.0)  # with its bounds, if the model tracks none
_UNKNOWN_POINTS = 5.0  # half of the SOC's interval, if the model has none


class Circuit(NamedTuple):
    """The state. Each field is (batch, length, ...), and starts at zero."""

    started: Tensor
    soc: Tensor  # the model's estimate
    half_width: Tensor  # of its interval
    doubted: Tensor  # 1 if the model does not trust it
    sohs: Tensor  # the SOH and its two bounds
    c_rate: Tensor
    celsius: Tensor
    states: Tensor  # the cell's `History`
    known: Tensor
    mean: Tensor  # the filter's
    covariance: Tensor
    misfit: Tensor  # the recent mean square of its innovation, as a share of the drop


class Followed(NamedTuple):
    """The circuit after each step, and what was found on the way."""

    circuit: Circuit
    times: timing.Timing
    drop_volt: Tensor  # that the load causes
    spot_volt: Tensor  # of the sample that ended the step
    spot_c_rate: Tensor


def earlier(values: Tensor, before: Tensor) -> Tensor:
    """At each step, the value of the step before."""
    return torch.cat([before, values[:, :-1]], 1)


class CircuitFollower(nn.Module):
    """It needs only a model's outputs and its cell model, and so serves every head."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        assert model.cell is not None
        assert model.spec.period_s is not None
        self.cell: CellModel = copy.deepcopy(model.cell).float()
        self.period_s, self.channels = model.spec.period_s, sensor_channels(model.spec)
        self.per_spread = model.intervals.half_widths[-1] if model.intervals else None

    def initial_state(self, batch_size: int) -> State:
        zero, states = torch.zeros(batch_size, 1), len(_DEVIATIONS)
        sohs, mean = torch.zeros(batch_size, 1, 3), torch.zeros(batch_size, 1, states)
        belief = mean, torch.zeros(batch_size, 1, states, states)
        parts = Circuit._make(
            [*[zero] * 4, sohs, zero, zero, *self.cell.at_rest(zero), *belief, zero]
        )
        return tuple(part.clone() for part in parts)

    def follow(self, outputs: Outputs, batch: Batch, old: Circuit) -> Followed:
        volt, ampere, *measured = (batch.inputs[..., channel] for channel in self.channels)
        cell, soc, one = self.cell, outputs[ESTIMATE], torch.ones_like(volt)
        celsius = measured[0] if measured else ASSUMED_CELSIUS * one
        c_rate, rated_ah = ampere / cell.rated_capacity_ah, cell.rated_capacity_ah
        times = timing.with_gaps_as_rests(batch, c_rate, old.started == 0, self.period_s, rated_ah)
        history = History(old.states, old.known)
        history = cell.follow(c_rate, celsius, times.awake_s, times.asleep_s, history)
        sohs = [outputs.get(k, v * one) for k, v in zip(SOH_COLUMNS, _UNKNOWN_SOH, strict=True)]
        half_width = _UNKNOWN_POINTS * one
        if self.per_spread:
            half_width = self.per_spread * outputs.get(SPREAD, one)
        known = one, soc, half_width, (outputs[STATUS] > 0).float(), torch.stack(sohs, -1)
        circuit = Circuit._make([*known, c_rate, celsius, *history, *old[-3:]])

        # A mean over the step would hide how the resistance depends on the current.
        sample, facts = batch.context[SAMPLE], batch.context
        failed = facts.get(VOLTAGE_FAILED, 0 * one) + facts.get(CURRENT_FAILED, 0 * one)
        sound = (failed == 0) & (sample[..., :2].abs().sum(-1) < _OVERLOAD)
        spot_volt = torch.where(sound, sample[..., 0], volt)
        spot = torch.where(sound, sample[..., 1] / rated_ah, c_rate)
        weight = sound / (facts[PAUSE_S] / self.period_s).clamp(min=1)
        return self._learned(Followed(circuit, times, one, spot_volt, spot), weight, old)

    def _learned(self, step: Followed, weight: Tensor, old: Circuit) -> Followed:
        """With the filter after these steps, and the drop. `weight` is that of each sample."""
        cell, (circuit, times, _, volt, c_rate) = self.cell, step
        coefficients, one = cell.coefficients(circuit.soc, circuit.celsius), circuit.started
        history = History(circuit.states, circuit.known)
        terms = cell.terms(cell.stack_load(c_rate, circuit.celsius, history))
        parts, current, lagging = coefficients * terms, terms[..., 2], terms[..., 3]
        # The first pair counts as fast only under load. Its relaxation would mislead that factor.
        fast = parts[..., 1] + parts[..., 2] + parts[..., 3] * (current.abs() > lagging.abs() / 2)
        slow = parts[..., 1:-1].sum(-1) - fast
        observation = torch.stack([one, fast, slow, parts[..., 1], fast * (c_rate > 0)], -1)
        change = (c_rate - circuit.c_rate).abs() * cold_factor(circuit.celsius, cell.per_kelvin)
        noise = _NOISE_VOLT + _CHANGE_SHARE * coefficients[..., 1:4].sum(-1) * change
        noise = noise + _PAIR_SHARE * (coefficients[..., 3] * (current - lagging)).abs()

        corrected = circuit.soc - earlier(circuit.soc, old.soc) - times.counted
        renews = times.begins | (circuit.doubted > 0)
        unknown = torch.where(renews, 1.0, (corrected / _BIAS_POINTS).square())
        renewed = torch.stack([unknown, *[1 - earlier(one, old.started)] * (CHARGING - BIAS)], -1)
        drift = times.counted.abs()[..., None] * torch.tensor(_DRIFTS).square()
        system = linear_filter.System(
            transition=torch.ones_like(drift),
            coupling=torch.zeros_like(drift),
            drive=torch.zeros_like(drift),
            process_variance=drift + renewed * torch.tensor(_DEVIATIONS).square(),
            observation=observation,
            measured=volt - parts.sum(-1),
            measured_variance=(noise + _DROP_SHARE * fast.abs()).square() / weight.clamp(min=1e-5),
        )
        mean, covariance = linear_filter.run_filter(system, old.mean, old.covariance)

        innovation = system.measured - (observation * earlier(mean, old.mean)).sum(-1)
        size = (drop := fast + slow + (observation * mean)[..., FAST:].sum(-1)).abs()
        rate = _MISFIT_RATE * weight * ~times.begins * (size / _CLEAR_VOLT).clamp(max=1)
        rate = rate / (1 + (noise / (_TELLING_SHARE * size + 1e-3)).square())
        share = (innovation / size.clamp(min=_CLEAR_VOLT)).square().clamp(max=1)
        misfit = linear_recurrence(1 - rate, rate * share, old.misfit)
        circuit = circuit._replace(mean=mean, covariance=covariance, misfit=misfit)
        return step._replace(circuit=circuit, drop_volt=drop)

    def factors(self, circuit: Circuit, sign: int) -> Tensor:
        """On K, R0 and each RC pair of the cell model. `sign` is 1 in a charge, and else -1."""
        _, fast, slow, bent, charging = circuit.mean.unbind(-1)
        fast = fast + charging if sign > 0 else fast
        shares = torch.stack([fast + bent, fast, fast, *[slow] * (self.cell.pairs - 1)], -1)
        return (1 + shares).clamp(min=_LEAST_FACTOR)

    def drop_error(self, circuit: Circuit, sign: int) -> Tensor:
        """The deviation of the fast drop, as a share of it."""
        weights = torch.tensor([0, 1, 0, _BENT_SHARE, float(sign > 0)])
        variance = (circuit.covariance * (weights[:, None] * weights)).sum((-1, -2)).abs()
        factor = (1 + (circuit.mean * weights).sum(-1)).clamp(min=_LEAST_FACTOR)
        return (variance / factor.square() + circuit.misfit).sqrt()

    def pulse_volt(self, circuit: Circuit) -> Tensor:
        """The drop after a small discharge pulse from rest, for each C."""
        risen = 1 - torch.exp(-_PULSE_S / torch.tensor(self.cell.time_constants_s))
        volts = self.cell.coefficients(circuit.soc, circuit.celsius)[..., 1:-1]
        volts = volts * self.factors(circuit, -1) * torch.cat([torch.ones(2), risen])
        return volts.sum(-1) * cold_factor(circuit.celsius, self.cell.per_kelvin)
