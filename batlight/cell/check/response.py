"""When the load changes, the voltage must change as much as the model expects."""

from typing import Any

from numba.extending import register_jitable

from batlight.cell.check.records import (
    VOLTAGE_STUCK,
    Lasting,
    Step,
    clip,
)
from batlight.cell.check.sensors import (
    Change,
)
from batlight.data.guard import where

_RESPONSES = 30.0  # the mean is over this many changes
_FEW_RESPONSES = 2.03  # not whole, so that rounding decides nothing
_OUTLIER = 0.15
_RESPONSE_LIMITS = (-0.16, 0.24)  # the resistance is 0.72 and 1.63 times the model's
_FIRST_RESPONSES = 0.25  # widens those limits, divided by the number of changes
_CLEAR_POINTS = 3.0  # with a larger error of the reading, the expected change is unsure
_STEEP_SOC = 33.0  # under it, so is a change that is too small
_SPARSE_RESPONSE = 0.8  # a line between sparse samples shows only this share of the change
_MIN_DENSITY = 0.45  # and between still sparser ones it shows no change as it was


@register_jitable
def response_of(step: Step, change: Change, old: Lasting) -> tuple[Any, Any, Any]:
    """The new `response` and `responses`, and whether they show another resistance."""
    clear, rise, expected = (
        step.reading_error < _CLEAR_POINTS,
        abs(change.rise),
        abs(change.expected),
    )
    worth = where(clear, 1.0, 0.0)
    worth = where(rise < expected, where(clear & (step.reading > _STEEP_SOC), 1.0, 0.2), worth)
    usable = change.telling & change.volt_moves & change.together & (old.found < VOLTAGE_STUCK)
    usable = usable & (step.knows_resistance > 0)
    worth = where(usable & (step.density > _MIN_DENSITY), worth * step.density, 0.0)
    expected = where(step.density < 1, _SPARSE_RESPONSE, 1.0) * expected
    responses = clip(old.responses + worth, 0.0, _RESPONSES)
    weight = 1 / clip(responses, 1.0, _RESPONSES)
    share = (rise - expected) / (rise + expected + 1e-6)  # ONNX would drop 1e-8 as zero
    limit = _OUTLIER + weight * weight
    response = old.response + worth * weight * clip(share - old.response, -limit, limit)
    margin = _FIRST_RESPONSES * weight
    differs = (response < _RESPONSE_LIMITS[0] - margin) | (response > _RESPONSE_LIMITS[1] + margin)
    return response, responses, differs & (responses > _FEW_RESPONSES)
