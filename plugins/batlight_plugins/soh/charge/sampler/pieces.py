"""From pieces of charges to a network's inputs, in training and in use alike."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from batlight.data import Batch
from batlight.io import CURRENT, VOLTAGE
from batlight_plugins.soh.charge.sampler.curves import BINS, Curves
from batlight_plugins.soh.charge.sampler.finding import MIN_REST_S, REST_FROM_S, Charge

CHARGED = "charged_percent"
RELAXATION = "relaxation_volt"
RESTED = "rested_second"
MIN_PERCENT = 4.0  # of the rated capacity; a shorter piece gets no estimate
MIN_RESTED_S = MIN_REST_S - REST_FROM_S

# The places of the channels. Each is the mean over one of equal parts of the piece or of the rest,
# except CHARGED and RESTED, which give the end of that part. Without a piece, its channels are 0.
AT_VOLT, AT_AMPERE, AT_CELSIUS, AT_CHARGED, AT_RELAXATION, AT_RESTED = range(6)
VOLT_AND_SIZE = ((AT_VOLT, AT_CHARGED), (AT_RELAXATION, AT_RESTED))  # of the piece, and the rest

SETTLING_PERCENT = 2.0  # is skipped after the current is switched on, while the voltage settles
_MARGIN_VOLT = 0.005  # by which a charge may pass the voltages of training
_REST_MARGIN_VOLT = 0.02  # the same for the start of a rest


def channels(temperature: str) -> tuple[str, ...]:
    return VOLTAGE, CURRENT, temperature, CHARGED, RELAXATION, RESTED


class Piece(NamedTuple):
    """What the network may see of a charge."""

    charge: Charge
    start: float  # on the axis of its curve
    percent: float  # 0 for none of the curve
    rested_s: float  # how much of the rest, from REST_FROM_S on

    @classmethod
    def whole(cls, charge: Charge) -> "Piece":
        start = float(charge.curve[0, 0]) if len(charge.curve) else 0.0
        percent = charge.percent if charge.percent >= MIN_PERCENT else 0.0
        return cls(charge, start, percent, charge.rested_s)


class Charges:
    """Many charges, from which many pieces are cut at once."""

    def __init__(self, charges: Sequence[Charge], parts: int) -> None:
        self.curves = Curves([charge.curve for charge in charges], MIN_PERCENT / BINS)
        self.rests = Curves([charge.rest for charge in charges], MIN_RESTED_S / BINS)
        self.parts = parts

    def inputs(
        self, index: np.ndarray, start: np.ndarray, percent: np.ndarray, rested_s: np.ndarray
    ) -> np.ndarray:
        """Give the inputs of these pieces: (pieces, parts, channels)."""
        curve = self.curves.means(index, start, percent, self.parts)
        rest = self.rests.means(index, self.rests.first[index], rested_s, self.parts)
        ends = np.arange(1, self.parts + 1) / self.parts
        inputs = np.empty((len(index), self.parts, 6), np.float32)
        inputs[..., :AT_CHARGED], inputs[..., AT_RELAXATION] = curve, rest[..., 0]
        inputs[..., AT_CHARGED] = np.outer(percent, ends)
        inputs[..., AT_RESTED] = np.outer(rested_s, ends)
        inputs[percent == 0, :, AT_CELSIUS] = rest[percent == 0, :, 1]
        return inputs


def inputs_of(pieces: Sequence[Piece], parts: int) -> np.ndarray:
    charges, *places = zip(*pieces, strict=True)
    return Charges(charges, parts).inputs(np.arange(len(pieces)), *np.array(places, float))


def as_batch(inputs: np.ndarray) -> Batch:
    """The times are zeros, because a piece has no clock."""
    return Batch(inputs=torch.from_numpy(inputs), time_s=torch.zeros(inputs.shape[:2]))


class Limits(NamedTuple):
    """How much of a charge a trained model reads."""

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
