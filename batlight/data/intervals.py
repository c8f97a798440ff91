"""Conformal intervals: how far off a model was on data that it had not seen."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

_BIN_EDGES_S = (0.0, 20.0, 80.0, 320.0, 1280.0, 3600.0, np.inf)  # each span gets a half-width
_MIN_SHAPE = 1e-3  # errors are divided by the shape


class HeldOutErrors(NamedTuple):
    """The errors on one held-out cell, or on one stream from its start."""

    values: np.ndarray
    elapsed_s: np.ndarray  # of each since the start; zeros if the samples are independent
    first_estimate: float = np.nan
    relative: bool = False  # whether the values are divided by the model's own spread
    case: str = ""  # a condition, such as a sensor's fault, in which the level must hold on its own
    spreads: np.ndarray | None = None  # the model's, for intervals that are no multiple of them


@dataclass(frozen=True, kw_only=True)
class Intervals:
    """Half-widths by the time since a stream began. The fields are plain data.

    Their unit is the model's spread if it gives one, and else the target's unit.
    """

    level: float
    basis: str  # for people: what it was calibrated on
    times_s: list[float]
    half_widths: list[float]

    @classmethod
    def calibrate(
        cls, held_out: Sequence[HeldOutErrors], level: float, basis: str, narrowing: bool = False
    ) -> "Intervals":
        """A quantile for each span of time gives the shape, and one conformal factor the size.

        Each cell or stream counts the same. With `narrowing`, the width never grows with time.
        A 90 % interval is never narrower than the model's own spread, as a few held-out logs may
        all have been easy.
        """
        sizes, weights = cls.pooled(held_out)
        elapsed_s = np.concatenate([errors.elapsed_s for errors in held_out])
        spans = [(a <= elapsed_s) & (elapsed_s < b) for a, b in itertools.pairwise(_BIN_EDGES_S)]
        spans = [span for span in spans if span.any()]
        times_s = [float(np.median(elapsed_s[span])) for span in spans]
        shape = np.maximum([_quantile(sizes[s], weights[s], level) for s in spans], _MIN_SHAPE)
        if narrowing:
            shape = np.maximum.accumulate(shape[::-1])[::-1]
        scores = sizes / np.interp(elapsed_s, times_s, shape)
        cases = np.repeat([errors.case for errors in held_out], [len(e.values) for e in held_out])
        factor = max(
            _quantile(scores[rows], weights[rows], min(level * (1 + 1 / rows.sum()), 1))
            for rows in (cases == case for case in {errors.case for errors in held_out})
        )
        least = np.log10(1 / (1 - level)) if held_out[0].relative else 0.0
        half_widths = np.maximum(factor * shape, least).tolist()
        return cls(level=level, basis=basis, times_s=times_s, half_widths=half_widths)

    @staticmethod
    def pooled(held_out: Sequence[HeldOutErrors]) -> tuple[np.ndarray, np.ndarray]:
        """Give the sizes of all errors, and weights with which each cell counts the same."""
        sizes = np.abs(np.concatenate([errors.values for errors in held_out]))
        return sizes, np.concatenate([np.full(len(e.values), 1 / len(e.values)) for e in held_out])

    def half_width(self, elapsed_s: Any, first_estimate: Any) -> Any:
        return np.interp(elapsed_s, self.times_s, self.half_widths)


def _quantile(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))
