"""Whether an estimate can be trusted, and why not."""

from collections.abc import Iterator

import numpy as np

from batlight.data.sampler import Ranges

TRUSTED = "trusted"  # a column of every table of estimates

# How far an input may leave its training range and still be trusted.
_MARGIN = 0.1  # of the range
_MIN_MARGIN = 0.02  # of the values, as for a current that was constant
_MIN_MARGIN_CELSIUS = 2.0


def trusted_range(name: str, low: float, high: float) -> tuple[float, float]:
    """A channel's training range, with a margin."""
    least = _MIN_MARGIN_CELSIUS if name.endswith("_celsius") else _MIN_MARGIN * max(-low, high)
    margin = max(_MARGIN * (high - low), least)
    return low - margin, high + margin


def outside(ranges: Ranges, inputs: np.ndarray, what: str) -> Iterator[tuple[np.ndarray, str]]:
    """For each channel that leaves its range: where along the first axis, and a sentence."""
    by_channel = np.moveaxis(inputs, -1, 0)
    for (name, (low, high)), values in zip(ranges.items(), by_channel, strict=False):
        least, most = trusted_range(name, low, high)
        beyond = ((values < least) | (values > most)).reshape(len(values), -1).any(axis=1)
        if count := int(beyond.sum()):
            span = f"it runs from {np.nanmin(values):z.4g} to {np.nanmax(values):z.4g}"
            place = f"in {count:,} of {len(values):,} {what}"
            known = f"{low:z.4g} to {high:z.4g}"
            yield beyond, f"{name} is outside the training range, {known}, {place}: {span}."
