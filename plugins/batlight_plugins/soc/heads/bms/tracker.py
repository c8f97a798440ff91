"""Follows SOC, capacity and the current sensor's offset, from the count and the readings."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from batlight_plugins.soc.heads.bms.linear_filter import System, run_filter
from batlight_plugins.soc.heads.bms.reading import SocReading

# The filter's states, each with its standard deviation at a cold start:
# - SOC in points.
# - OFFSET of the current sensor, in points per hour.
# - GAIN: the SOC moves by 1 + GAIN times the counted charge, so the SOH is 1 / (1 + GAIN).
# - RESISTANCE: the share by which the resistances have grown, beyond the GAIN.
# - BIAS: the lasting part of the readings' error, in units of its usual size.
SOC, OFFSET, GAIN, RESISTANCE, BIAS = range(5)
_PRIOR = (30.0, 3.0, 0.15, 0.15, 1.0)
_GIVEN_POINTS = 5.0  # the deviation of an initial SOC that the user gives

_GAIN_PER_CYCLE = 0.004  # how far the capacity may wander while 100 points are counted
_OFFSET_LIFE_H = 2000.0  # the time constant with which the offset changes
_RESISTANCE_LIFE_H = 50.0  # the same for the growth of the resistance
_MIN_GAIN_ERROR = 0.005
MAX_SOH = 200.0
_MIN_SPREAD = 0.25  # in points; a counted reference is itself no better, whatever training shows
_NORMAL_90 = 1.645  # half of a 90 % interval, in standard deviations
_JUMP_DEVIATIONS = 4.0  # a reading that is this far off after a gap shows a jump of the SOC
_MIN_JUMP_POINTS = 2.0


class Evidence(NamedTuple):
    """What each step tells. Each field is (batch, length)."""

    reading: SocReading
    bias: Tensor  # the size of the reading's lasting error, in points
    noise: Tensor  # the size of its error from step to step
    bias_rate: Tensor  # how quickly the lasting error changes; 1 is usual
    counted: Tensor  # the charge, in points
    awake_h: Tensor
    gap_h: Tensor
    count_variance: Tensor  # what failed sensors add to the SOC's
    alert: Tensor  # whether the SOC may have changed unseen a short time ago
    jumps: Tensor  # whether it is known to have done so in this step
    forgets: Tensor  # whether a fault has spoiled the offset, the capacity and the resistance


class Belief(NamedTuple):
    mean: Tensor  # (batch, length, states)
    covariance: Tensor  # (batch, length, states, states)


class Tracker(nn.Module):
    """A Kalman filter whose noise levels are learned."""

    def __init__(self) -> None:
        super().__init__()
        # Zero gives usual values. Each factor is exp(3 × parameter); the 3 speeds up learning.
        self.levels = nn.Parameter(torch.zeros(7))  # the factors in `_system`
        self.thresholds = nn.Parameter(torch.zeros(2, 3))  # of the evidence, in `soc`
        self.variances = nn.Parameter(torch.zeros(4))  # the parts of the spread
        # Two small networks. Released checkpoints fix their names. `judge` weighs the evidence for
        # an offset, a loss of capacity and a growth of resistance. `width` scales the spread.
        self.judge = nn.Sequential(nn.Linear(6, 8), nn.SiLU(), nn.Linear(8, 3))
        self.width = nn.Sequential(nn.Linear(9, 8), nn.SiLU(), nn.Linear(8, 1))
        with torch.no_grad():
            for layers in (self.judge, self.width):
                layers.get_parameter("2.weight").mul_(0.01)

    def prior(self, reading: Tensor, given: Tensor) -> Belief:
        """At a cold start, from the first reading or from a given SOC. Both are (batch, 1)."""
        identity, unknown = torch.eye(len(_PRIOR), device=reading.device), given.isnan()[..., None]
        deviations = torch.where(
            unknown, reading.new_tensor(_PRIOR), reading.new_tensor([_GIVEN_POINTS, *_PRIOR[1:]])
        )
        mean = identity[SOC] * torch.where(unknown, reading[..., None], given[..., None])
        return Belief(mean, identity * deviations.square()[..., None])

    def forward(self, evidence: Evidence, before: Belief) -> Belief:
        """The belief after each step.

        If a reading is far off while `alert`, the cell was charged or drained unseen. The SOC is
        then taken to be unknown, so that capacity and offset are not blamed for the difference.
        """
        system = self._system(evidence)
        known = torch.where(evidence.jumps, _PRIOR[SOC] ** 2, 0.0)
        if not self.training:
            system = _forgetting(system, evidence.forgets)
        if evidence.counted.shape[1] == 1:
            jump = torch.where(evidence.jumps, known, self._jump(system, before, evidence.alert))
            return Belief(*run_filter(_after_jump(system, jump), *before))
        system, done = _after_jump(system, known), evidence.jumps
        while True:
            after = Belief(*run_filter(system, *before))
            if self.training or not evidence.alert.any():
                return after
            earlier = Belief(
                *(torch.cat([a, b[:, :-1]], 1) for a, b in zip(before, after, strict=True))
            )
            jump = self._jump(system, earlier, evidence.alert & ~done)
            if not jump.any():
                return after
            first = (jump > 0) & ((jump > 0).cumsum(1) == 1)  # it changes all later steps
            system, done = _after_jump(system, torch.where(first, jump, 0.0)), done | first

    def _system(self, evidence: Evidence) -> System:
        per_hour, per_cycle, per_gap, bias_per_hour, bias_per_cycle, resistance_rate, per_offset = (
            3 * self.levels
        ).exp()
        reading, hours = evidence.reading, evidence.awake_h + evidence.gap_h
        cycles = evidence.counted.abs() / 100
        one, zero = torch.ones_like(hours), torch.zeros_like(hours)
        # How many lifetimes of each error pass in this step.
        offset_lives = hours / _OFFSET_LIFE_H
        resistance_lives = resistance_rate * hours / _RESISTANCE_LIFE_H
        bias_lives = evidence.bias_rate * (2 * bias_per_hour * hours + 5 * bias_per_cycle * cycles)
        soc_variance = 0.005 * per_hour * evidence.awake_h + 0.05 * per_cycle * cycles
        soc_variance = soc_variance + 0.001 * per_gap * evidence.gap_h + evidence.count_variance
        decays = [(-lives).exp() for lives in (offset_lives, resistance_lives, bias_lives)]
        process_variance = [
            soc_variance,
            -(_PRIOR[OFFSET] ** 2) * (-2 * offset_lives).expm1(),
            _GAIN_PER_CYCLE**2 * cycles,
            -(_PRIOR[RESISTANCE] ** 2) * (-2 * resistance_lives).expm1(),
            -(-2 * bias_lives).expm1(),
        ]
        growth = reading.per_resistance
        observation = [one, per_offset * reading.per_c_rate / 100, growth, growth, evidence.bias]
        return System(
            transition=torch.stack([one, decays[0], one, *decays[1:]], -1),
            coupling=torch.stack([zero, -evidence.awake_h, evidence.counted, zero, zero], -1),
            drive=torch.stack([evidence.counted, zero, zero, zero, zero], -1),
            process_variance=torch.stack(process_variance, -1),
            observation=torch.stack(observation, -1),
            measured=reading.soc_percent,
            measured_variance=evidence.noise.square() + 1e-4,
        )

    def _jump(self, system: System, before: Belief, alert: Tensor) -> Tensor:
        """The square of the innovation where that is too large, and else zero."""
        observation = system.observation[..., :BIAS]
        expected = (observation * before.mean[..., :BIAS]).sum(-1) + system.drive[..., SOC]
        spread = (before.covariance[..., :BIAS, :BIAS] * observation[..., None, :]).sum(-1)
        variance = (spread * observation).sum(-1) + system.process_variance[..., SOC]
        variance = variance + system.observation[..., BIAS].square() + system.measured_variance
        square = (system.measured - expected).square()
        too_large = square > _JUMP_DEVIATIONS**2 * variance + _MIN_JUMP_POINTS**2
        return torch.where(alert & too_large, square, 0.0)

    def soc(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """The estimate and its spread.

        Most cells and sensors are like those in training. So the estimate assumes no ageing and no
        offset, until the filter's evidence for them is strong enough.
        """
        mean, covariance = belief.mean[..., :BIAS], belief.covariance[..., :BIAS, :BIAS]
        variances = covariance.diagonal(dim1=-2, dim2=-1)[..., OFFSET:]
        prior = mean.new_tensor(_PRIOR[OFFSET:BIAS]).square()
        features = torch.cat(
            [(mean[..., OFFSET:].square() / variances).log1p(), (variances / prior).log() / 3], -1
        )
        level, slope = self.thresholds
        zero_logit = 2 + 3 * (level + self.judge(features))
        # A pseudo-measurement pulls each state to zero. Strong evidence weakens that pull.
        for state in (GAIN, OFFSET, RESISTANCE):
            value, variance, n = mean[..., state], covariance[..., state, state], state - OFFSET
            pull = torch.sigmoid(
                zero_logit[..., n] - (2 * slope[n]).exp() * value.square() / variance / 2
            )
            gain = covariance[..., state] * (pull / (variance * 1.0001))[..., None]
            mean = mean - gain * value[..., None]
            covariance = covariance - gain[..., None] * covariance[..., state, None, :]
        soc, filter_variance = mean[..., SOC], belief.covariance[..., SOC, SOC]
        squared_shift = (soc - belief.mean[..., SOC]).square()
        parts = torch.stack(
            [
                covariance[..., SOC, SOC].clamp(min=0),
                filter_variance,
                squared_shift,
                torch.ones_like(soc),
            ],
            -1,
        ).detach()
        sizes = (3 * self.variances).exp() * soc.new_tensor([2.0, 0.5, 1.0, 0.01])
        logs = (parts[..., :3] + 1e-3).log().clamp(max=3) / 3
        factor = self.width(torch.cat([features.detach(), logs], -1))[..., 0].tanh().exp()
        variance = factor.square() * (parts * sizes).sum(-1)
        return soc, (variance if self.training else variance + _MIN_SPREAD**2).sqrt()

    def soh(self, belief: Belief) -> list[Tensor]:
        """In percent: the estimate, and the bounds of a 90 % interval."""
        gain, variance = belief.mean[..., GAIN], belief.covariance[..., GAIN, GAIN]
        reach = _NORMAL_90 * (variance + _MIN_GAIN_ERROR**2).sqrt()
        gains = gain, gain + reach, gain - reach
        return [100 / (1 + value).clamp(min=100 / MAX_SOH) for value in gains]


def _forgetting(system: System, forgets: Tensor) -> System:
    """Where it forgets, put all states but the SOC back to their prior."""
    states = torch.arange(len(_PRIOR), device=forgets.device)
    renewed, prior = forgets[..., None] & (states != SOC), system.drive.new_tensor(_PRIOR).square()
    return system._replace(
        transition=torch.where(renewed, 0.0, system.transition),
        process_variance=torch.where(renewed, prior, system.process_variance),
    )


def _after_jump(system: System, jump: Tensor) -> System:
    """Where the SOC has jumped, raise its variance and reset BIAS."""
    states = torch.arange(len(_PRIOR), device=jump.device)
    renewed = (jump > 0)[..., None] & (states == BIAS)
    variance = (
        system.process_variance
        + (states == SOC) * (100 * jump).clamp(max=_PRIOR[SOC] ** 2)[..., None]
    )
    return system._replace(
        transition=torch.where(renewed, 0.0, system.transition),
        process_variance=torch.where(renewed, 1.0, variance),
    )
