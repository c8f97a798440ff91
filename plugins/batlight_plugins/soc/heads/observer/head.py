"""SOC from a Coulomb count that the network keeps correcting: a learned Kalman gain."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from batlight.data import Batch
from batlight.errors import require_positive
from batlight.io import VOLTAGE
from batlight.nn import Layout, RecurrentHead, State, Stepper
from batlight_plugins.soc.heads.observer.anchor import Anchor, AnchorState
from batlight_plugins.soc.heads.observer.arithmetic import FLOATS, TENSORS, Arithmetic
from batlight_plugins.soc.heads.observer.ocv_curve import OcvCurve
from batlight_plugins.soc.target import INITIAL_SOC

_MAX_LOG_CONFIDENCE = 12.0
# What one unit of the readout is worth.
_CORRECTION_VOLT, _FIRST_LOG_CONFIDENCE = 0.2, 4.0


class Sums(NamedTuple):
    """Over the readings so far, weighted by confidence. The last three are for `track_offset`."""

    weight: Any
    mean: Any  # in percent, carried to the present
    age_h: Any = None
    spread: Any = None  # of the ages
    covariance: Any = None  # of ages and readings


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
        self.anchor = Anchor(anchor_points, self.step_h) if anchor_points else None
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
        count = self._sums + (len(AnchorState._fields) if self.anchor else 0)
        zeros = self.log_fading.new_zeros
        return tuple(zeros(batch_size, 1, dtype=torch.float64) for _ in range(count))

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        sums, anchored = Sums(*state[: self._sums]), state[self._sums :]
        charge = self.percent_per_ampere * batch.inputs[..., self.current].double()
        output, log_confidence, if_first = self.readout(tokens).double().unbind(-1)
        first = (sums.weight == 0) & (torch.arange(tokens.shape[1], device=tokens.device) == 0)
        log_confidence = log_confidence + torch.where(first, _FIRST_LOG_CONFIDENCE * if_first, 0.0)
        reading = _reading(self.curve, batch.inputs[..., self.voltage], output)
        sums = self._with_initial_soc(sums, batch.context[INITIAL_SOC][:, None], charge)
        estimate, sums = self._observe(
            TENSORS, self._rates(), sums, reading, log_confidence, charge
        )
        if self.anchor and not self.training:
            anchored = self.anchor.started(estimate, charge, AnchorState(*anchored))
            estimate, anchored = self.anchor.pull(TENSORS, estimate, charge, anchored)
        return estimate, tuple(values[:, -1:] for values in (*sums[: self._sums], *anchored))

    def stepper(self, state: State) -> Stepper:
        weight, bias = (tensor.detach().numpy() for tensor in self.readout.parameters())
        arrays, rates = [tensor[0].numpy() for tensor in state], [r.item() for r in self._rates()]
        curve = self.curve.for_floats() if self.curve else None

        def step(token: np.ndarray, inputs: np.ndarray) -> float:
            values = [array.item() for array in arrays]
            sums, anchored = Sums(*values[: self._sums]), tuple(values[self._sums :])
            charge = self.percent_per_ampere * inputs.item(self.current)
            output, log_confidence, _ = (weight @ token + bias).tolist()
            reading = _reading(curve, inputs.item(self.voltage), output)
            estimate, sums = self._observe(FLOATS, rates, sums, reading, log_confidence, charge)
            if anchor := self.anchor:
                estimate, anchored = anchor.pull(FLOATS, estimate, charge, AnchorState(*anchored))
            for array, value in zip(arrays, (*sums[: self._sums], *anchored), strict=True):
                array[0] = value
            return estimate

        return step

    def _rates(self) -> list[Tensor]:
        """How the weights fade in a step, and how firmly the trend is held at zero."""
        fading = (-self.log_fading.double().exp()).exp()
        return [fading, self.log_stiffness.exp() if self.track_offset else fading.new_zeros(())]

    def _with_initial_soc(self, sums: Sums, given: Tensor, charge: Tensor) -> Sums:
        counts = (sums.weight == 0) & (given == given)
        return sums._replace(
            weight=torch.where(counts, self.log_initial_confidence.exp(), sums.weight),
            mean=torch.where(counts, given - charge[:, :1], sums.mean),
        )

    def _observe(
        self, ops: Arithmetic, rates: Any, old: Sums, reading: Any, log_confidence: Any, charge: Any
    ) -> tuple[Any, Sums]:
        """The estimate and the sums after each step."""
        fading, stiffness = rates
        confidence = ops.exp(ops.clamp(log_confidence, -_MAX_LOG_CONFIDENCE, _MAX_LOG_CONFIDENCE))
        weight = ops.recurrence(fading, confidence, old.weight)
        gain = confidence / weight
        keep = 1 - gain
        mean = ops.recurrence(keep, ops.lerp(charge, reading, gain), old.mean)
        if not self.track_offset:
            return mean, Sums(weight, mean)

        # Welford's updates for a weighted regression of the carried readings on their age.
        age_h = ops.recurrence(keep, keep * self.step_h, old.age_h)
        lever = confidence * (ops.previous(old.age_h, age_h) + self.step_h)
        spread = ops.recurrence(fading, lever * age_h, old.spread)
        covariance = ops.recurrence(fading, lever * (reading - mean), old.covariance)
        estimate = ops.addcdiv(mean, age_h * covariance, spread + stiffness)
        return estimate, Sums(weight, mean, age_h, spread, covariance)


def _reading(curve: Any, volt: Any, output: Any) -> Any:
    """In percent."""
    return curve(volt + _CORRECTION_VOLT * output) if curve else 50 + 50 * output
