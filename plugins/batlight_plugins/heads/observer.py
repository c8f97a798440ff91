"""SOC from a Coulomb count that the network keeps correcting: a learned Kalman gain."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from batlight.data import INITIAL_SOC, Batch
from batlight.errors import require_positive
from batlight.io import CURRENT
from batlight.nn import Layout, RecurrentHead, State, Stepper
from batlight.ops import linear_recurrence

_LOG_CONFIDENCE_LIMIT = 12.0


class ObserverHead(RecurrentHead):
    """Averages the network's SOC readings, each carried to the present by the charge since.

    At each step the network gives a reading and a confidence, which is its weight; weights fade
    with age. No initial SOC is needed, and one that is given counts as one more reading. All sums
    are kept relative to the present, so they stay bounded however long the stream.

    Args:
        memory_s: The time constant with which weights fade, at first; it is learned.
        track_offset: Also fit a trend over the readings' ages, which is what an offset of the
            current sensor causes, and give the trend's value at present.
    """

    def __init__(self, inputs: Layout, memory_s: float = 1800.0, track_offset: bool = True) -> None:
        super().__init__(inputs)
        require_positive(memory_s=memory_s)
        self.current, self.track_offset = inputs.data.channel_index(CURRENT), track_offset
        self.step_h = self.period_s / 3600
        self.percent_per_ampere = 100 * self.step_h / inputs.data.rated_capacity_ah
        self.readout = nn.Linear(inputs.width, 2)
        self.log_fading = nn.Parameter(torch.tensor(math.log(self.period_s / memory_s)))
        self.log_initial_confidence = nn.Parameter(torch.zeros(()))
        if track_offset:  # how firmly the trend is held at zero, in confidence × hours²
            self.log_stiffness = nn.Parameter(torch.tensor(math.log(0.01 / self.step_h)))

    def initial_state(self, batch_size: int) -> State:
        # Double precision, as a step's correction can be under float32's resolution near 100.
        count = 5 if self.track_offset else 2
        return tuple(
            self.log_fading.new_zeros(batch_size, 1, dtype=torch.float64) for _ in range(count)
        )

    def advance(self, tokens: Tensor, batch: Batch, state: State) -> tuple[Tensor, State]:
        reading, log_confidence = self.readout(tokens).double().unbind(-1)
        reading = 50 + 50 * reading
        confidence = log_confidence.clamp(-_LOG_CONFIDENCE_LIMIT, _LOG_CONFIDENCE_LIMIT).exp()
        charge = self.percent_per_ampere * batch.inputs[..., self.current].double()
        fading = (-self.log_fading.double().exp()).exp()

        total, mean = self._with_initial_soc(batch, charge, *state[:2])
        total = linear_recurrence(fading, confidence, total)
        gain = confidence / total
        keep = 1 - gain
        mean = linear_recurrence(keep, torch.lerp(charge, reading, gain), mean)
        if not self.track_offset:
            return mean, (total[:, -1:], mean[:, -1:])

        # Welford's updates for a weighted regression of the carried readings on their age.
        age_h = linear_recurrence(keep, keep * self.step_h, state[2])
        lever = confidence * (torch.cat([state[2], age_h[:, :-1]], 1) + self.step_h)
        spread = linear_recurrence(fading, lever * age_h, state[3])
        covariance = linear_recurrence(fading, lever * (reading - mean), state[4])
        estimate = torch.addcdiv(mean, age_h * covariance, spread + self.log_stiffness.exp())
        return estimate, tuple(x[:, -1:] for x in (total, mean, age_h, spread, covariance))

    def stepper(self, state: State) -> Stepper:
        weight, bias = (tensor.detach().numpy() for tensor in self.readout.parameters())
        sums, fading = (
            [tensor[0].numpy() for tensor in state],
            math.exp(-self.log_fading.double().exp().item()),
        )
        stiffness = self.log_stiffness.exp().item() if self.track_offset else math.inf
        limit = _LOG_CONFIDENCE_LIMIT

        def step(token: np.ndarray, inputs: np.ndarray) -> float:
            reading, log_confidence = (weight @ token + bias).tolist()
            reading, confidence = (
                50 + 50 * reading,
                math.exp(min(max(log_confidence, -limit), limit)),
            )
            total, mean, *trend = (array.item() for array in sums)
            age_h, spread, covariance = trend or (0.0, 0.0, 0.0)

            total = fading * total + confidence
            keep, lever = 1 - confidence / total, confidence * (age_h + self.step_h)
            counted = mean + self.percent_per_ampere * inputs.item(self.current)
            mean, age_h = reading + keep * (counted - reading), keep * (age_h + self.step_h)
            spread = fading * spread + lever * age_h
            covariance = fading * covariance + lever * (reading - mean)
            for array, value in zip(sums, (total, mean, age_h, spread, covariance), strict=False):
                array[0] = value
            return mean + age_h * covariance / (spread + stiffness)

        return step

    def _with_initial_soc(
        self, batch: Batch, charge: Tensor, total: Tensor, mean: Tensor
    ) -> tuple[Tensor, Tensor]:
        given = batch.context[INITIAL_SOC][:, None]
        counts = (total == 0) & (given == given)
        return (
            torch.where(counts, self.log_initial_confidence.exp(), total),
            torch.where(counts, given - charge[:, :1], mean),
        )
