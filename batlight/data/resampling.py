"""The times at which a curve is resampled, after SambaMixer (Olalde-Verano et al.)."""

from typing import Literal

import numpy as np

Resampler = Literal["linear", "random", "anchors"]


def sample_times(
    resampler: Resampler, duration_s: float, count: int, rng: np.random.Generator | None = None
) -> np.ndarray:
    """`count` rising times within [0, duration_s]. All resamplers but `linear` draw from `rng`."""
    anchors, interval = np.linspace(0, duration_s, count, retstep=True)
    if resampler == "linear":
        return anchors
    assert rng is not None
    if resampler == "random":
        return np.sort(rng.uniform(0, duration_s, count))
    return np.clip(anchors + interval * rng.uniform(-0.5, 0.5, count), 0, duration_s)
