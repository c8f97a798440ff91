"""From pieces of charges to a network's inputs, in training and in use alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from batlight.data import Batch
from batlight.io import CURRENT, VOLTAGE
from batlight_plugins.soh.charge.sampler.curves import BINS, Curves
from batlight_plugins.soh.charge.sampler.finding import MIN_REST_S, REST_FROM_S, Charge

CHARGED, RELAXATION, RESTED = "charged_percent", "relaxation_volt", "rested_second"
MIN_PERCENT = 4.0  # of the rated capacity; a shorter piece gets no estimate
MIN_RESTED_S = MIN_REST_S - REST_FROM_S

# The places of the channels. Each is the mean over one of equal parts of the piece or of the rest,
# except CHARGED and RESTED, which give the end of that part. Without a piece, its channels are 0.
AT_VOLT, AT_AMPERE, AT_CELSIUS, AT_CHARGED, AT_RELAXATION, AT_RESTED = range(6)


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
        """(pieces, parts, channels)."""
        curve = self.curves.means(index, start, percent, self.parts)
        rest = self.rests.means(index, self.rests.first[index], rested_s, self.parts)
        inputs, ends = np.empty((len(index), self.parts, 6), np.float32), self._ends()
        inputs[..., :AT_CHARGED], inputs[..., AT_RELAXATION] = curve, rest[..., 0]
        inputs[..., AT_CHARGED], inputs[..., AT_RESTED] = (
            np.outer(percent, ends),
            np.outer(rested_s, ends),
        )
        inputs[percent == 0, :, AT_CELSIUS] = rest[percent == 0, :, 1]
        return inputs

    def _ends(self) -> np.ndarray:
        return np.arange(1, self.parts + 1) / self.parts


def inputs_of(pieces: Sequence[Piece], parts: int) -> np.ndarray:
    charges, *places = zip(*pieces, strict=True)
    return Charges(charges, parts).inputs(np.arange(len(pieces)), *np.array(places, float))


def as_batch(inputs: np.ndarray) -> Batch:
    """A piece has no clock."""
    return Batch(inputs=torch.from_numpy(inputs), time_s=torch.zeros(inputs.shape[:2]))
