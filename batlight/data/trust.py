"""Whether an estimate can be trusted, and why not."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from batlight.data.sampler import Ranges

TRUSTED = "trusted"  # a column of every table of estimates
STATUS = "status"  # an output with a bit for each cause of distrust; 0 if there is none

# How far an input may leave its training range and still be trusted.
_MARGIN = 0.1  # of the range
_MIN_MARGIN = 0.02  # of the values, as for a current that was constant
_MIN_MARGIN_CELSIUS = 2.0
_MIN_SHARE = 0.25  # of an untrusted stretch; a rarer cause was a first guess, and gets no note


class Cause(NamedTuple):
    """A reason not to trust an estimate."""

    name: str  # an identifier; it names the bit in C
    note: str  # the likely cause and its remedy; a flag of the command line is in brackets


FAILED_SENSOR = Cause(
    "failed_sensor",
    "The voltage or the current is missing or impossible. Check the sensor and its unit. If the "
    "voltage is that of several cells in series, give their number (--series).",
)
OUTSIDE_TRAINING = Cause(
    "outside_training",
    "An input is outside the range of the training data. Check its unit, or train a model on data "
    "that covers it.",
)
GENERAL_CAUSES = (FAILED_SENSOR, OUTSIDE_TRAINING)  # the lowest bits; those of a head follow
NO_ESTIMATE = 1 << GENERAL_CAUSES.index(FAILED_SENSOR)  # the status while no sample is usable
NO_SAMPLE = Cause(  # in a stream or an export, its bit follows those of the model
    "no_sample", "There is no usable sample yet, so the estimate is NaN. Add more of the log."
)


def without_flags(causes: Sequence[Cause]) -> tuple[Cause, ...]:
    """For a stream or an export, which has no command line."""
    return tuple(Cause(name, re.sub(r" \(--[^)]*\)", "", note)) for name, note in causes)


def stream_causes(causes: Sequence[Cause]) -> tuple[Cause, ...]:
    return without_flags([*causes, NO_SAMPLE])


def hasty_status(causes: Sequence[Cause]) -> int:
    """The status of a sample that comes too fast; 0 if there is no cause `time_unit`."""
    return sum(1 << bit for bit, cause in enumerate(causes) if cause.name == "time_unit")


def trusted_range(name: str, low: float, high: float) -> tuple[float, float]:
    """A channel's training range, with a margin."""
    least = _MIN_MARGIN_CELSIUS if name.endswith("_celsius") else _MIN_MARGIN * max(-low, high)
    margin = max(_MARGIN * (high - low), least)
    return low - margin, high + margin


def causes_in(status: int, causes: Sequence[Cause]) -> list[Cause]:
    return [cause for bit, cause in enumerate(causes) if status >> bit & 1]


class Distrust:
    """Counts one cell's untrusted estimates by cause, and words the notes on them.

    `unit` names what gets an estimate, such as "steps".
    """

    def __init__(self, ranges: Ranges, causes: Sequence[Cause], unit: str) -> None:
        self._ranges, self._causes, self._unit, self._total = ranges, causes, unit, 0
        self._beyond = dict.fromkeys(ranges, 0)
        self._seen = dict.fromkeys(ranges, (np.nan, np.nan))
        self._counts, self._first_s = np.zeros(len(causes), int), np.full(len(causes), np.nan)

    def add(self, inputs: np.ndarray, status: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        """Whether each of these estimates is trusted. `inputs` is (estimates, ..., channels)."""
        status, self._total = status.astype(np.int64), self._total + len(inputs)
        trusted = status == 0
        if not trusted.all():
            self._count(status, time_s)
        for name, values in zip(self._ranges, np.moveaxis(inputs, -1, 0), strict=False):
            least, most = trusted_range(name, *self._ranges[name])
            beyond = ((values < least) | (values > most)).reshape(len(values), -1).any(axis=1)
            self._beyond[name] += int(beyond.sum())
            low, high = self._seen[name]
            self._seen[name] = (
                np.fmin.reduce(values, None, initial=low),
                np.fmax.reduce(values, None, initial=high),
            )
            trusted &= ~beyond
        return trusted

    def _count(self, status: np.ndarray, time_s: np.ndarray) -> None:
        """Each untrusted stretch counts towards its main causes."""
        stretch, untrusted = np.cumsum(status == 0), status != 0
        stretch, time_s = np.unique(stretch[untrusted], return_inverse=True)[1], time_s[untrusted]
        bits = status[untrusted] >> np.arange(len(self._causes))[:, None] & 1
        counts = np.stack([np.bincount(stretch, row) for row in bits])
        main = (bits > 0) & (counts >= _MIN_SHARE * counts.max(0))[:, stretch]
        self._counts += main.sum(1)
        first_s = np.where(main.any(1), time_s[main.argmax(1)], np.nan)
        self._first_s = np.fmin(self._first_s, first_s)

    def notes(self) -> Iterator[str]:
        for cause, count, first_s in zip(self._causes, self._counts, self._first_s, strict=True):
            if count and cause != OUTSIDE_TRAINING:
                start = "" if np.isnan(first_s) else f", first at {first_s:,.0f} s"
                yield f"Do not trust {self._of_all(count)}{start}. {cause.note}"
        if sentences := " ".join(self._outside()):
            yield (
                f"{sentences} Do not trust the estimates there. Check the units and the rated "
                "capacity, or train a model on data that covers this range."
            )

    def _outside(self) -> Iterator[str]:
        for name, count in self._beyond.items():
            if count:
                spans = self._ranges[name], self._seen[name]
                known, seen = (f"{low:z.4g} to {high:z.4g}" for low, high in spans)
                yield (
                    f"{name} is outside the training range, {known}, in {self._of_all(count)}: "
                    f"it runs from {seen}."
                )

    def _of_all(self, count: int) -> str:
        return f"{count:,} of {self._total:,} {self._unit}"
