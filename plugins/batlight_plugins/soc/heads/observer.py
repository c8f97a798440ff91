"""SOC from a Coulomb count that the network keeps correcting: a learned Kalman gain."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from batlight.data import Batch, DataSpec
from batlight.errors import require_positive
from batlight.io import VOLTAGE
from batlight.nn import Layout, RecurrentHead, State
from batlight.ops import linear_recurrence
from batlight_plugins.soc.heads.voltage_lookup import VoltageLookup
from batlight_plugins.soc.target import INITIAL_SOC

_MAX_LOG_CONFIDENCE = 12.0
_CORRECTION_VOLT = 0.2  # for one unit of the readout
_FIRST_LOG_CONFIDENCE = 4.0  # the same
_OCV_KNOTS = 64
_FULL_PERCENT = 99.5
_FIRST_ANCHOR_SHARE = 0.25  # of `anchor_points`
_ANCHOR_GROWTH_H = 1.5  # that share grows more slowly than a faulty sensor's count drifts


class Sums(NamedTuple):
    """Over the readings so far, weighted by confidence. The last three are for `track_offset`."""

    weight: Any
    mean: Any  # in percent, carried to the present
    age_h: Any = None
    spread: Any = None  # of the ages
    covariance: Any = None  # of ages and readings


class OcvCurve(nn.Module):
    """A learned curve from the OCV to the SOC. It is linear between its knots, and ends at 100."""

    volt: Tensor

    def __init__(self, spec: DataSpec) -> None:
        super().__init__()
        self.spec = spec
        self.register_buffer("volt", torch.linspace(3.0, 4.2, _OCV_KNOTS))
        self.soc_percent = nn.Parameter(torch.linspace(0, 100, _OCV_KNOTS))

    @torch.no_grad()
    def fit(self, training_data: Sequence[Batch]) -> None:
        lookup = VoltageLookup(self.spec)
        lookup.fit(training_data)
        self.volt.copy_(torch.linspace(lookup.volt[0], lookup.volt[-1], _OCV_KNOTS))
        self.soc_percent.copy_(torch.tensor(np.interp(self.volt, lookup.volt, lookup.soc_percent)))

    def forward(self, volt: Tensor) -> Tensor:
        position = (volt - self.volt[0]) * ((_OCV_KNOTS - 1) / (self.volt[-1] - self.volt[0]))
        below = position.detach().nan_to_num().clamp(0, _OCV_KNOTS - 2).long()
        table = self.soc_percent.to(volt.dtype)
        return torch.lerp(table[below], table[below + 1], position - below).clamp(max=100)


class ObserverHead(RecurrentHead):
    """Averages the network's SOC readings, each carried to the present by the charge since.

    At each step the network gives a reading and a confidence, which is its weight; weights fade
    with age. No initial SOC is needed, and one that is given counts as one more reading. All sums
    are kept relative to the present, so they stay bounded however long the stream.

    Args:
        memory_s: The time constant with which weights fade, at first; it is learned.
        track_offset: Also fit a trend over the readings' ages, which is what an offset of the
            current sensor causes, and give the trend's value at present.
        ocv_curve: Let the network correct the voltage, and a learned curve make that the reading.
        anchor_points: After a start from full, give the plain count while it is within about this
            of the observer's estimate. That is better with a good sensor, and worse with a small
            offset. Training does not use it.
    """

    capabilities = frozenset({"causal", "streaming", "export"})

    def __init__(
        self,
        inputs: Layout,
        memory_s: float = 1800.0,
        track_offset: bool = True,
        ocv_curve: bool = False,
        anchor_points: float | None = None,
    ) -> None:
        super().__init__(inputs)
        require_positive(memory_s=memory_s)
        self.current, self.track_offset = inputs.data.counted_current_index(), track_offset
        self._sums = 5 if track_offset else 2  # the fields of `Sums` that the state holds
        self.step_h = self.period_s / 3600
        self.percent_per_ampere = 100 * self.step_h / inputs.data.rated_capacity_ah
        self.voltage = inputs.data.channel_index(VOLTAGE)
        self.curve = OcvCurve(inputs.data) if ocv_curve else None
        require_positive(anchor_points=1 if anchor_points is None else anchor_points)
        self.anchor_points = anchor_points or 0.0
        # The third output adds to the confidence of the first step, when a cell is often at rest.
        self.readout = nn.Linear(inputs.width, 3)
        self.log_fading = nn.Parameter(torch.tensor(math.log(self.period_s / memory_s)))
        self.log_initial_confidence = nn.Parameter(torch.zeros(()))
        if track_offset:  # how firmly the trend is held at zero, in confidence × hours²
            self.log_stiffness = nn.Parameter(torch.tensor(math.log(0.01 / self.step_h)))

    def calibrate(self, training_data: Sequence[Batch]) -> None:
        if self.curve:
            self.curve.fit(training_data)

    def initial_state(self, batch_size: int) -> State:
        # Double precision, as a step's correction can be under float32's resolution near 100.
        count = self._sums + (3 if self.anchor_points else 0)  # the state of `_anchored`
        zeros = self.log_fading.new_zeros
        return tuple(zeros(batch_size, 1, dtype=torch.float64) for _ in range(count))

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        sums, anchored = Sums(*state[: self._sums]), state[self._sums :]
        charge = self.percent_per_ampere * batch.inputs[..., self.current].double()
        output, log_confidence, if_first = self.readout(tokens).double().unbind(-1)
        first = (sums.weight == 0) & (torch.arange(tokens.shape[1], device=tokens.device) == 0)
        log_confidence = log_confidence + torch.where(first, _FIRST_LOG_CONFIDENCE * if_first, 0.0)
        volt = batch.inputs[..., self.voltage]
        reading = self.curve(volt + _CORRECTION_VOLT * output) if self.curve else 50 + 50 * output
        sums = self._with_initial_soc(sums, batch.context[INITIAL_SOC][:, None], charge)
        estimate, sums = self._observe(sums, reading, log_confidence, charge)
        if self.anchor_points and not self.training:
            estimate, anchored = self._anchored(estimate, charge, *anchored)
        return estimate, tuple(values[:, -1:] for values in (*sums[: self._sums], *anchored))

    def _with_initial_soc(self, sums: Sums, given: Tensor, charge: Tensor) -> Sums:
        counts = (sums.weight == 0) & (given == given)
        return sums._replace(
            weight=torch.where(counts, self.log_initial_confidence.exp(), sums.weight),
            mean=torch.where(counts, given - charge[:, :1], sums.mean),
        )

    def _anchored(
        self, observed: Tensor, charge: Tensor, steps: Tensor, count: Tensor, started_full: Tensor
    ) -> tuple[Tensor, State]:
        """After a start from full, use the plain count while it is close to the observer."""
        begins, is_full = steps == 0, (observed[:, :1] >= _FULL_PERCENT).to(count)
        started_full = torch.where(begins, is_full, started_full)
        count = torch.where(begins, observed[:, :1] - charge[:, :1], count) + charge.cumsum(1)
        steps = steps + torch.ones_like(charge).cumsum(1)
        share = (_FIRST_ANCHOR_SHARE + self.step_h / _ANCHOR_GROWTH_H * steps).clamp(max=1)
        square = ((count - observed) / (self.anchor_points * share)).square()
        pull = started_full / (1 + square * square * square)
        return observed + pull * (count - observed), (steps, count, started_full)

    def _observe(
        self, old: Sums, reading: Tensor, log_confidence: Tensor, charge: Tensor
    ) -> tuple[Tensor, Sums]:
        """The estimate and the sums after each step."""
        fading = (-self.log_fading.double().exp()).exp()
        confidence = log_confidence.clamp(-_MAX_LOG_CONFIDENCE, _MAX_LOG_CONFIDENCE).exp()
        weight = linear_recurrence(fading, confidence, old.weight)
        gain = confidence / weight
        decay = 1 - gain
        mean = linear_recurrence(decay, torch.lerp(charge, reading, gain), old.mean)
        if not self.track_offset:
            return mean, Sums(weight, mean)

        # Welford's updates for a weighted regression of the carried readings on their age.
        age_h = linear_recurrence(decay, decay * self.step_h, old.age_h)
        lever = confidence * (torch.cat([old.age_h, age_h[:, :-1]], 1) + self.step_h)
        spread = linear_recurrence(fading, lever * age_h, old.spread)
        covariance = linear_recurrence(fading, lever * (reading - mean), old.covariance)
        estimate = torch.addcdiv(mean, age_h * covariance, spread + self.log_stiffness.exp())
        return estimate, Sums(weight, mean, age_h, spread, covariance)
