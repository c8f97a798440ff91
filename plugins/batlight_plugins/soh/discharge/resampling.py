"""The times at which a curve is resampled, after SambaMixer (Olalde-Verano et al.)."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Resampler = Literal["linear", "random", "anchors"]


def sample_times(
    resampler: Resampler, duration_s: ArrayLike, count: int, rng: np.random.Generator | None = None
) -> np.ndarray:
    """For each duration, `count` rising times within it. All but `linear` draw from `rng`."""
    anchors = np.linspace(0, np.asarray(duration_s), count, axis=-1)
    if resampler == "linear":
        return anchors
    assert rng is not None
    ends = anchors[..., -1:]
    if resampler == "random":
        return np.sort(ends * rng.random(anchors.shape))
    return np.clip(anchors + ends / (count - 1) * rng.uniform(-0.5, 0.5, anchors.shape), 0, ends)
