"""Names why an estimate is not to be trusted, and widens its intervals."""

import math

import torch
from torch import Tensor

from batlight.cell import check
from batlight.data import Cause
from batlight.ops import linear_recurrence
from batlight_plugins.soc.heads.bms.tracker import BIAS, GAIN, MAX_SOH, OFFSET, Belief

CAUSES = (
    Cause(
        "other_cell",
        "The voltage does not fit the model. The cell is likely of another chemistry or type, so "
        "train a model on its logs. If its size differs, also give --capacity. The estimates "
        "before that time are then wrong too.",
    ),
    Cause(
        "capacity",
        "The capacity and the resistance are those of a cell of another size. Give the rated "
        "capacity with --capacity, and check the scale of the current.",
    ),
    Cause(
        "voltage_stuck",
        "The voltage is stuck: it does not follow the load. Check the voltage sensor.",
    ),
    Cause(
        "current_stuck",
        "The current is stuck: it does not show the load that the cell feels. Check the current "
        "sensor.",
    ),
    Cause(
        "current_sign",
        "The sign of the current is reversed. A discharge must be negative: multiply the current "
        "by -1, or correct --sign.",
    ),
    Cause(
        "current_unit",
        "The current is far too small for this cell. Check its unit: it must be in amperes, or "
        "give --unit current=UNIT.",
    ),
    Cause(
        "time_unit",
        "The cell charges and discharges far faster than the clock allows. The time may be in "
        "minutes or hours. Give it in seconds, or give its unit with --unit time=min.",
    ),
    Cause(
        "temperature_stuck",
        "The resistance does not fit the temperature, which is stuck or missing. Check the "
        "temperature sensor. If the temperature is right, the cell is of another type: train a "
        "model on its logs.",
    ),
    Cause(
        "few_samples",
        "There are too few samples for this load, so the charge between them is unknown. Log "
        "about once a second, or log the mean current since the last sample.",
    ),
    Cause(
        "jump",
        "The voltage moved, and the counted charge does not explain it. If the battery was "
        "changed, trust returns within an hour. Otherwise check the cell type and the sensors.",
    ),
    Cause(
        "voltage_low",
        "The voltage is far under that of an empty cell of this type, so it is not used. The "
        "sensor may still be starting. Otherwise check the cell and its chemistry.",
    ),
)
_BIT = {cause.name: float(2**bit) for bit, cause in enumerate(CAUSES)}
_OF_SENSORS = {
    check.VOLTAGE_STUCK: "voltage_stuck",
    check.CURRENT_STUCK: "current_stuck",
    check.SIGN: "current_sign",
    check.CURRENT_UNIT: "current_unit",
    check.TIME_UNIT: "time_unit",
}

# The filter explains a wrong model by states that no cell and no sensor has.
_PLAUSIBLE_GAIN = (-0.08, 0.8)  # an SOH of 109 and 56 %
_PLAUSIBLE_BIAS = 5.5
_PLAUSIBLE_OFFSET = 6.0  # in points per hour
_MEMORY_POINTS = 50.0  # after the last such state, so much charge must flow

_ALIKE = 1.25  # two resistances or scales within this factor are the same
_USUAL_GAIN, _OTHER_GAIN = 0.25, 0.15  # under the first the size may be right; over the second not

_SPREAD_POINTS, _SPREAD_PER_DOUBT = 12.0, 0.6
_SOH_FACTOR = 1.25  # the least ratio of a bound to an untrusted SOH


def implausible(belief: Belief, counted: Tensor, renewed: Tensor, before: Tensor) -> Tensor:
    """1 where the filter's states are implausible. It fades as charge flows."""
    offset, gain, bias = (belief.mean[..., state] for state in (OFFSET, GAIN, BIAS))
    offset_reach, gain_reach = (
        2 * belief.covariance[..., state, state].clamp(min=0).sqrt() for state in (OFFSET, GAIN)
    )
    odd = (gain + gain_reach < _PLAUSIBLE_GAIN[0]) | (gain - gain_reach > _PLAUSIBLE_GAIN[1])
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
    misfit = _cause_of_misfit(findings, belief.mean[..., GAIN])
    bits = torch.where(odd | (findings.found >= check.RESPONSE), misfit, bits)
    for found, name in _OF_SENSORS.items():
        bits = torch.where(findings.found == found, _BIT[name], bits)
    return bits + _BIT["few_samples"] * findings.sparse + _BIT["voltage_low"] * voltage_low.float()


def _cause_of_misfit(findings: check.Findings, gain: Tensor) -> Tensor:
    def alike(ratio: Tensor) -> Tensor:
        return (ratio > 1 / _ALIKE) & (ratio < _ALIKE)

    differs = ~alike(findings.resistance)
    unheated = (findings.celsius_moved == 0) & (findings.found != check.EMPTY)
    temperature = differs & unheated & (gain.abs() < _USUAL_GAIN)
    # A wrong scale of the current changes the resistance and the count by the same factor.
    scaled = alike(findings.resistance / (1 + gain).clamp(min=0.1)) & (gain.abs() > _OTHER_GAIN)
    bit = torch.where(temperature, _BIT["temperature_stuck"], _BIT["other_cell"])
    return torch.where(differs & scaled, _BIT["capacity"], bit)


def widened(
    soc: Tensor, spread: Tensor, sohs: list[Tensor], status: Tensor, findings: check.Findings
) -> list[Tensor]:
    """The SOC's spread, and the SOH with its bounds."""
    soh, lower, upper = sohs
    outside = (soc - soc.clamp(findings.low, findings.high)).abs()
    untrusted, spread = status > 0, spread + 2 * (findings.apart + outside)
    added = _SPREAD_POINTS + _SPREAD_PER_DOUBT * (findings.doubt - check.FIRST_DOUBT).clamp(min=0)
    unsure = untrusted | (soh >= MAX_SOH)
    return [
        torch.where(untrusted, spread + added, spread),
        soh,
        torch.where(unsure, torch.minimum(lower, soh.clamp(max=100) / _SOH_FACTOR), lower),
        torch.where(unsure, torch.maximum(upper, soh.clamp(min=100) * _SOH_FACTOR), upper),
    ]
