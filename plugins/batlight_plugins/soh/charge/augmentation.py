"""Random pieces for training."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from batlight.data import LabelledSample
from batlight.errors import BatlightError
from batlight_plugins.soh.charge.sampler import pieces
from batlight_plugins.soh.charge.sampler.pieces import MIN_PERCENT, MIN_RESTED_S, Charges

_MAX_PERCENT = 110.0  # the longest piece, a little more than a whole charge
_USUAL_SHARE = 0.6  # of the pieces are about as long as those that are scored
_USUAL_SPAN = (2 / 3, 3 / 2)  # their length, in multiples of the scored length
_PIECE_ALONE = 0.5  # the chance to leave out the rest, where a charge has both
_REST_ALONE = 0.2  # the chance to leave out the piece
_WHOLE_REST = 0.7  # the chance that a rest is not shortened
_REST_NOISE_VOLT = 0.0005  # without it, tenths of a millivolt would reveal the cycler's channel
_REST_OFFSET_VOLT = 0.001  # for the same reason
_CURRENT_GAIN = 0.003  # so that the model does not depend on the exact current
_CELSIUS = 0.5  # nor on the exact temperature


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """What training changes in its pieces. Each share is the chance for one piece.

    Args:
        noise_share: The voltage has noise.
        noise_volt: Its largest standard deviation.
        offset_share: The voltage has an offset. Pieces with noise are the first to get one.
        offset_volt: The largest offset.
        capacity_spread: Charge and label are multiplied by 1 plus a normal number of this size.
            That stands for cells which differ only in their size.
    """

    noise_share: float = 0.2
    noise_volt: float = 0.0025
    offset_share: float = 0.6
    offset_volt: float = 0.005
    capacity_spread: float = 0.01

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value <= (1 if name.endswith("share") else 0.2):
                raise BatlightError(f"data.augmentation.{name} cannot be {value}.")

    def apply(self, inputs: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> None:
        """Work in place. Some noise is smoothed, as a part may hold less than a row of the log."""
        count, parts, _ = inputs.shape
        chance, blur = rng.random((2, count, 1), np.float32)
        offset = (chance < self.offset_share) * rng.uniform(-1, 1, (count, 1)) * self.offset_volt
        noisy = np.flatnonzero(chance < self.noise_share)
        for volt, size in pieces.VOLT_AND_SIZE:
            white = rng.standard_normal((len(noisy), parts + 2))
            noise = white[:, 1:-1] + blur[noisy] / 3 * np.diff(white, 2)
            error = offset.repeat(parts, 1)
            error[noisy] += noise * rng.uniform(0, self.noise_volt, (len(noisy), 1))
            inputs[..., volt] += error * (inputs[:, -1:, size] > 0)
        if len(rests := np.flatnonzero(inputs[:, -1, pieces.AT_RESTED])):
            deviation = rng.uniform(0, _REST_NOISE_VOLT, (len(rests), 1))
            noise = deviation * rng.standard_normal((len(rests), parts))
            offset = rng.uniform(-1, 1, deviation.shape) * _REST_OFFSET_VOLT
            inputs[rests, :, pieces.AT_RELAXATION] += noise + offset
        inputs[..., pieces.AT_AMPERE] *= rng.normal(1, _CURRENT_GAIN, (count, 1))
        inputs[..., pieces.AT_CELSIUS] += rng.normal(0, _CELSIUS, (count, 1))
        has_piece = inputs[:, -1, pieces.AT_CHARGED] > 0
        factor = np.where(has_piece, rng.normal(1, self.capacity_spread, count), 1)
        inputs[..., pieces.AT_CHARGED] *= factor[:, None]
        labels *= factor


class RandomPieces:
    """A cell is drawn in proportion to the square root of the number of its charges."""

    def __init__(self, samples: Sequence[LabelledSample], parts: int, usual_percent: float) -> None:
        charges = [labelled.sample.data.charge for labelled in samples]
        self._charges, self._usual_percent = Charges(charges, parts), usual_percent
        self._labels = np.array([labelled.label for labelled in samples], np.float32)
        names = pd.Series([labelled.cell for labelled in samples])
        self._weights = np.cumsum(names.map(names.value_counts()).to_numpy() ** -0.5)
        percent, self._rested_s = np.array([(c.percent, c.rested_s) for c in charges]).T
        self._percent = np.where(percent >= MIN_PERCENT, percent, 0)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Give the inputs and the labels of `count` pieces."""
        which, usual, size, reach, place, kind, whole, waited = rng.random((8, count))
        index = np.searchsorted(self._weights, which * self._weights[-1])
        longest, longest_s = self._percent[index], self._rested_s[index]
        percent = np.where(
            usual < _USUAL_SHARE,
            self._usual_percent * np.interp(size, (0, 1), _USUAL_SPAN),
            MIN_PERCENT * (_MAX_PERCENT / MIN_PERCENT) ** size,
        )
        percent = np.minimum(percent, longest * (0.85 + 0.2 * reach)).clip(MIN_PERCENT, longest)
        rested_s = np.where(
            whole < _WHOLE_REST, longest_s, MIN_RESTED_S + waited * (longest_s - MIN_RESTED_S)
        )
        both = (longest > 0) & (longest_s > 0)
        percent *= ~(both & (kind < _REST_ALONE))
        rested_s *= (longest_s > 0) & ~(both & (kind > 1 - _PIECE_ALONE))
        start = self._charges.curves.first[index] + place * (longest - percent)
        return self._charges.inputs(index, start, percent, rested_s), self._labels[index]
