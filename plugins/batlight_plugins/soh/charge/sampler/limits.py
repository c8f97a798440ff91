"""How much of a charge a trained model reads."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from batlight.io import VOLTAGE
from batlight_plugins.soh.charge.sampler.pieces import CHARGED, RELAXATION, RESTED

# After the current is switched on, this much is skipped: the voltage has not yet settled.
SETTLING_PERCENT = 2.0

_MARGIN_VOLT, _REST_MARGIN_VOLT = 0.005, 0.02


class Limits(NamedTuple):
    volt: tuple[float, float] = (-math.inf, math.inf)
    percent: float = math.inf  # the longest piece; 0 if training had only rests
    relaxation_volt: tuple[float, float] = (-math.inf, math.inf)  # at the start of a rest
    rested_s: float = math.inf  # the longest rest; 0 if training had none

    @classmethod
    def of(cls, ranges: Mapping[str, Sequence[float]]) -> "Limits":
        if not ranges:
            return cls()
        (low, high), (rest_low, rest_high) = ranges[VOLTAGE], ranges[RELAXATION]
        return cls(
            (low - _MARGIN_VOLT, high + _MARGIN_VOLT),
            ranges[CHARGED][1],
            (rest_low - _REST_MARGIN_VOLT, rest_high + _REST_MARGIN_VOLT),
            ranges[RESTED][1],
        )
