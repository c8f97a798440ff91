"""Names why an estimate is not to be trusted, and widens its intervals."""

import math

import torch
from torch import Tensor

from batlight.cell import check
from batlight.ops import linear_recurrence
from batlight_plugins.soc.heads.bms.causes import CAUSES
from batlight_plugins.soc.heads.bms.tracker import BIAS, GAIN, MAX_SOH, OFFSET, Belief

_BIT = {cause.name: float(2**bit) for bit, cause in enumerate(CAUSES)}
_OF_FINDINGS = {
    check.EMPTY: "below_range",
    check.VOLTAGE_STUCK: "voltage_stuck",
    check.CURRENT_STUCK: "current_stuck",
    check.SIGN: "current_sign",
    check.CURRENT_UNIT: "current_unit",
    check.TIME_UNIT: "time_unit",
}

# The filter explains a wrong model by states that no cell and no sensor has.
_PLAUSIBLE_GAIN = (-0.08, 0.8)  # an SOH of 109 and 56 %
_PULSE_TEST_GAIN = -0.27  # long rests make the filter too sure of a gain down to this
_PLAUSIBLE_BIAS = 5.5
_PLAUSIBLE_OFFSET = 6.0  # in points per hour
_MEMORY_POINTS = 50.0  # after the last such state, so much charge must flow

_ALIKE = 1.25  # two resistances or scales within this factor are the same
_USUAL_GAIN, _OTHER_GAIN = 0.25, 0.15  # under the first the size may be right; over the second not

_SPREAD_POINTS, _SPREAD_PER_DOUBT = 12.0, 0.6
_SPREAD_PER_TRUSTED_DOUBT = 0.2
_SOH_FACTOR = 1.25  # the least ratio of a bound to an untrusted SOH


def implausible(
    belief: Belief,
    counted: Tensor,
    renewed: Tensor,
    before: Tensor,
    most_gain: float = _PLAUSIBLE_GAIN[1],
) -> Tensor:
    """1 where the filter's states are implausible. It fades as charge flows."""
    offset, gain, bias = (belief.mean[..., state] for state in (OFFSET, GAIN, BIAS))
    offset_reach, gain_reach = (
        2 * belief.covariance[..., state, state].clamp(min=0).sqrt() for state in (OFFSET, GAIN)
    )
    odd = (gain + gain_reach < _PLAUSIBLE_GAIN[0]) & (gain < _PULSE_TEST_GAIN)
    odd = odd | (gain - gain_reach > most_gain)
    odd = odd | (offset.abs() - offset_reach > _PLAUSIBLE_OFFSET) | (bias.abs() > _PLAUSIBLE_BIAS)
    odd = odd & ~renewed
    fading = torch.where(odd | renewed, 0.0, 1 / (1 + counted.abs() / _MEMORY_POINTS))
    return linear_recurrence(fading, odd.float(), before)


def status(
    findings: check.Findings, implausibility: Tensor, belief: Belief, voltage_low: Tensor
) -> Tensor:
    """A bit for each of CAUSES."""
    odd = (implausibility > 1 / math.e) & (findings.sparse == 0)
    bits = torch.where(findings.found == check.JUMP, _BIT["jump"], 0.0)
    misfit = _cause_of_misfit(findings, *(belief.mean[..., state] for state in (GAIN, OFFSET)))
    bits = torch.where(odd | (findings.found >= check.RESPONSE), misfit, bits)
    for found, name in _OF_FINDINGS.items():
        bits = torch.where(findings.found == found, _BIT[name], bits)
    return bits + _BIT["few_samples"] * findings.sparse + _BIT["voltage_low"] * voltage_low.float()


def _cause_of_misfit(findings: check.Findings, gain: Tensor, offset: Tensor) -> Tensor:
    def alike(ratio: Tensor) -> Tensor:
        return (ratio > 1 / _ALIKE) & (ratio < _ALIKE)

    same = alike(findings.resistance)
    differs, unheated = ~same, findings.celsius_moved == 0
    temperature = differs & unheated & (gain.abs() < _USUAL_GAIN)
    # A wrong scale of the current changes the resistance and the count by the same factor.
    scaled = alike(findings.resistance / (1 + gain).clamp(min=0.1)) & (gain.abs() > _OTHER_GAIN)
    bit = torch.where(temperature, _BIT["temperature_stuck"], _BIT["other_cell"])
    fits = same & (gain.abs() < _OTHER_GAIN) & (offset.abs() > _PLAUSIBLE_OFFSET)
    bit = torch.where(fits, _BIT["current_offset"], bit)
    return torch.where(differs & scaled, _BIT["capacity"], bit)


def widened(
    soc: Tensor, spread: Tensor, sohs: list[Tensor], status: Tensor, findings: check.Findings
) -> list[Tensor]:
    """The SOC's spread, and the SOH with its bounds."""
    soh, lower, upper = sohs
    outside = (soc - soc.clamp(findings.low, findings.high)).abs()
    untrusted, spread = status > 0, spread + 2 * (findings.apart + outside)
    added = _SPREAD_POINTS + _SPREAD_PER_DOUBT * (findings.doubt - check.FIRST_DOUBT).clamp(min=0)
    unsure = untrusted | (soh >= MAX_SOH) | (lower > 100 / (1 + _PLAUSIBLE_GAIN[0]))
    return [
        torch.where(untrusted, spread + added, spread + _SPREAD_PER_TRUSTED_DOUBT * findings.doubt),
        soh,
        torch.where(unsure, torch.minimum(lower, soh.clamp(max=100) / _SOH_FACTOR), lower),
        torch.where(unsure, torch.maximum(upper, soh.clamp(min=100) * _SOH_FACTOR), upper),
    ]
